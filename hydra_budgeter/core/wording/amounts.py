"""An account's spend, holds and limits, spelled in its budget's unit."""

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.money import spell


def spent(account: Account, rules: Rules) -> str:
    tilde = "~" if account.estimated_micro_cents else ""
    unit = account.budget.unit(rules.currency)
    return tilde + spell(account.spent_micro_cents, unit)


def held(account: Account, rules: Rules) -> str:
    return spell(account.held_micro_cents, account.budget.unit(rules.currency))


def limit(micro_cents: int, account: Account, rules: Rules) -> str:
    """A limit or a grant, in the account's own unit."""
    return spell(micro_cents, account.budget.unit(rules.currency))
