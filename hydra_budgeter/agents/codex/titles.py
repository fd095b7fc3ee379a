"""The names of Codex's threads, which are all in one file, `session_index.jsonl`.

Some versions name a thread by the start of its prompt until the model has given it a title.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.files import Stamp, stamp_of
from hydra_budgeter.agents.common.jsonl import Shape, every_row
from hydra_budgeter.agents.common.titles import texts_in
from hydra_budgeter.core.periods import LAST_MS, from_iso

PROMPT_LAG_MS = 1000
"""A prompt is in the log this soon after a name has been cut from it."""
_MOST_ROWS = 2000
"""The most rows that are searched for prompts. A name that is given after them is left out.

Without this bound, every sweep could search the whole of a long log.
"""


class IndexRow(Shape):
    """A line of the index. A thread's last line counts."""

    id: str
    thread_name: str
    updated_at: str | None = None


class Name(NamedTuple):
    """A name that a thread was given."""

    text: str
    at_ms: int


class Item(Shape):
    """Newer versions log a prompt as an item of the type `UserMessage`."""

    type: str | None = None
    content: Any = None


class Event(Shape):
    """Older versions log a prompt as an event of the type `user_message`."""

    type: str | None = None
    message: Any = None
    item: Item | None = None


class PromptRow(Shape):
    """A line of a thread's log."""

    timestamp: str | None = None
    payload: Event | None = None


def names_of(thread: str, home: str) -> list[Name]:
    """All the names that a thread has had, in order."""
    stamp = stamp_of(path := f"{home}/session_index.jsonl")
    return _index(path, stamp).get(thread, []) if stamp else []


@lru_cache(maxsize=4)
def _index(path: str, _version: Stamp) -> dict[str, list[Name]]:
    """All sessions share one reading of the index, until it changes."""
    names: dict[str, list[Name]] = {}
    with suppress(OSError):
        for row in every_row(path, IndexRow):
            name = Name(row.thread_name, from_iso(row.updated_at) or LAST_MS)
            names.setdefault(row.id, []).append(name)
    return names


def prompts_before(name: Name, paths: Iterable[str]) -> Iterator[str]:
    """Yields a thread's prompts up to its naming, and the first in any case. Raises OSError."""
    has_prompt = False
    rows = (row for path in paths for row in every_row(path, PromptRow))
    for number, row in enumerate(rows):
        if has_prompt and from_iso(row.timestamp) > name.at_ms + PROMPT_LAG_MS:
            return
        if number == _MOST_ROWS:
            # Any prompt that is left unread may be this very text.
            yield name.text
            return
        event = row.payload or Event()
        if event.type == "user_message":
            has_prompt = True
            yield text_at(event.message)
        elif event.item and event.item.type == "UserMessage":
            has_prompt = True
            yield from texts_in(event.item.content)
