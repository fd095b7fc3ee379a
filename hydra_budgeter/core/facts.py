"""What is stored. Accounts are derived from it, so budgets are only filters over it."""

from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

from hydra_budgeter.core.counting import Tally
from hydra_budgeter.core.limits import Fired
from hydra_budgeter.core.periods import DAY_MS, QUARTER_MS

KEEP_MS = 35 * DAY_MS
"""Longer than any period. Older facts lose their time and their idle sessions."""

RECENT_TURNS = 20


class RowKey(NamedTuple):
    start_ms: int
    """The quarter-hour, or a reset mark inside it."""
    session: str
    agent: str
    model: str
    folder: str
    currency: str


class Sums(NamedTuple):
    spent_micro_cents: int = 0
    estimated_micro_cents: int = 0
    """The part of the spend that is estimated."""
    turns: int = 0

    def plus(self, other: "Sums") -> "Sums":
        return Sums(self[0] + other[0], self[1] + other[1], self[2] + other[2])


class AccountKey(NamedTuple):
    budget: str
    scope: str
    """Empty for a budget's only account; in a mark or a grant, for all of its accounts."""

    @property
    def name(self) -> str:
        """The budget's, without the team that a shared one is stored under."""
        return self.budget.partition("|")[0]


class TeamMark(NamedTuple):
    epoch: int
    """The time of a shared budget's last reset, by the server's clock; zero for never."""
    at_ms: int
    """Rows count from here."""


class Grant(NamedTuple):
    budget: str
    scope: str
    at_ms: int
    until_ms: int | None
    micro_cents: int


class Warned(NamedTuple):
    opened_ms: int
    """When the warned account opened. A later period or reset is another account."""
    fired: Fired
    at_ms: int
    unseen: str = ""
    """The warning's text, until a person has been shown it."""


class Unpriced(NamedTuple):
    agent: str
    model: str
    """Empty for an agent that reports no cost while ESTIMATE is off."""


NO_SUMS = Sums()


@dataclass(slots=True)
class Facts:
    """All that is stored, or the part of it that one process has yet to write."""

    epoch: str = ""
    since_ms: int = 0
    """The last full reset. Spend dated before it is void."""
    horizon_ms: int = 0
    """A session without a tally is not charged for what it spent before this."""
    latest_ms: int = 0
    """The newest fact's time. The ledger's clock never runs behind it."""
    tallies: dict[str, Tally] = field(default_factory=dict)
    rows: dict[RowKey, Sums] = field(default_factory=dict)
    marks: dict[AccountKey, int] = field(default_factory=dict)
    grants: list[Grant] = field(default_factory=list)
    warned: dict[AccountKey, Warned] = field(default_factory=dict)
    recent: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """What each agent's last turns cost."""
    unpriced: dict[Unpriced, int] = field(default_factory=dict)
    """When spend last went uncounted; zero once it is priced."""
    installation: str = ""
    """Names this home's running totals on a team's server."""
    teams: dict[str, TeamMark] = field(default_factory=dict)
    retired: dict[RowKey, Sums] = field(default_factory=dict)
    """Rows that a full reset has cleared, which shared budgets still count."""

    def is_empty(self) -> bool:
        return self == Facts(self.epoch)

    def add_row(self, key: RowKey, sums: Sums) -> None:
        self.rows[key] = self.rows.get(key, NO_SUMS).plus(sums)

    def retire(self, rows: dict[RowKey, Sums]) -> None:
        for key, sums in rows.items():
            self.retired[key] = self.retired.get(key, NO_SUMS).plus(sums)

    def merge(self, changes: "Facts") -> None:
        """Add another process's or a later moment's facts. A reset in between voids charges."""
        self.tallies.update(changes.tallies)
        self.unpriced.update(changes.unpriced)
        for agent, costs in changes.recent.items():
            self.recent[agent] = (self.recent.get(agent, ()) + costs)[-RECENT_TURNS:]
        for name, mark in changes.teams.items():
            self.teams[name] = max(mark, self.teams.get(name, mark))
        self.retire(changes.retired)
        if changes.epoch != self.epoch:
            self.retire(changes.rows)
            return
        self.latest_ms = max(self.latest_ms, changes.latest_ms)
        for key, sums in changes.rows.items():
            self.add_row(key, sums)
        for account, at_ms in changes.marks.items():
            self.marks[account] = max(at_ms, self.marks.get(account, 0))
        self.grants += changes.grants
        self.warned.update(changes.warned)

    def copy(self) -> "Facts":
        twin = Facts(self.epoch, self.since_ms, self.horizon_ms, installation=self.installation)
        twin.merge(self)
        return twin

    def after_reset(self, epoch: str, now_ms: int) -> "Facts":
        fresh = Facts(epoch, since_ms=now_ms, horizon_ms=now_ms)
        fresh.take_over_from(self)
        if self.teams:  # which is still owed what unknown sessions spent before this
            fresh.horizon_ms = self.horizon_ms
        return fresh

    def take_over_from(self, previous: "Facts") -> None:
        """Keep what outlives a reset or a replaced file, where these facts have none."""
        self.tallies = previous.tallies | self.tallies
        self.recent = previous.recent | self.recent
        self.unpriced = previous.unpriced | self.unpriced
        if previous.teams and previous.installation != self.installation:
            self.installation, self.teams = previous.installation, dict(previous.teams)
            self.grants += [grant for grant in previous.grants if grant.budget in self.teams]
            self.retired = dict(previous.retired)
            self.retire(previous.rows)
        self.installation = self.installation or previous.installation or self.epoch

    def row_start(self, at_ms: int) -> int:
        """No row spans a reset mark."""
        return max(at_ms - at_ms % QUARTER_MS, self._mark_before(at_ms))

    def _mark_before(self, at_ms: int) -> int:
        marks = chain(self.marks.values(), (mark.at_ms for mark in self.teams.values()))
        return max((mark for mark in marks if mark <= at_ms), default=0)

    def folded(self, now_ms: int) -> "Facts":
        """The same accounts in less room: what no period can reach loses its detail."""
        edge_ms = now_ms - KEEP_MS
        alive = {key.session for key in self.rows if key.start_ms >= edge_ms}
        alive |= {session for session, tally in self.tallies.items() if tally.at_ms >= edge_ms}
        dead = ({key.session for key in self.rows} | self.tallies.keys()) - alive - {""}
        # A dropped tally's spend must not be caught up again. Its last row may be a little later.
        ends = (self.tallies[session].at_ms + DAY_MS for session in dead & self.tallies.keys())
        small = replace(
            self,
            horizon_ms=max(self.horizon_ms, max(ends, default=0)),
            tallies={session: each for session, each in self.tallies.items() if session in alive},
            rows={},
            retired={},
            unpriced={key: at_ms for key, at_ms in self.unpriced.items() if at_ms >= edge_ms},
            marks={key: at_ms for key, at_ms in self.marks.items() if key.scope not in dead},
            warned={key: each for key, each in self.warned.items() if key.scope not in dead},
            grants=[
                grant
                for grant in self.grants
                if grant.scope not in dead and (grant.until_ms or now_ms) >= edge_ms
            ],
        )
        for key, sums in self.rows.items():
            if key.start_ms < edge_ms:
                session = key.session if key.session in alive else ""
                key = RowKey(small._mark_before(key.start_ms), session, *key[2:])
            small.add_row(key, sums)
        for key, sums in self.retired.items() if self.teams else ():
            start_ms = key.start_ms if key.start_ms >= edge_ms else small._mark_before(key.start_ms)
            small.retire({RowKey(start_ms, "", *key[2:]): sums})
        return small
