"""The team's last known totals, for when its server is away and for `status --line`."""

import json
from contextlib import suppress

from hydra_budgeter.core.shared import Heard, TeamKey
from hydra_budgeter.home import Home
from hydra_budgeter.store import files
from hydra_budgeter.store.state import locked


def read_heard(home: Home) -> dict[TeamKey, Heard]:
    with suppress(OSError, ValueError, TypeError):
        rows = json.loads((home.own / "team.json").read_bytes())
        return {
            TeamKey(str(name), str(scope), int(closes_ms), str(period)): Heard(*map(int, figures))
            for name, scope, closes_ms, period, *figures in rows
        }
    return {}


def write_heard(home: Home, heard: dict[TeamKey, Heard], now_ms: int) -> None:
    """Other processes write it too, each with the accounts that it has used."""
    with suppress(OSError), locked(home):
        known = read_heard(home)
        for key, figures in heard.items():
            known[key] = figures.after(known.get(key)).settled()
        rows = [key + each for key, each in known.items() if (key.closes_ms or now_ms) >= now_ms]
        files.replace(home.own / "team.json", json.dumps(rows).encode())
