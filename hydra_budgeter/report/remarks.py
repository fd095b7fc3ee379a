"""What a command says on stderr, beside its result."""

import sys
from collections.abc import Callable, Iterable
from datetime import tzinfo
from typing import TypeVar

from hydra_budgeter.core.errors import checked
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import Home
from hydra_budgeter.settings import values
from hydra_budgeter.settings.lines import peek

T = TypeVar("T")
MAX_REMARKS = 20


def say(text: str) -> None:
    print(f"budgeter: {inert(text)}", file=sys.stderr)


class Remarks:
    """Gathers what a report has to say beside its result, and says each thing once."""

    def __init__(self, home: Home) -> None:
        self._home, self._lines = home, set[str]()

    def add(self, line: str) -> None:
        self._lines.add(line)

    def setting(self, key: str, parse: Callable[[str], T], default: str) -> T:
        """A report is wanted most when something is wrong, so a bad setting doesn't end it."""
        try:
            return parse(peek(self._home, key) or default)
        except ValueError as error:
            self.add(f"The {key} setting is passed over: {error}.")
            return parse(default)

    def zone(self, named: str | None) -> tzinfo:
        if named:
            return checked("--tz", lambda: values.zone(named))
        return self.setting("TIMEZONE", values.zone, "")

    def say(self, last: Iterable[str] = ()) -> None:
        said = sorted(self._lines)
        if len(said) > MAX_REMARKS:
            said[MAX_REMARKS:] = [f"And {len(said) - MAX_REMARKS} more like these."]
        for line in (*said, *last):
            say(line)
