from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class UserError(Exception):
    """Something a user can fix. The message is one line, and says how."""

    code = 1
    """The command's exit code."""


def checked(flag: str, parse: Callable[[], T]) -> T:
    """Reports a value that can't be parsed as a mistake in the flag or setting that gave it."""
    try:
        return parse()
    except ValueError as error:
        raise UserError(f"{flag}: {error}.") from None
