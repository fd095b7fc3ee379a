"""What a budget allows, in words: `$50.00 a day in the project acme/api`."""

from hydra_budgeter.core.budgets.exclusions import excluded, included
from hydra_budgeter.core.budgets.rules import TOTAL, Budget, Selection
from hydra_budgeter.core.budgets.windows import quota_name
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import duration
from hydra_budgeter.core.wording.text import clipped, counted, joined

_PHRASES = (
    ("for the agent", "for every agent except"),
    ("on the model", "on every model except"),
    ("in the folder", "everywhere except the folder"),
    ("in the project", "everywhere except the project"),
)
"""For each part of a `Selection`: what comes before its words, and before exclusions alone."""
_SCOPES = {"turn": "for one turn", "dir": "for each folder"}


def title(name: str) -> str:
    """A budget as its file shows it. The keys above the first section have no name there."""
    return "the main budget" if name == TOTAL else f"[{name}]"


def allowance(budget: Budget, currency: str) -> str:
    """Its limits, window and scope. A budget that only warns is given by its SOFT."""
    amount = budget.hard_micro_cents if budget.can_refuse else budget.soft_micro_cents
    limits = [] if amount is None else [spell(amount, budget.unit(currency))]
    if budget.turns is not None:
        limits.append(counted(budget.turns, "prompt"))
    return joined(" or ".join(limits), _window(budget), _scope(budget))


def sessions(selection: Selection) -> str:
    """Such as `on the model *opus*, in the project acme/*`. Empty for all sessions."""
    parts = []
    for (only, all_but), words in zip(_PHRASES, selection, strict=True):
        wanted = clipped(" or ".join(included(words)), 200)
        unwanted = clipped(" and ".join(excluded(words)), 200)
        if wanted:
            parts.append(joined(only, wanted, unwanted and f"except {unwanted}"))
        elif unwanted:
            parts.append(f"{all_but} {unwanted}")
    return ", ".join(parts)


def _window(budget: Budget) -> str:
    if budget.quota:
        return f"of the {quota_name(budget.quota)}"
    if budget.rolling_ms:
        return f"in any {duration(budget.rolling_ms)}"
    if budget.period:
        return "an hour" if budget.period == "hour" else f"a {budget.period}"
    return "" if budget.scope.is_per_session else "until a reset"


def _scope(budget: Budget) -> str:
    if budget.per and not budget.quota:
        return _SCOPES.get(budget.per, f"for each {budget.per}")
    return "for the whole team" if budget.is_shared else ""
