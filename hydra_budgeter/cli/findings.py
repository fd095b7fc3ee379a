"""What `doctor` lists."""

from typing import NamedTuple

OK, WARN, FAIL, NOTE = "ok", "warn", "FAIL", "note"


class Finding(NamedTuple):
    """The result of one check."""

    verdict: str
    text: str
    fix: str = ""
