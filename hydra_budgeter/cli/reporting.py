"""What `usage` and `log` have in common: their flags' forms, and their remarks on stderr."""

import sys
from collections.abc import Callable, Iterable
from datetime import tzinfo
from typing import Annotated, TypeVar

import typer

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import Home

T = TypeVar("T")
MAX_REMARKS = 20


def text_option(flag: str, metavar: str, help: str) -> object:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


def switch(flags: str, help: str) -> object:
    return typer.Option(flags, help=help, show_default=False)


Since = Annotated[
    str | None,
    text_option(
        "--since",
        "WHEN",
        "24h, 7d, 2w, 6m, 1y, today, yesterday, this-week, last-week, this-month, last-month, or "
        "an ISO date or time.",
    ),
]
Until = Annotated[
    str | None, text_option("--until", "WHEN", "The same. A day, week or month is included whole.")
]
Session = Annotated[
    str | None, text_option("--session", "ID", "Only this session: its id, or a unique part of it.")
]
Folder = Annotated[
    str | None, text_option("--dir", "PATH", "Only this folder, those under it, and its worktrees.")
]
Zone = Annotated[
    str | None, text_option("--tz", "ZONE", "Default: the TIMEZONE setting, else this machine's.")
]
AsJson = Annotated[bool, switch("--json", "For programs.")]


def checked(flag: str, parse: Callable[[], T]) -> T:
    try:
        return parse()
    except ValueError as error:
        raise UserError(f"{flag}: {error}.") from None


def session_part(text: str | None) -> str | None:
    """An empty one, as from a script's unset variable, must not mean every session."""
    if text is not None and not text.strip():
        raise UserError("--session: it is empty.")
    return text and text.strip()


class Remarks:
    """Gathers what a report has to say beside its result, and says each thing once."""

    def __init__(self, home: Home) -> None:
        self._home, self._lines = home, set[str]()

    def add(self, line: str) -> None:
        self._lines.add(line)

    def setting(self, key: str, parse: Callable[[str], T], default: str) -> T:
        """A report is wanted most when something is wrong, so a bad setting doesn't end it."""
        from hydra_budgeter.settings.lines import peek

        try:
            return parse(peek(self._home, key) or default)
        except ValueError as error:
            self.add(f"The {key} setting is passed over: {error}.")
            return parse(default)

    def zone(self, named: str | None) -> tzinfo:
        from hydra_budgeter.settings import values

        if named:
            return checked("--tz", lambda: values.zone(named))
        return self.setting("TIMEZONE", values.zone, "")

    def say(self, last: Iterable[str] = ()) -> None:
        said = sorted(self._lines)
        if len(said) > MAX_REMARKS:
            said[MAX_REMARKS:] = [f"And {len(said) - MAX_REMARKS} more like these."]
        for line in (*said, *last):
            print(f"budgeter: {inert(line)}", file=sys.stderr)
