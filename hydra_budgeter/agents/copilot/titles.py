"""The name that the user has given a Copilot session, in `workspace.yaml`.

Any other name is left out. Each session is first named by its prompt, nothing shows whether a title
has replaced that, and the log may lack the prompt to compare it with.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.files import Stamp, stamp_of
from hydra_budgeter.agents.common.jsonl import Shape, first_rows
from hydra_budgeter.agents.common.titles import OPENING_LINES, texts_in
from hydra_budgeter.agents.copilot.rows import PROMPT

_MAX_BYTES = 64 * 1024
_NAME = re.compile(r"""^name: (?:'(?P<single>.*)'|(?P<double>".*")|(?P<plain>[^'"|>].*))$""", re.M)
"""The three ways in which YAML spells a text of one line."""
_IS_USERS = "user_named: true"


class PromptRow(Shape):
    """A line of the log."""

    type: str
    data: Any = None


def name_in(folder: str) -> str:
    stamp = stamp_of(path := f"{folder}/workspace.yaml")
    return _name_in(path, stamp) if stamp else ""


@lru_cache(maxsize=256)
def _name_in(path: str, _version: Stamp) -> str:
    with suppress(OSError, ValueError), open(path, encoding="utf-8") as file:
        text = file.read(_MAX_BYTES)
        if _IS_USERS in text.split("\n") and (found := _NAME.search(text)):
            if found["double"]:
                return text_at(json.loads(found["double"]))
            return found["plain"] or found["single"].replace("''", "'")
    return ""


def first_prompts(path: str) -> Iterator[str]:
    for row in first_rows(path, PromptRow, OPENING_LINES):
        if row.type == PROMPT:
            yield from texts_in(row.data)
