"""Small pieces of text: other people's, made safe to show, and counts."""

import re

TITLE_LENGTH = 80
"""The most of a session's title that is stored, or shown."""
# Control characters, bidirectional overrides, line separators and lone surrogates.
_ACTIVE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: str) -> str:
    """One line that a terminal prints and does not obey."""
    return _ACTIVE.sub(lambda found: " " if found[0].isspace() else "\ufffd", text)


def clipped(text: str, length: int = 60) -> str:
    return inert(text if len(text) <= length else text[: length - 1] + "…")


def counted(count: int, thing: str) -> str:
    """`1 turn` or `1,200 turns`."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
