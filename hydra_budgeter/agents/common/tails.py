"""Reads the end of a log, for a hook that has to know what its agent has just done."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeVar, cast

from hydra_budgeter.agents.common.files import Stamp, stamp_of
from hydra_budgeter.agents.common.jsonl import rows_in

R = TypeVar("R")

DENIAL_MARK = "budgeter: "
"""Is in the result of each tool that the budgeter has denied."""
_TAIL_BYTES = 2**20


def last_rows(path: str, shape: type[R]) -> Sequence[R]:
    """The rows in a file's last megabyte. It is read again only when it has changed."""
    with suppress(OSError):
        if stamp := stamp_of(path):
            return _read(path, cast(type, shape), stamp)
    return ()


@lru_cache(maxsize=256)
def _read(path: str, shape: type, stamp: Stamp) -> Sequence[Any]:
    with open(path, "rb") as file:
        if file.seek(max(0, stamp.size - _TAIL_BYTES)):
            file.readline()
        return tuple(rows_in(file.read(), shape))
