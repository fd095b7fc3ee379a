"""Running sums for each budget, derived from the facts so that the gate never scans rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from typing import NamedTuple

from hydra_budgeter.core.facts import AccountKey, Facts, RowKey, Sums, TeamMark
from hydra_budgeter.core.limits import Fired, Level, left, level_of
from hydra_budgeter.core.periods import bounds
from hydra_budgeter.core.rules import Budget, Rules, Who


class Reserve(NamedTuple):
    micro_cents: int | None
    """None is a tenth of each budget's limit."""

    def of(self, budget: Budget) -> int:
        if budget.hard_micro_cents is None or budget.per == "turn":
            return 0
        return budget.hard_micro_cents // 10 if self.micro_cents is None else self.micro_cents


@dataclass(slots=True, eq=False)
class Turn:
    reserve: Reserve
    charged_micro_cents: int
    is_cut_off: bool = False
    fired: dict[str, Fired] = field(default_factory=dict)
    """The warnings of PER=turn budgets, which end with the turn."""


@dataclass(slots=True, eq=False)
class Session:
    """A live session, as one process knows it."""

    id: str
    who: Who = field(default_factory=Who)
    command: str = "budgeter"
    """How its user gives the budgeter a command: in a shell, or as a slash command."""
    turn: Turn | None = None
    estimate_micro_cents: int = 0
    accounts: list["Account"] = field(default_factory=list)

    def hold(self, budget: Budget) -> int:
        if self.turn is None:
            return 0
        used = max(0, self.turn.charged_micro_cents + self.estimate_micro_cents)
        return left(self.turn.reserve.of(budget), used)


class Elsewhere(NamedTuple):
    """Figures of an account that are not in the stored facts."""

    spent_micro_cents: int = 0
    held_micro_cents: int = 0
    estimated_micro_cents: int = 0
    turns: int = 0
    granted_micro_cents: int = 0

    def plus(self, other: "Elsewhere") -> "Elsewhere":
        return Elsewhere._make(ours + theirs for ours, theirs in zip(self, other, strict=True))


@dataclass(slots=True, eq=False)
class Account:
    budget: Budget
    key: AccountKey
    opened_ms: int
    """The period's start, or a later reset of this account."""
    closes_ms: int | None
    own_grants_micro_cents: int = 0
    charged_micro_cents: int = 0
    charged_estimates_micro_cents: int = 0
    own_turns: int = 0
    busy: set[Session] = field(default_factory=set)
    """The sessions that have a running turn or an estimate."""
    elsewhere: Elsewhere = field(default_factory=Elsewhere)
    spender: Session | None = None
    """The last to be charged, until the team has heard of it."""

    def add(self, sums: Sums) -> None:
        self.charged_micro_cents += sums.spent_micro_cents
        self.charged_estimates_micro_cents += sums.estimated_micro_cents
        self.own_turns += sums.turns

    def only_here(self) -> Elsewhere:
        """What this process knows of the account and does not store."""
        running = sum(session.estimate_micro_cents for session in self.busy)
        if self.budget.per == "turn":
            return Elsewhere(max(0, running + self.charged_micro_cents), 0, running)
        return Elsewhere(running, sum(session.hold(self.budget) for session in self.busy), running)

    @property
    def turns(self) -> int:
        return self.own_turns + self.elsewhere.turns

    @property
    def granted_micro_cents(self) -> int:
        return self.own_grants_micro_cents + self.elsewhere.granted_micro_cents

    @property
    def spent_micro_cents(self) -> int:
        """The charges, and the estimates that sit beside them."""
        spent = self.charged_micro_cents + self.elsewhere.spent_micro_cents
        for session in self.busy:
            spent += session.estimate_micro_cents
        return max(0, spent)

    @property
    def estimated_micro_cents(self) -> int:
        estimated = self.charged_estimates_micro_cents + self.elsewhere.estimated_micro_cents
        estimated += sum(session.estimate_micro_cents for session in self.busy)
        return max(0, min(estimated, self.spent_micro_cents))

    @property
    def held_micro_cents(self) -> int:
        held = self.elsewhere.held_micro_cents
        for session in self.busy:
            held += session.hold(self.budget)
        return held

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
    """One budget's accounts in its current period."""

    def __init__(
        self,
        budget: Budget,
        rules: Rules,
        facts: Facts,
        now_ms: int,
        elsewhere: Callable[[Account], Elsewhere],
    ) -> None:
        self.budget, self._facts, self._now_ms = budget, facts, now_ms
        self._name, self._member, self._elsewhere = (
            rules.stored_name(budget),
            rules.member,
            elsewhere,
        )
        self.start_ms = 0
        self.end_ms: int | None = None
        if budget.period:
            self.start_ms, self.end_ms = bounds(budget.period, now_ms, rules.zone)
        reset_ms = facts.marks.get(AccountKey(self._name, ""), 0)
        self.start_ms = max(self.start_ms, facts.teams.get(self._name, TeamMark(0, reset_ms)).at_ms)
        self.accounts: dict[str, Account] = {}
        if budget.per in (None, "member"):
            self.account_of("", Who())
        if budget.per != "turn":
            self._add_rows(rules.currency)

    def account_of(self, session: str, who: Who) -> Account:
        is_members = self.budget.per == "member"
        return self.account(self._member if is_members else self.budget.scope(session, who))

    def account(self, scope: str) -> Account:
        if (account := self.accounts.get(scope)) is None:
            key = AccountKey(self._name, scope)
            opened_ms = max(self.start_ms, self._facts.marks.get(key, 0))
            granted = sum(
                grant.micro_cents
                for grant in self._facts.grants
                if grant.budget == key.budget
                and grant.scope in ("", scope)
                and grant.at_ms >= opened_ms
                and (grant.until_ms is None or grant.until_ms > self._now_ms)
            )
            account = Account(self.budget, key, opened_ms, self.end_ms, granted)
            if self.budget.is_shared:
                account.elsewhere = self._elsewhere(account)
            self.accounts[scope] = account
        return account

    def _add_rows(self, currency: str) -> None:
        @cache
        def covered(fields: tuple[str, str, str]) -> Who | None:
            who = Who(*fields)
            return who if self.budget.covers(who) else None

        retired = self._facts.retired if self.budget.is_shared else {}
        for key, sums in chain(self._facts.rows.items(), retired.items()):
            if key.start_ms >= self.start_ms and (who := covered(key[2:5])):
                if not key.session and self.budget.per == "session":
                    continue  # folded rows belong to no session
                account = self.account_of(key.session, who)
                if key.start_ms >= account.opened_ms:
                    account.add(counted(key, sums, currency))


def counted(key: RowKey, sums: Sums, currency: str) -> Sums:
    """Currencies are never added together."""
    return sums if key.currency in ("", currency) else Sums(turns=sums.turns)
