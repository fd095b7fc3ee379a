"""A Kimi session's title, in `state.json`."""

from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from hydra_budgeter.acp.shapes import member, text_at
from hydra_budgeter.agents.common.files import Stamp, stamp_of
from hydra_budgeter.agents.common.jsonl import Shape, first_rows
from hydra_budgeter.agents.common.settings_layers import read_layer
from hydra_budgeter.agents.common.titles import OPENING_LINES, texts_in


class PromptRow(Shape):
    """A line of the log. A session that was taken over from kimi-cli may have only messages."""

    input: Any = None
    message: Any = None


def title_in(folder: str) -> str:
    stamp = stamp_of(path := f"{folder}/state.json")
    return _title_in(path, stamp) if stamp else ""


@lru_cache(maxsize=256)
def _title_in(path: str, _version: Stamp) -> str:
    """A title of the kind `replaceable` is the first prompt. Older versions note no kind."""
    state = read_layer(Path(path)).value
    is_real = text_at(state, "titleKind") in ("generated", "custom")
    return text_at(state, "title") if is_real or member(state, "isCustomTitle") is True else ""


def first_prompts(path: str) -> Iterator[str]:
    for row in first_rows(path, PromptRow, OPENING_LINES):
        yield from texts_in(row.message if text_at(row.message, "role") == "user" else row.input)
