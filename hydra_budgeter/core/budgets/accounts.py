"""Running sums for each budget, so that a decision never looks at entries."""

from bisect import insort
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from heapq import merge
from itertools import groupby
from typing import NamedTuple

from hydra_budgeter.core.budgets.limits import Level, left, level_of
from hydra_budgeter.core.budgets.rules import Budget
from hydra_budgeter.core.budgets.windows import Span
from hydra_budgeter.core.identity import AccountKey, SessionKey
from hydra_budgeter.core.ledger.rows import Running
from hydra_budgeter.core.ledger.team_rows import TeamTotal


class Leases(NamedTuple):
    """The running turns of a shared account in every other process, as the server last saw them."""

    held_micro_cents: int = 0
    estimated_micro_cents: int = 0
    turns: int = 0


class Part(NamedTuple):
    """What an entry or a grant adds to an account."""

    at_ms: int
    turns: int = 0
    micro_cents: int = 0
    estimated_micro_cents: int = 0
    granted_micro_cents: int = 0


def reserve_in(budget: Budget, reserve_micro_cents: int | None) -> int:
    """What a turn with this reserve sets aside from a budget."""
    if budget.hard_micro_cents is None or budget.quota or not budget.scope.is_stored:
        return 0
    if reserve_micro_cents is None:
        return budget.hard_micro_cents // 10
    return reserve_micro_cents


def hold_in(budget: Budget, running: Running) -> int:
    """What a running turn still holds, as what it spends comes out of its reserve."""
    return left(reserve_in(budget, running.reserve_micro_cents), running.turn_micro_cents)


@dataclass(slots=True, eq=False)
class Account:
    """What one scope has spent against one budget in one window."""

    budget: Budget
    key: AccountKey
    span: Span
    reset_number: int
    """The number of its last reset. Earlier entries and grants don't count."""
    own_grants_micro_cents: int = 0
    charged_micro_cents: int = 0
    charged_estimates_micro_cents: int = 0
    own_turns: int = 0
    running_here: dict[SessionKey, Running] = field(default_factory=dict)
    running_nearby: list[Running] = field(default_factory=list)
    """The sessions that spend from it in this home's other processes."""
    team: TeamTotal | None = None
    leases: Leases | None = None
    """None unless the team's server is in touch."""
    ahead_ms: int = 0
    """How far the clock that it goes by is ahead of this machine's. Its span is in local time."""

    def add(self, part: Part) -> None:
        self._count(part, 1)

    def _count(self, part: Part, sign: int) -> None:
        self.own_turns += sign * part.turns
        self.charged_micro_cents += sign * part.micro_cents
        self.charged_estimates_micro_cents += sign * part.estimated_micro_cents
        self.own_grants_micro_cents += sign * part.granted_micro_cents

    @property
    def reopens_ms(self) -> int | None:
        """When the account starts again by itself. None if it never does."""
        return self.span.closes_ms

    def reopens_by(self, until_ms: int) -> bool:
        """Whether a prompt that waits until then would find room."""
        reopens_ms = self.reopens_ms
        return reopens_ms is not None and reopens_ms <= until_ms and not self.budget.admits_nothing

    @property
    def occasion(self) -> int | None:
        """Tells its present window from earlier ones, for what is to happen once in each."""
        return self.span.closes_ms and self.span.closes_ms + self.ahead_ms

    def grant_ends_ms(self, now_ms: int) -> int | None:
        """When a grant that is made now lapses. None if it lasts until a reset."""
        return self.span.closes_ms

    def grants_for_room(self, room_micro_cents: int, now_ms: int) -> dict[int, int]:
        """The grants, by their times, that leave so much room above what is spent."""
        return {now_ms: self.overshoot_micro_cents + room_micro_cents}

    @property
    def overshoot_micro_cents(self) -> int:
        """How far it is past its hard limit. This is negative while there is room."""
        return self.spent_micro_cents - (self.hard_micro_cents or 0)

    def _running(self) -> Iterable[Running]:
        # The server's leases already include those of this home's other processes.
        nearby = self.running_nearby if self.leases is None else []
        return [*self.running_here.values(), *nearby]

    def _running_estimates(self) -> int:
        estimates = self.leases.estimated_micro_cents if self.leases else 0
        # An estimate is in this machine's currency.
        for running in () if self.budget.currency else self._running():
            estimates += running.estimate_micro_cents
        return estimates

    @property
    def spent_micro_cents(self) -> int:
        """The charges, and the estimates that sit beside them."""
        if self.budget.scope.ends_with_turn:
            return sum(running.turn_micro_cents for running in self._running())
        by_team = self.team.spent_micro_cents if self.team else 0
        return max(0, self.charged_micro_cents + by_team) + self._running_estimates()

    @property
    def estimated_micro_cents(self) -> int:
        estimated = max(0, self.charged_estimates_micro_cents) + self._running_estimates()
        return min(estimated, self.spent_micro_cents)

    @property
    def held_micro_cents(self) -> int:
        held = self.leases.held_micro_cents if self.leases else 0
        return held + sum(hold_in(self.budget, running) for running in self._running())

    @property
    def turns(self) -> int:
        by_team = self.team.turns if self.team else 0
        return max(0, self.own_turns + by_team) + (self.leases.turns if self.leases else 0)

    @property
    def granted_micro_cents(self) -> int:
        if self.team is None:
            return self.own_grants_micro_cents
        granted = self.own_grants_micro_cents + self.team.granted_micro_cents
        return left(granted, self.team.revoked_micro_cents)

    @property
    def hard_micro_cents(self) -> int | None:
        hard = self.budget.hard_micro_cents
        return None if hard is None else hard + self.granted_micro_cents

    @property
    def level(self) -> Level:
        """Which limit its money has reached, whatever its turns."""
        return level_of(self.spent_micro_cents, self.budget.soft_micro_cents, self.hard_micro_cents)

    @property
    def is_out_of_turns(self) -> bool:
        return self.budget.turns is not None and self.turns >= self.budget.turns

    @property
    def is_exhausted(self) -> bool:
        return self.level == "hard" or self.is_out_of_turns

    @property
    def is_fully_held(self) -> bool:
        hard = self.hard_micro_cents
        return hard is not None and self.spent_micro_cents + self.held_micro_cents >= hard


