"""Puts limits into words, for `setup` and `doctor`."""

from collections.abc import Iterable

from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import duration
from hydra_budgeter.core.wording.limit_wording import quota_name
from hydra_budgeter.core.wording.text import counted

_SCOPES = {"turn": "for one turn", "dir": "for each folder"}


def hard_limit(budget: Budget, rules: Rules) -> str:
    """Such as `$5.00 or 20 prompts a day for each project`."""
    amounts = []
    if budget.hard_micro_cents is not None:
        amounts.append(spell(budget.hard_micro_cents, budget.unit(rules.currency)))
    if budget.turns is not None:
        amounts.append(counted(budget.turns, "prompt"))
    parts = [" or ".join(amounts), _window(budget)]
    if budget.per:
        parts.append(_SCOPES.get(budget.per, f"for each {budget.per}"))
    elif budget.is_shared:
        parts.append("for the whole team")
    if budget.models:
        parts.append(f"({_models(budget.models)})")
    return " ".join(filter(None, parts))


def listed(phrases: Iterable[str]) -> str:
    """`a`, `a and b`, or `a, b, and c`."""
    *others, last = phrases
    if len(others) > 1:
        return f"{', '.join(others)}, and {last}"
    return " and ".join([*others, last])


def _window(budget: Budget) -> str:
    if budget.quota:
        return f"of the {quota_name(budget.quota)}"
    if budget.rolling_ms:
        return f"in any {duration(budget.rolling_ms)}"
    if budget.period:
        return "an hour" if budget.period == "hour" else f"a {budget.period}"
    return "" if budget.scope.is_per_session else "until a reset"


def _models(globs: tuple[str, ...]) -> str:
    chosen = ", ".join(glob for glob in globs if not glob.startswith("!"))
    excluded = ", ".join(glob[1:] for glob in globs if glob.startswith("!"))
    parts = [chosen and f"only on {chosen}", excluded and f"not on {excluded}"]
    return ", but ".join(filter(None, parts))
