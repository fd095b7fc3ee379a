"""What one installation and the team's server tell each other about a shared account."""

from typing import NamedTuple

from hydra_budgeter.core.accounts import Account, Elsewhere
from hydra_budgeter.core.money import exact
from hydra_budgeter.core.rules import Budget, Rules


class TeamKey(NamedTuple):
    stored_name: str
    scope: str
    closes_ms: int
    period: str


class Offer(NamedTuple):
    account: Account
    epoch: int
    totals: tuple[int, int, int]
    """This installation's running totals: spent, turns and granted."""
    leases: list[tuple[str, int, int]]
    """Each running turn's name, hold and estimate. Two zeros end a lease."""
    ask: tuple[int, int, int, bool]
    """A new turn's hold, the hard limit and the turn limit (-1 for none), and STRICT."""
    terms: dict[str, str] | None = None


class Heard(NamedTuple):
    """The other installations' totals, and all leases but this process's."""

    epoch: int
    spent_micro_cents: int
    turns: int
    granted_micro_cents: int
    held_micro_cents: int = 0
    estimated_micro_cents: int = 0
    pending_turns: int = 0

    def settled(self) -> "Heard":
        """Without the leases, which are soon out of date."""
        return Heard(*self[:4])

    def after(self, earlier: "Heard | None") -> "Heard":
        """Totals only rise within an epoch, so lower ones are from a server being refilled."""
        if earlier is None or earlier.epoch < self.epoch:
            return self
        if earlier.epoch > self.epoch:
            return earlier
        return Heard._make((*map(max, self[:4], earlier[:4]), *self[4:]))

    def as_elsewhere(self) -> Elsewhere:
        estimated = self.estimated_micro_cents
        turns = self.turns + self.pending_turns
        spent = self.spent_micro_cents + estimated
        return Elsewhere(spent, self.held_micro_cents, estimated, turns, self.granted_micro_cents)


def team_key(account: Account) -> TeamKey:
    return TeamKey(
        account.key.budget, account.key.scope, account.closes_ms or 0, account.budget.period or ""
    )


def terms_of(budget: Budget, rules: Rules) -> dict[str, str]:
    """What members must agree on."""
    soft, hard = budget.soft_micro_cents, budget.hard_micro_cents
    return {
        "SOFT": "none" if soft is None else exact(soft),
        "HARD": "none" if hard is None else exact(hard),
        "TURNS": str(budget.turns).lower(),
        "PERIOD": budget.period or "none",
        "PER": budget.per or "none",
        "TIMEZONE": str(rules.zone).removeprefix("Etc/") if budget.period else "",
        "CURRENCY": rules.currency,
    }
