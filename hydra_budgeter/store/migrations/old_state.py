"""Reads the state file's earlier formats: 1 is the npm package's, and 2 came before the ledger."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hydra_budgeter.acp.shapes import currency_code
from hydra_budgeter.core.metering.tally import Prepaid, Tally
from hydra_budgeter.core.money import reported
from hydra_budgeter.core.periods import LAST_MS


class OldRow(NamedTuple):
    """Names what one session spent in a quarter-hour. After 35 days it lost its time."""

    start_ms: int
    session: str
    agent: str
    model: str
    folder: str
    currency: str


Figures = tuple[int, int, int]
"""A row's spend, the part of that which is estimated, and its turns."""


@dataclass
class OldState:
    """The contents of an old state file. The smaller tables are kept as lists, as in the file."""

    version: int = 2
    reset_id: str = ""
    """Changes with each full reset. The file calls it `epoch`."""
    since_ms: int = 0
    horizon_ms: int = 0
    latest_ms: int = 0
    installation: str = ""
    follows_reset: bool = False
    """Only in the last good copy: the state file is absent because of this very reset."""
    tallies: dict[str, Tally] = field(default_factory=dict)
    rows: dict[OldRow, Figures] = field(default_factory=dict)
    retired: dict[OldRow, Figures] = field(default_factory=dict)
    """Rows from before the last full reset, which shared budgets still count."""
    resets: list[Any] = field(default_factory=list)
    grants: list[Any] = field(default_factory=list)
    warned: list[Any] = field(default_factory=list)
    teams: list[Any] = field(default_factory=list)
    unpriced: list[Any] = field(default_factory=list)
    recent: dict[str, tuple[int, ...]] = field(default_factory=dict)

    @property
    def aside_label(self) -> str:
        """Part of the name under which the file is kept."""
        return "npm" if self.version == 1 else "version-2"


def read_old_state(body: dict[str, Any], written_ms: int) -> OldState:
    """Raises ValueError, or whatever indexing raises, for a body of another shape."""
    if body["version"] == 1:
        return _version_1(body["sessions"], written_ms)
    if body["version"] != 2:
        raise ValueError("its version is not 1, 2 or 3")
    head = [body["epoch"], body["since"], body["horizon"], body["latest"]]
    state = OldState(2, *_table([head], str, int, int, int)[0])
    state.installation = str(body.get("installation") or state.reset_id)
    state.follows_reset = body.get("reset") is True
    tallies = _table(body["sessions"].values(), int, str, int, int, list)
    for session, row in zip(body["sessions"], tallies, strict=True):
        total, currency, at_ms, prepaid, aside = row
        others = tuple(map(tuple, _table(aside, str, int)))
        state.tallies[session] = Tally(total, currency, at_ms, Prepaid(prepaid, at_ms), others)
    state.rows, state.retired = _rows(body["rows"]), _rows(body.get("retired", ()))
    state.resets = _table(body["marks"], str, str, int)
    state.grants = _table(body["grants"], str, str, int, object, int)
    state.warned = _table(body["warned"], str, str, int, int, int, int, str)
    state.teams = _table(body.get("teams", ()), str, int, int)
    state.unpriced = _table(body.get("unpriced", ()), str, str, int)
    for agent, costs in body["recent"].items():
        state.recent[agent] = tuple(cost for (cost,) in _table(zip(costs), int))
    times = [state.since_ms, state.latest_ms, *(at_ms for _, _, at_ms in state.resets)]
    times += [int(until_ms or 0) for *_, until_ms, _ in state.grants]
    if max(*times, *(row.start_ms for row in state.rows)) > LAST_MS:
        raise ValueError("it has a time that is no date")
    return state


def _table(rows: Iterable[Any], *kinds: type) -> list[Any]:
    """The rows, if each has exactly these types. Checked by column, which is faster."""
    table = list(rows)
    if table:
        for column, kind in zip(zip(*table, strict=True), kinds, strict=True):
            if kind is not object and set(map(type, column)) != {kind}:
                raise ValueError("it has a value of the wrong type")
            if kind is int and min(column) < -1:
                raise ValueError("it has a negative number")
    return table


def _rows(table: Iterable[Any]) -> dict[OldRow, Figures]:
    rows: dict[OldRow, Figures] = {}
    for *name, spent, estimated, turns in _table(table, int, *[str] * 5, int, object, int):
        before = rows.get(row := OldRow(*name), (0, 0, 0))
        # The estimated part can be under zero, if a reading confirmed it as its row was folded.
        rows[row] = before[0] + spent, before[1] + max(0, int(estimated)), before[2] + turns
    return rows


def _version_1(sessions: dict[str, Any], written_ms: int) -> OldState:
    """Reads the npm package's file, whose spend has no time, agent or folder."""
    state = OldState(version=1)
    for session, item in sessions.items():
        amounts = item["cost"], item.get("baseline") or 0
        if not all(type(amount) in (int, float) for amount in amounts):
            raise ValueError(f"the cost of {session} is not a number")
        cost, baseline = map(reported, amounts)
        currency = currency_code(item.get("currency"))
        state.tallies[session] = Tally(cost, currency, written_ms)
        if (spent := cost - baseline) > 0:
            state.rows[OldRow(0, session, "", "", "", currency)] = spent, 0, 0
    return state
