"""Puts limits into words, for `setup` and `doctor`."""

from collections.abc import Iterable

from hydra_budgeter.core.budgets.rules import Budget, Rules, Selection
from hydra_budgeter.core.wording import budget_wording
from hydra_budgeter.core.wording.text import joined


def hard_limit(budget: Budget, rules: Rules) -> str:
    """Such as `$5.00 a day on the model big-*`. The caller has dealt with its other selectors."""
    models = budget_wording.sessions(Selection(models=budget.models))
    return joined(budget_wording.allowance(budget, rules.currency), models)


def listed(phrases: Iterable[str]) -> str:
    """`a`, `a and b`, or `a, b, and c`."""
    *others, last = phrases
    if len(others) > 1:
        return f"{', '.join(others)}, and {last}"
    return " and ".join([*others, last])