@dataclass(slots=True, eq=False)
class RollingAccount(Account):
    """Remembers what its sums are made of, so that each part can leave when its time is up."""

    parts: deque[Part] = field(default_factory=deque)
    """Oldest first."""

    def add(self, part: Part) -> None:
        self._count(part, 1)
        if self.parts and part.at_ms < self.parts[-1].at_ms:
            insort(self.parts, part)
        else:
            self.parts.append(part)

    def drop_before(self, opens_ms: int) -> None:
        while self.parts and self.parts[0].at_ms < opens_ms:
            self._count(self.parts.popleft(), -1)
        if (of_team := self._part_of_team) and of_team.at_ms < opens_ms:
            self.team = None

    @property
    def oldest_ms(self) -> int | None:
        """The time of what leaves next."""
        firsts = self.parts[0] if self.parts else None, self._part_of_team
        return min((part.at_ms for part in firsts if part), default=None)

    @property
    def _part_of_team(self) -> Part | None:
        """The team's spend as one part, dated as its newest, for only the server knows more."""
        if (team := self.team) is None:
            return None
        at_ms = team.lapses_ms - self.ahead_ms - self._length_ms
        granted = team.granted_micro_cents - team.revoked_micro_cents
        return Part(at_ms, team.turns, team.spent_micro_cents, 0, granted)

    @property
    def _length_ms(self) -> int:
        assert self.budget.rolling_ms is not None
        return self.budget.rolling_ms

    @property
    def occasion(self) -> int | None:
        return (self.span.opens_ms - 1 + self.ahead_ms) // self._length_ms + 1

    def grant_ends_ms(self, now_ms: int) -> int | None:
        return now_ms + self._length_ms

    def grants_for_room(self, room_micro_cents: int, now_ms: int) -> dict[int, int]:
        """What covers the overshoot leaves with the oldest spend, or it would turn into room."""
        grants, uncovered = Counter[int](), self.overshoot_micro_cents
        for part in self.parts:
            if (covered := min(part.micro_cents, uncovered)) > 0:
                grants[min(part.at_ms, now_ms)] += covered
                uncovered -= covered
        grants[now_ms] += uncovered + room_micro_cents
        return grants

    @property
    def reopens_ms(self) -> int | None:
        """When enough has left the window. None if there is room now, or never will be."""
        if not self.is_exhausted or self.budget.admits_nothing:
            return None
        # An estimate is taken to become an entry now.
        now_ms = self.span.opens_ms - 1 + self._length_ms
        if self.team and self.team.reopens_ms - self.ahead_ms > now_ms:
            return _next_second(self.team.reopens_ms) - self.ahead_ms
        estimates = Part(now_ms, micro_cents=self._running_estimates())
        later = Account(self.budget, self.key, self.span, self.reset_number)
        later.add(Part(now_ms, self.turns, self.spent_micro_cents, 0, self.granted_micro_cents))
        of_team = [self._part_of_team] if self._part_of_team else []
        in_order = merge(self.parts, [estimates], of_team)
        for _, leaving in groupby(in_order, lambda part: part.at_ms):
            for part in leaving:
                later._count(part, -1)
            if not later.is_exhausted:
                return _next_second(part.at_ms + self._length_ms)
        return None


def _next_second(at_ms: int) -> int:
    """A time rounded up to the second, as users are shown it."""
    return -(-at_ms // 1000) * 1000


@dataclass(slots=True, eq=False)
class QuotaAccount(Account):
    """One agent's share of its subscription. An agent that has reported none is not bound."""

    is_reported: bool = False

    def _running(self) -> Iterable[Running]:
        """Holds and estimates are money, and say nothing of a share."""
        return ()

    @property
    def level(self) -> Level:
        limits = self.budget.soft_micro_cents, self.hard_micro_cents
        return level_of(self.spent_micro_cents, *limits) if self.is_reported else "ok"

    @property
    def is_fully_held(self) -> bool:
        return False
