"""Edits JSON that may have comments, and leaves every other character as it was."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hydra_budgeter.acp.shapes import refuse_constant
from hydra_budgeter.agents.common.settings_layers import without_comments, without_last_commas

Path = Sequence[str | int]

_SPACE = re.compile(r"[ \t\r\n]*")
_DECODER = json.JSONDecoder()


class Item(NamedTuple):
    """A member of an object, or an element of an array."""

    key: str | int
    start: int
    value_start: int
    end: int


class Document:
    """A JSON text that is being edited. It is valid after each edit."""

    def __init__(self, text: str, takes_last_commas: bool = False) -> None:
        """Raises ValueError or RecursionError. Text with no value at all is an empty object."""
        self._takes_last_commas = takes_last_commas
        self._newline = "\r\n" if "\r\n" in text else "\n"
        if not without_comments(text).strip():
            text = self._newline.join(filter(None, (text.rstrip(), "{}"))) + self._newline
        indented = re.search(r'^([ \t]+)"', without_comments(text), re.MULTILINE)
        self._step = indented[1] if indented else "  "
        self._become(text)

    def add(self, path: Path, value: object, key: str | None = None) -> None:
        """Adds a value at the end of an array or, with a key, of an object."""
        opening, closing = self._span(path)
        items, margin = list(self._items(opening)), self._margin(opening)
        last = items[-1].end if items else opening + 1
        # A comment after the last item stays with that item.
        comments = self.text[last : closing - 1].rstrip()
        rest = self.text[last + len(comments) : closing - 1]
        label = f"{json.dumps(key)}: " if key else ""
        is_one_line_file = bool(self.value) and "\n" not in self.text.strip()
        if is_one_line_file or (items and "\n" not in rest):
            # The bracket stays on its line, so that removing the value restores the text.
            added = " " * bool(items) + label + json.dumps(value)
        else:
            line = self._newline + margin + self._step
            added = line + label + self._spelled(value, line)
            rest = rest if "\n" in rest else self._newline + margin
        if "," in without_comments(comments):
            # The last item has a comma after it, so the new one gets one too.
            self._splice(last, closing - 1, f"{comments}{added},{rest}")
        else:
            self._splice(last, closing - 1, "," * bool(items) + comments + added + rest)

    def replace(self, path: Path, value: object) -> None:
        start, end = self._span(path)
        self._splice(start, end, self._spelled(value, self._newline + self._margin(start)))

    def remove(self, path: Path) -> None:
        """Removes an item with its comma. Comments inside it are lost, and those around it stay."""
        opening, closing = self._span(path[:-1])
        items = list(self._items(opening))
        at = items.index(self._item(path))
        start, end = len(self.text[: items[at].start].rstrip()), items[at].end
        if len(items) == 1:
            kept = self.text[opening + 1 : start] + self.text[end : closing - 1]
            if kept.strip() in ("", ","):
                self._splice(opening + 1, closing - 1, "")
                return
        ends_in_comment = self._blank[start - 1].isspace()
        # What follows on the same line would become part of a comment that ends with its line.
        needs_break = ends_in_comment and not re.match(r",?[ \t]*[\r\n]", self.text[end:])
        text = list(self.text)
        text[start:end] = [self._newline * needs_break, *[""] * (end - start - 1)]
        code = without_comments(self.text)
        if code[end:].lstrip().startswith(","):
            text[code.index(",", end)] = ""
        elif at:
            text[code.index(",", items[at - 1].end)] = ""
        self._become("".join(text))

    def has_comments(self, path: Path) -> bool:
        """Whether there is a comment inside this member or element."""
        _, start, _, end = self._item(path)
        return has_comments(self.text[start:end])

    def _become(self, text: str) -> None:
        self.text, self._blank = text, without_comments(text)
        if self._takes_last_commas:
            self._blank = without_last_commas(self._blank)
        self.value: Any = json.loads(self._blank, parse_constant=refuse_constant)

    def _splice(self, start: int, end: int, text: str) -> None:
        self._become(self.text[:start] + text + self.text[end:])

    def _spelled(self, value: object, line: str) -> str:
        return json.dumps(value, indent=self._step).replace("\n", line)

    def _margin(self, at: int) -> str:
        line = self.text[self.text.rfind("\n", 0, at) + 1 : at]
        return line[: len(line) - len(line.lstrip(" \t"))]

    def _span(self, path: Path) -> tuple[int, int]:
        """Gives the start and the end of a value."""
        return self._item(path)[2:] if path else (self._after_space(0), len(self._blank.rstrip()))

    def _item(self, path: Path) -> Item:
        """Where a key repeats, the last one counts, as it does for whoever reads the file."""
        return [item for item in self._items(self._span(path[:-1])[0]) if item.key == path[-1]][-1]

    def _items(self, opening: int) -> Iterator[Item]:
        at, number = self._after_space(opening + 1), 0
        while self._blank[at] not in "]}":
            key, start = number, at
            if self._blank[opening] == "{":
                key, at = _DECODER.raw_decode(self._blank, at)
                at = self._after_space(self._blank.index(":", at) + 1)
            end = _DECODER.raw_decode(self._blank, at)[1]
            yield Item(key, start, at, end)
            at, number = self._after_space(end), number + 1
            at = self._after_space(at + 1) if self._blank[at] == "," else at

    def _after_space(self, at: int) -> int:
        found = _SPACE.match(self._blank, at)
        return found.end() if found else at


def has_comments(text: str) -> bool:
    return without_comments(text) != text
