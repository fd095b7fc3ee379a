"""One line on stderr for each thing that happens, without secrets."""

import logging
import sys

_PACKAGE = logging.getLogger("hydra_budgeter")
_secrets: set[str] = set()


class _Formatter(logging.Formatter):
    """Blanks out the secrets."""

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        for secret in _secrets:
            text = text.replace(secret, "***")
        return text


class InternalErrors(logging.Handler):
    """Notices the errors that a guard logs and carries on from, for a user who sees no log."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self._has_seen_one = False
        _PACKAGE.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self._has_seen_one |= bool(record.exc_info)

    def take(self) -> bool:
        """Whether there has been one since this was last asked."""
        has_seen_one, self._has_seen_one = self._has_seen_one, False
        return has_seen_one


def start(prefix: str = "%(asctime)s %(levelname)s") -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(f"{prefix} %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    _PACKAGE.addHandler(handler)
    _PACKAGE.propagate = False
    set_debug(False)


def hide(secret: str) -> None:
    """Keep this out of the log, also where a library's error quotes it."""
    if len(secret) > 3:
        _secrets.add(secret)


def set_debug(is_on: bool) -> None:
    # Only this package's level: at DEBUG, websockets would log the token and every prompt.
    _PACKAGE.setLevel(logging.DEBUG if is_on else logging.INFO)
