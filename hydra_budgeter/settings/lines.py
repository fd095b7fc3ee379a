"""Reads budgeter.conf into entries, however it was typed and saved."""

import json
import os
import re
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.home import Home

PREFIX = "HYDRA_ACP_BUDGETER_"
MAX_BYTES = 1_000_000

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"), "")
# Decoding keeps a byte that is not UTF-8 as a surrogate, from U+DC80 up.
_WINDOWS_1252 = dict(enumerate(bytes(range(0x80, 0x100)).decode("cp1252", "replace"), 0xDC80))
AS_READ = _INVISIBLE | _WINDOWS_1252
"""For `str.translate`: the letters that are read as another, or passed over."""
_QUOTES = {'"': '"', "'": "'", "“": "”", "‘": "’", "„": "“", "”": "”", "`": "`"}
_SECTION = r"\[(?P<name>.*)\]\s*(?:(?:#|;|//).*)?"
ENTRY = (
    r"(?i:(?:export|set)\s+)?[\"']?(?P<key>[^\W\d][\w.-]*)[\"']?"
    r"(?:\s*(?::?=|:)|\s|(?P<bare>$))(?P<value>.*)"
)


class Entry(NamedTuple):
    """One key and its value, as typed."""

    key: str
    value: str | None
    """None for a word alone on its line."""
    line: int


class Section(NamedTuple):
    """The entries under one header."""

    name: str | None
    """None above the first header."""
    line: int
    entries: list[Entry]


class Conf(NamedTuple):
    """A settings file, read and not yet checked."""

    path: Path | None
    sections: list[Section]
    unreadable: list[str]
    """An error for each line that is neither a header nor an entry."""
    source: str = "the command line"
    """Where settings without a path are from."""

    def where(self, line: int) -> str:
        return f"{inert(str(self.path))}, line {line}" if self.path else self.source


def read_conf(home: Home) -> Conf:
    return parse(read_bytes(home), home.conf)


def read_bytes(home: Home) -> bytes:
    path, shown = home.conf, inert(str(home.conf))
    try:
        # Checked before opening, because opening a pipe would wait for ever.
        if not stat.S_ISREG(path.stat().st_mode) and str(path) != os.devnull:
            raise UserError(f"{shown} is not a file. It should hold lines such as HARD=10.")
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        if home.named_conf:
            raise UserError(
                f"{PREFIX}CONF names {shown}, which doesn't exist. Create it or unset the variable."
            ) from None
        if path.is_symlink():
            raise UserError(f"{shown} is a link to a file that doesn't exist.") from None
        data = b""
    except OSError as error:
        raise UserError(f"Can't read {shown}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise UserError(f"{shown} is over 1 MB, so it is not a settings file.")
    return data


def peek(home: Home, key: str) -> str:
    """One top-level setting as text, whatever state the rest is in; empty if it is unset."""
    if value := home.environment.get(PREFIX + key, "").strip():
        return value
    with suppress(UserError):
        for entry in reversed(read_conf(home).sections[0].entries):
            if entry.key == key and entry.value:
                return entry.value
    return ""


def parse(data: bytes, path: Path) -> Conf:
    """Raises UserError for bytes that are no text."""
    conf = Conf(path, [Section(None, 0, [])], [])
    for number, raw in enumerate(re.split("\r\n|\r|\n", text_of(data, path)), 1):
        line = raw.translate(AS_READ).strip()
        if line.startswith(("#", ";", "//")) or not any(char.isalnum() for char in line):
            continue
        if header := re.fullmatch(_SECTION, line):
            conf.sections.append(Section(_unquoted(header["name"]), number, []))
        elif entry := re.fullmatch(ENTRY, line):
            key = key_of(entry["key"])
            value = None if entry["bare"] is not None else _unquoted(entry["value"])
            conf.sections[-1].entries.append(Entry(key, value, number))
        else:
            conf.unreadable.append(
                f'{conf.where(number)}: can\'t read "{clipped(line.partition("://")[0], 40)}". '
                "Write KEY=value or [name], or start a comment with #."
            )
    return conf


def key_of(typed: str) -> str:
    return re.sub("[-.]", "_", typed.upper()).removeprefix(PREFIX)


def text_of(data: bytes, path: Path) -> str:
    """Without its byte-order mark. JSON's rule tells UTF-8, -16 and -32 apart for any text."""
    try:
        return data.decode(json.detect_encoding(data), "surrogateescape")
    except UnicodeDecodeError as error:
        raise UserError(
            f"{inert(str(path))} starts as {error.encoding.upper()} text, but is broken at byte "
            f"{error.start}. Check it in an editor, and save it as UTF-8."
        ) from None


def _unquoted(text: str) -> str:
    return text[slice(*value_span(text))]


def value_span(text: str) -> tuple[int, int]:
    """Where a value is, without its quotes and without the comment after it."""
    start = len(text) - len(text.lstrip())
    if closing := _QUOTES.get(text[start : start + 1]):
        inside, closed, rest = text[start + 1 :].partition(closing)
        if closed and (rest.strip() in ("", ",") or rest.lstrip().startswith(("#", ";", "//"))):
            start += 1 + len(inside) - len(inside.lstrip())
            return start, start + len(inside.strip())
    marks = re.finditer(r"""(?<!\S)(?:"[^"]*"|'[^']*')|(^#|\s(?:#|;|//))""", text)
    comment = next((mark for mark in marks if mark[1]), None)
    value = (text[: comment.start()] if comment else text).strip().rstrip(";").strip()
    return (start, start + len(value)) if value else (0, 0)
