"""Changes a value or adds a section in a settings file, and leaves every other byte as it was."""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.settings.lines import AS_READ, ENTRY, Section, parse, text_of, value_span

_ANY_PATH = Path()
_COMMENT_MARKS = ("#", ";", "//")


@dataclass
class _Line:
    """One line as it was decoded, and its line ending."""

    text: str
    end: str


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


def with_section(data: bytes, name: str) -> bytes:
    """With an empty section at its end. Raises UserError."""
    lines = _split(data)
    if lines and lines[-1].text.translate(AS_READ).strip():
        _insert(lines, len(lines), "")
    _insert(lines, len(lines), f"[{name}]")
    edited = _joined_like(data, lines)
    if inert(name) != name or parse(edited, _ANY_PATH).sections[-1].name != name:
        raise UserError(f'"{clipped(name)}" can\'t be the name of a section.')
    return edited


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
        yield _joined_like(data, lines)


def _replaced(text: str, spelled: str, keeps_quotes: bool) -> str:
    # The reader passes over invisible letters, and as spaces they keep every position.
    visible = text.translate({code: letter or " " for code, letter in AS_READ.items()})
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
    while place and lines[place - 1].text.translate(AS_READ).lstrip().startswith(_COMMENT_MARKS):
        place -= 1
    return place


def _insert(lines: list[_Line], place: int, text: str) -> None:
    end = next((line.end for line in lines if line.end), "\n")
    if place and not lines[place - 1].end:
        is_blank = not lines[place - 1].text.translate(AS_READ)
        lines[place - 1].end = "" if is_blank else end
    lines.insert(place, _Line(text, end))


def _split(data: bytes) -> list[_Line]:
    found = re.findall(r"([^\r\n]*)(\r\n|\r|\n|\Z)", text_of(data, _ANY_PATH))
    return [_Line(text, end) for text, end in found if text or end]


def _joined_like(original: bytes, lines: list[_Line]) -> bytes:
    """The reverse of `_split`, with the original's encoding and byte-order mark."""
    text = "".join(line.text + line.end for line in lines)
    encoding: str = json.detect_encoding(original)
    if encoding in ("utf-16", "utf-32"):
        # These two codecs read either byte order, but write only the machine's.
        encoding += "-le" if original.startswith(codecs.BOM_LE) else "-be"
        text = f"\ufeff{text}"
    try:
        return text.encode(encoding, "surrogateescape")
    except UnicodeEncodeError:
        raise UserError("The file or the value has a broken letter. Save it as UTF-8.") from None
