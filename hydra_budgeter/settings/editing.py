"""Changes one value in a settings file's bytes, and leaves every other byte as it was."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.text import clipped, inert
from hydra_budgeter.settings.lines import (
    ENTRY,
    INVISIBLE,
    Section,
    parse,
    value_span,
    wide_encoding,
)

_ANY_PATH = Path()
_COMMENT_MARKS = ("#", ";", "//")


@dataclass
class _Line:
    """One line, which encodes back to the bytes that it came from."""

    text: str
    end: str
    encoding: str

    def encoded(self) -> bytes:
        whole = self.text + self.end
        if self.encoding.startswith(("utf-16", "utf-32")):
            return whole.encode(self.encoding, "surrogatepass")
        with suppress(UnicodeError):
            return whole.encode(self.encoding, "surrogateescape")
        # The new value has a letter that Windows-1252 lacks. Each line is read by itself.
        return whole.encode(errors="replace")


def value_in(section: Section, key: str) -> str:
    """The one in force, as typed. Empty if the key is unset."""
    values = [entry.value for entry in section.entries if entry.key == key and entry.value]
    return values[-1] if values else ""


def with_value(data: bytes, section_number: int, key: str, value: str) -> bytes:
    """Section 0 is the top level. An empty value unsets the key. Raises UserError."""
    if inert(value) != value:
        raise UserError(f"{key}: a value is one line, without control characters.")
    for edited in _attempts(data, section_number, key, value):
        if value_in(parse(edited, _ANY_PATH).sections[section_number], key) == value:
            return edited
    raise UserError(f'{key}: "{clipped(value)}" can\'t be written so that it reads the same.')


def _attempts(data: bytes, section_number: int, key: str, value: str) -> Iterator[bytes]:
    """Plainest first. Quotes are needed where a value looks as if it had a comment."""
    sections = parse(data, _ANY_PATH).sections
    entries = [entry for entry in sections[section_number].entries if entry.key == key]
    if value:
        entries = ([entry for entry in entries if entry.value] or entries)[-1:]
    for quote in ("", '"', "'", "`"):
        lines, spelled = _split(data), f"{quote}{value}{quote}"
        for entry in entries:
            line = lines[entry.line - 1]
            line.text = _replaced(line.text, spelled, keeps_quotes=not quote)
        if value and not entries:
            _insert(lines, _place_for_new(lines, sections, section_number), f"{key}={spelled}")
        yield b"".join(line.encoded() for line in lines)


def _replaced(text: str, spelled: str, keeps_quotes: bool) -> str:
    # The reader passes over invisible letters, and as spaces they keep every position.
    visible = text.translate(dict.fromkeys(INVISIBLE, " "))
    if (entry := re.fullmatch(rf"\s*{ENTRY}", visible)) is None:
        return text
    start, end = (entry.start("value") + each for each in value_span(entry["value"]))
    opening = visible[entry.start("value") : start].lstrip()
    if opening and not keeps_quotes:
        start, end = start - len(opening), len(visible) - len(visible[end:].lstrip()) + 1
    lacks_separator = not re.search("[=:]", text[entry.end("key") : start])
    if entry["bare"] is not None or (lacks_separator and not spelled):
        spelled = f"={spelled}"
    if start == end and text[end:].startswith("#"):
        spelled += " "
    # A number's comment needs no space before it.
    if glued := re.fullmatch(r"[^#/\s]*\d%?(#.*)", text[start:end]):
        spelled += f" {glued[1]}"
    return text[:start] + spelled + text[end:]


def _place_for_new(lines: list[_Line], sections: list[Section], number: int) -> int:
    """After its section's last key. An empty top level ends at the first section's comments."""
    section = sections[number]
    if section.entries:
        return section.entries[-1].line
    if number:
        return section.line
    if len(sections) == 1:
        return len(lines)
    place = sections[1].line - 1
    while place and lines[place - 1].text.translate(INVISIBLE).lstrip().startswith(_COMMENT_MARKS):
        place -= 1
    return place


def _insert(lines: list[_Line], place: int, text: str) -> None:
    end = next((line.end for line in lines if line.end), "\n")
    encodings = [line.encoding for line in lines]
    added = _Line(text, end, next((each for each in encodings if each != "utf-8"), "utf-8"))
    if place and not lines[place - 1].end:
        is_blank = not lines[place - 1].text.translate(INVISIBLE)
        lines[place - 1].end = "" if is_blank else end
    if not place and lines and lines[0].text.startswith("\ufeff"):
        # The byte-order mark stays first.
        added.text, lines[0].text = f"\ufeff{text}", lines[0].text[1:]
        added.encoding = lines[0].encoding
    lines.insert(place, added)


def _split(data: bytes) -> list[_Line]:
    if encoding := wide_encoding(data):
        try:
            text = data.decode(encoding, "surrogatepass")
        except UnicodeError:
            raise UserError("The file ends in the middle of a letter. Save it again.") from None
        found = re.findall(r"([^\r\n]*)(\r\n|\r|\n|\Z)", text)
        return [_Line(body, end, encoding) for body, end in found if body or end]
    lines = []
    for raw in data.splitlines(keepends=True):
        encoding = "utf-8" if raw.decode(errors="ignore").encode() == raw else "cp1252"
        text = raw.decode(encoding, "surrogateescape")
        body = text.rstrip("\r\n")
        lines.append(_Line(body, text[len(body) :], encoding))
    return lines
