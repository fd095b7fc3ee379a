"""How near its limit an account is, in the few words that a one-line display has room for."""

from collections.abc import Iterable

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.budgets.windows import quota_name
from hydra_budgeter.core.periods import duration
from hydra_budgeter.core.wording import amounts


def nearest(accounts: Iterable[Account]) -> Account:
    return max(accounts, key=lambda each: (each.is_exhausted, share(each), each.budget.has_limit))


def share(account: Account) -> float:
    pairs = (account.spent_micro_cents, _limit(account)), (account.turns, account.budget.turns)
    return max((used / cap if cap else 1 for used, cap in pairs if cap is not None), default=0)


def state(account: Account) -> str:
    return "hard" if account.is_exhausted else account.level


def fraction(account: Account, rules: Rules) -> str:
    """`$12.40/$20.00` or `3/5 turns`."""
    limit, spent = _limit(account), amounts.spent(account, rules)
    if account.is_out_of_turns or (limit is None and account.budget.turns is not None):
        return f"{account.turns}/{account.budget.turns} turns"
    return spent if limit is None else f"{spent}/{amounts.limit(limit, account, rules)}"


def span_of(budget: Budget) -> str:
    """The time whose spend it counts, such as `today`."""
    if budget.quota:
        return quota_name(budget.quota)
    if budget.rolling_ms:
        return f"last {duration(budget.rolling_ms)}"
    if budget.period:
        return "today" if budget.period == "day" else f"this {budget.period}"
    return "so far"


def _limit(account: Account) -> int | None:
    hard = account.hard_micro_cents
    return account.budget.soft_micro_cents if hard is None else hard
