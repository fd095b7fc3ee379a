"""Reads a session's prompts and title, by queries of their own, whose failure loses no call."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import suppress

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.jsonl import Shape
from hydra_budgeter.agents.opencode.rows import VERSION_1, Tables, decoded

_TITLE = "SELECT title FROM {sessions} WHERE id = ?"
_PLACEHOLDER = re.compile(r"(New|Child) session - \d{4}-\d\d-\d\dT")
_PARTS = """
    SELECT CAST(data AS BLOB) FROM part
    WHERE message_id = (SELECT id FROM message WHERE rowid = ?)"""
_FIRST_PARTS = """
    SELECT CAST(data AS BLOB) FROM part WHERE message_id = (
        SELECT id FROM message WHERE session_id = ? ORDER BY time_created, id LIMIT 1)"""
_FIRST_PROMPT = """
    SELECT CAST(data AS BLOB) FROM session_message
    WHERE session_id = ? AND type = 'user' ORDER BY rowid LIMIT 1"""


class Part(Shape):
    """A piece of a message in version 1. A prompt of version 2 has its `text` in the same way."""

    type: str | None = None
    synthetic: bool | None = None
    text: str | None = None


def is_prompt(database: sqlite3.Connection, tables: Tables, row_number: int) -> bool:
    """For a user's message. Version 1 also writes those itself, to compact and to go on after."""
    if tables.messages != VERSION_1.messages:
        return True
    parts = list(_parts(database, _PARTS, row_number))
    return not parts or any(part.type != "compaction" and not part.synthetic for part in parts)


def title_of(database: sqlite3.Connection, tables: Tables, session: str) -> str:
    with suppress(sqlite3.Error):
        for (title,) in database.execute(_TITLE.format_map(tables._asdict()), [session]):
            return "" if _PLACEHOLDER.match(text_at(title)) else text_at(title)
    return ""


def first_prompt(database: sqlite3.Connection, tables: Tables, session: str) -> Iterator[str]:
    """`run --title ""` makes the start of this text the title."""
    query = _FIRST_PARTS if tables.messages == VERSION_1.messages else _FIRST_PROMPT
    return (part.text for part in _parts(database, query, session) if part.text)


def _parts(database: sqlite3.Connection, query: str, key: str | int) -> Iterator[Part]:
    with suppress(sqlite3.Error):
        for (data,) in database.execute(query, [key]):
            if part := decoded(data, Part):
                yield part
