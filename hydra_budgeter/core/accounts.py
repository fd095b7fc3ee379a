"""Running sums for each budget, so that a decision never looks at entries."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from hydra_budgeter.core.facts import Facts
from hydra_budgeter.core.identity import NO_SESSION, AccountKey, SessionKey, Who
from hydra_budgeter.core.limits import Level, left, level_of
from hydra_budgeter.core.rows import Entry, Running, TeamMark, TeamTotal
from hydra_budgeter.core.rules import Budget, Rules
from hydra_budgeter.core.windows import Span


class Leases(NamedTuple):
    """The running turns of a shared account in every other process, as the server last saw them."""

    held_micro_cents: int = 0
    estimated_micro_cents: int = 0
    turns: int = 0


def reserve_in(budget: Budget, reserve_micro_cents: int | None) -> int:
    """What a turn with this reserve sets aside from a budget."""
    if budget.hard_micro_cents is None or not budget.scope.is_stored:
        return 0
    if reserve_micro_cents is None:
        return budget.hard_micro_cents // 10
    return reserve_micro_cents


def hold_in(budget: Budget, running: Running) -> int:
    """What a turn spends comes out of its hold."""
    return left(reserve_in(budget, running.reserve_micro_cents), running.turn_micro_cents)


@dataclass(slots=True, eq=False)
class Account:
    """What one scope has spent against one budget in one window."""

    budget: Budget
    key: AccountKey
    span: Span
    era: int
    """That of its last reset. Earlier entries and grants don't count."""
    own_grants_micro_cents: int = 0
    charged_micro_cents: int = 0
    charged_estimates_micro_cents: int = 0
    own_turns: int = 0
    running_here: dict[SessionKey, Running] = field(default_factory=dict)
    running_nearby: list[Running] = field(default_factory=list)
    """In this home's other processes."""
    team: TeamTotal | None = None
    leases: Leases | None = None
    """None unless the team's server is in touch."""

    def _running(self) -> Iterable[Running]:
        # The server's leases already include those of this home's other processes.
        if self.leases is not None or not self.running_nearby:
            return self.running_here.values()
        return [*self.running_here.values(), *self.running_nearby]

    def _running_estimates(self) -> int:
        estimates = self.leases.estimated_micro_cents if self.leases else 0
        for running in self._running():
            estimates += running.estimate_micro_cents
        return estimates

    @property
    def spent_micro_cents(self) -> int:
        """The charges, and the estimates that sit beside them."""
        if self.budget.scope.ends_with_turn:
            return sum(running.turn_micro_cents for running in self._running())
        by_team = self.team.spent_micro_cents if self.team else 0
        return max(0, self.charged_micro_cents) + by_team + self._running_estimates()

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
        return self.own_turns + by_team + (self.leases.turns if self.leases else 0)

    @property
    def granted_micro_cents(self) -> int:
        return self.own_grants_micro_cents + (self.team.granted_micro_cents if self.team else 0)

    @property
    def hard_micro_cents(self) -> int | None:
        hard = self.budget.hard_micro_cents
        return None if hard is None else hard + self.granted_micro_cents

    @property
    def level(self) -> Level:
        """By money alone."""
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


class Book:
    """One budget's accounts. A reset, a grant or a new period opens a new book."""

    def __init__(self, budget: Budget, rules: Rules, facts: Facts, now_ms: int) -> None:
        self.budget, self._rules, self._facts = budget, rules, facts
        self.key = AccountKey(budget.name, team=rules.team_id if budget.is_shared else "")
        self.period = budget.window.span_at(now_ms, rules.zone)
        self.span = self.period
        """The period, or what is left of it after a team's reset."""
        self.team_mark: TeamMark | None = None
        if budget.is_shared:
            self.team_mark = facts.team_mark(budget, rules)
            opens_ms = max(self.period.opens_ms, self.team_mark.from_ms)
            self.span = self.period._replace(opens_ms=opens_ms)
        self.accounts: dict[AccountKey, Account] = {}
        self._grants = [
            grant
            for grant in facts.grants
            if grant.account.whole_budget == self.key
            and self.span.holds(grant.at_ms)
            and (grant.until_ms is None or grant.until_ms > now_ms)
        ]
        self._covered: dict[Who, bool] = {}
        if not budget.scope.is_chosen_by_session and not budget.scope.ends_with_turn:
            self.account_of(NO_SESSION, Who())

    def covers(self, who: Who) -> bool:
        if (is_covered := self._covered.get(who)) is None:
            is_covered = self._covered[who] = self.budget.selection.covers(who)
        return is_covered

    def key_of(self, session: SessionKey, who: Who) -> AccountKey:
        scope = self.budget.scope
        label = scope.label(session, who, self.budget.folders, self._rules.member)
        owner = session.owner if scope.is_per_session else ""
        return AccountKey(self.budget.name, label, owner, self.key.team)

    def account_of(self, session: SessionKey, who: Who) -> Account:
        key = self.key_of(session, who)
        if (account := self.accounts.get(key)) is None:
            account = self.accounts[key] = self._new_account(key)
        return account

    def add(self, entry: Entry) -> None:
        who = entry.who
        if not (self.span.counts(entry.at_ms) and self.covers(who)):
            return
        account = self.account_of(entry.session_key, who)
        if entry.era < account.era:
            return
        account.own_turns += entry.turns
        # Currencies are never added together.
        if entry.currency in ("", self._rules.currency):
            account.charged_micro_cents += entry.micro_cents
            account.charged_estimates_micro_cents += entry.estimated_micro_cents

    def hear_team(self, account: Account) -> None:
        """Give an account the team's figures, unless they are from before or after its reset."""
        assert self.team_mark is not None
        total = self._facts.team_total(account.key, self.budget.period, self.span.closes_ms)
        is_same_reset = total is not None and total.last_reset_ms == self.team_mark.last_reset_ms
        account.team = total if is_same_reset else None

    def _new_account(self, key: AccountKey) -> Account:
        era = self.team_mark.from_era if self.team_mark else self._facts.last_reset(key).era
        granted = sum(
            grant.micro_cents
            for grant in self._grants
            if grant.account in (key, self.key) and grant.era >= era
        )
        account = Account(self.budget, key, self.span, era, granted)
        if self.team_mark:
            self.hear_team(account)
        return account
