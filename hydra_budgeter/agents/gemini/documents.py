"""Gemini's older chats, each of which is one JSON document with a list of `messages`."""

import re
from codecs import BOM_UTF8
from contextlib import suppress

import msgspec

from hydra_budgeter.agents.common.files import stamp_of
from hydra_budgeter.agents.common.jsonl import Shape
from hydra_budgeter.agents.common.unreadable import UnreadableError, reason_for_content

ENDING = ".json"
MAX_BYTES = 128 * 2**20
_OPENING_BYTES = 4096
_SESSION = re.compile(rb'"sessionId"\s*:\s*"([\w-]+)"')
_SECOND_ROW = re.compile(rb"\{[^\n]*\}\r?\n\{")
_HALF_CHARACTER = re.compile(rb"(?<=\\u)[dD][89a-fA-F]")
_NULL = msgspec.Raw(b"null")


class Document(Shape):
    """Its messages are decoded one by one, so that one of another shape loses no other."""

    messages: list[msgspec.Raw]
    kind: msgspec.Raw = _NULL
    summary: msgspec.Raw = _NULL


def is_document(path: str) -> bool:
    """A newer version that fails to load a document writes rows under the document's name."""
    return path.endswith(ENDING) and not _SECOND_ROW.match(_opening(path))


def session_of(path: str) -> str | None:
    """Empty if its opening doesn't say, and None if there is no such file."""
    if found := _SESSION.search(_opening(path)):
        return found[1].decode()
    return "" if stamp_of(path) else None


def read(path: str) -> bytes:
    """Raises OSError."""
    if (stamp := stamp_of(path)) and stamp.size > MAX_BYTES:
        raise UnreadableError(f"it is a document of over {MAX_BYTES // 2**20} MB")
    with open(path, "rb") as file:
        return file.read(MAX_BYTES)


def as_lines(data: bytes) -> bytes:
    """Gives the rows that a newer version would have written. Raises UnreadableError."""
    if not data.strip():
        return b""
    # Gemini cuts texts in the middle of a character, which the decoder would refuse.
    text = _HALF_CHARACTER.sub(b"00", data.removeprefix(BOM_UTF8))
    try:
        document = msgspec.json.decode(text, type=Document)
    except (ValueError, RecursionError):
        reason = reason_for_content(data[:_OPENING_BYTES], "it is a damaged document")
        raise UnreadableError(reason) from None
    header = b'{"kind":%b,"summary":%b}' % (document.kind, document.summary)
    rows = (header, *map(bytes, document.messages))
    return b"".join(row.replace(b"\n", b" ") + b"\n" for row in rows)


def _opening(path: str) -> bytes:
    with suppress(OSError):
        if stamp_of(path):
            with open(path, "rb") as file:
                return file.read(_OPENING_BYTES)
    return b""
