"""The state file's format: version 2, and the npm package's version 1."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from hydra_budgeter.core.counting import Tally, currency_code
from hydra_budgeter.core.facts import (
    AccountKey,
    Facts,
    Grant,
    RowKey,
    Sums,
    TeamMark,
    Unpriced,
    Warned,
)
from hydra_budgeter.core.limits import Fired
from hydra_budgeter.core.money import reported
from hydra_budgeter.core.periods import LAST_MS

VERSION = 2

_ROW = (int, str, str, str, str, str, int, object, int)
_dumps = json.JSONEncoder(separators=(",", ":")).encode


class DamagedError(Exception):
    pass


class NewerError(Exception):
    """The argument is the file's version."""


class Document(NamedTuple):
    facts: Facts
    version: int
    is_reset: bool
    """Only in the last good copy: the state file is absent because of this very reset."""


def decode(data: bytes, written_ms: int, now_ms: int) -> Document:
    try:
        body = json.loads(data)
        version = body["version"]
        if type(version) is int and version > VERSION:
            raise NewerError(version)
        if version == 1:
            return Document(_from_npm(body["sessions"], written_ms, now_ms), 1, False)
        if version != VERSION:
            raise ValueError(f"version {version!r}")
        return Document(_facts(body), VERSION, body.get("reset") is True)
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        raise DamagedError(f"{type(error).__name__}: {error}") from None


class Encoder:
    """Keeps each session's and row's text, so a flush costs what changed, not what is stored."""

    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._sessions: dict[str, str] = {}
        self._rows: dict[RowKey, str] = {}
        self._retired = "[]"
        self.refresh(facts)

    def refresh(self, changed: Facts) -> None:
        for session in changed.tallies.keys() & self._facts.tallies.keys():
            self._sessions[session] = f"{_dumps(session)}:{_dumps(self._facts.tallies[session])}"
        if changed.retired or changed.epoch != self._facts.epoch:
            self._retired = _dumps([key + sums for key, sums in self._facts.retired.items()])
        for key in changed.rows:
            if sums := self._facts.rows.get(key):
                self._rows[key] = _dumps(key + sums)

    def encode(self, is_reset: bool = False) -> bytes:
        facts = self._facts
        head = {
            "version": VERSION,
            **({"reset": True} if is_reset else {}),
            "epoch": facts.epoch,
            "since": facts.since_ms,
            "horizon": facts.horizon_ms,
            "latest": facts.latest_ms,
            "marks": [(*key, at_ms) for key, at_ms in facts.marks.items()],
            "grants": facts.grants,
            "warned": [
                (*key, warned.opened_ms, *warned.fired, warned.at_ms, warned.unseen)
                for key, warned in facts.warned.items()
            ],
            "recent": facts.recent,
            "installation": facts.installation,
            "teams": [(name, *mark) for name, mark in facts.teams.items()],
            "unpriced": [(*key, at_ms) for key, at_ms in facts.unpriced.items() if at_ms],
        }
        sessions, rows = ",\n".join(self._sessions.values()), ",\n".join(self._rows.values())
        tables = f'"retired":{self._retired},\n"sessions":{{\n{sessions}}},\n"rows":[\n{rows}]'
        return f"{_dumps(head)[:-1]},\n{tables}}}\n".encode()


def _table(rows: Iterable[Any], *kinds: type) -> list[Any]:
    """The rows, if each has exactly these types. Checked by column, which is faster."""
    table = list(rows)
    if table:
        for column, kind in zip(zip(*table, strict=True), kinds, strict=True):
            if kind is not object and set(map(type, column)) != {kind}:
                raise ValueError(f"a value that is not {kind.__name__}")
            if kind is int and min(column) < -1:
                raise ValueError("a negative number")
    return table


def _sums(row: list[Any]) -> Sums:
    """The estimated part can be under zero: a reading confirmed it just as its row was folded."""
    return Sums(row[6], max(0, int(row[7])), row[8])


def _facts(body: dict[str, Any]) -> Facts:
    head = [body["epoch"], body["since"], body["horizon"], body["latest"]]
    facts = Facts(*_table([head], str, int, int, int)[0])
    sessions = body["sessions"]
    tallies = _table(sessions.values(), int, str, int, int, list)
    for session, (*tally, aside) in zip(sessions, tallies, strict=True):
        others = tuple(map(tuple, _table(aside, str, int))) if aside else ()
        facts.tallies[session] = Tally._make((*tally, others))
    for row in _table(body["rows"], *_ROW):
        facts.add_row(RowKey._make(row[:6]), _sums(row))
    for budget, scope, at_ms in _table(body["marks"], str, str, int):
        facts.marks[AccountKey(budget, scope)] = at_ms
    for budget, scope, at_ms, until_ms, amount in _table(
        body["grants"], str, str, int, object, int
    ):
        facts.grants.append(Grant(budget, scope, at_ms, int(until_ms or 0) or None, amount))
    for row in _table(body["warned"], str, str, int, int, int, int, str):
        facts.warned[AccountKey(*row[:2])] = Warned(row[2], Fired(*row[3:5]), *row[5:])
    for agent, costs in body["recent"].items():
        facts.recent[agent] = tuple(cost for (cost,) in _table(zip(costs), int))
    for agent, model, at_ms in _table(body.get("unpriced", ()), str, str, int):
        facts.unpriced[Unpriced(agent, model)] = at_ms
    facts.installation = str(body.get("installation") or facts.epoch)
    for name, epoch, at_ms in _table(body.get("teams", ()), str, int, int):
        facts.teams[name] = TeamMark(epoch, at_ms)
    for row in _table(body.get("retired", ()), *_ROW):
        facts.retire({RowKey._make(row[:6]): _sums(row)})
    if max(facts.latest_ms, facts.since_ms, *facts.marks.values()) > LAST_MS:
        raise ValueError("a time that is no date")
    return facts


def _from_npm(sessions: dict[str, Any], written_ms: int, now_ms: int) -> Facts:
    """Its spend has no time, agent or folder. Sessions that it doesn't list start at zero."""
    facts = Facts(f"npm-{written_ms}", horizon_ms=now_ms)
    for session, entry in sessions.items():
        amounts = entry["cost"], entry.get("baseline") or 0
        if not all(type(amount) in (int, float) for amount in amounts):
            raise ValueError(f"the cost of {session!r} is not a number")
        cost, baseline = map(reported, amounts)
        currency = currency_code(entry.get("currency"))
        facts.tallies[session] = Tally(cost, currency, written_ms)
        if cost > baseline:
            facts.add_row(RowKey(0, session, "", "", "", currency), Sums(cost - baseline))
    return facts
