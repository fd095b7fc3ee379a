"""The recent warnings, refusals and resets that `status` lists."""

import json
from contextlib import suppress
from typing import NamedTuple

from hydra_budgeter.home import Home
from hydra_budgeter.store import files

KEPT = 200
_TRIM_BYTES = 256 * 1024


class Event(NamedTuple):
    at_ms: int
    kind: str
    text: str
    session: str = ""
    budget: str = ""

    @property
    def is_full_reset(self) -> bool:
        return self.kind == "reset" and not self.budget


def read_events(home: Home, last: int = KEPT) -> list[Event]:
    """Oldest first."""
    try:
        lines = (home.own / "events.jsonl").read_bytes().splitlines()
    except OSError:
        return []
    events = []
    for line in lines[-last:]:
        with suppress(ValueError, TypeError):
            event = Event(**json.loads(line))
            if list(map(type, event)) == [int, str, str, str, str]:
                events.append(event)
    return events


def append_events(home: Home, events: list[Event]) -> None:
    """The list is a help, not a record, so a failure is passed over."""
    path = home.own / "events.jsonl"
    data = "".join(json.dumps(event._asdict()) + "\n" for event in events).encode()
    with suppress(OSError):
        files.make_folder(home.own)
        if files.append(path, data) > _TRIM_BYTES:
            files.replace(path, b"".join(path.read_bytes().splitlines(keepends=True)[-KEPT:]))
