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
        self._sessions: set[object] = set()
        """Those that an error was logged for. None stands for an error of no single session."""
        _PACKAGE.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info:
            self._sessions.add(getattr(record, "session", None))

    def take(self, session: object) -> bool:
        """Whether one has concerned this session since that was last asked."""
        found = self._sessions & {session, None}
        self._sessions -= found
        return bool(found)


def start(prefix: str = "%(asctime)s %(levelname)s", level: int = logging.NOTSET) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setLevel(level)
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
