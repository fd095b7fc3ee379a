"""What `doctor` lists."""

from typing import NamedTuple

OK, WARN, FAIL, NOTE = "ok", "warn", "FAIL", "note"


class Finding(NamedTuple):
    """The result of one check."""

    level: str
    text: str
    fix: str = ""
