"""What can be had from the settings quickly, and whatever state they are in."""

from contextlib import suppress

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.rules import TOTAL, Budget, Rules
from hydra_budgeter.home import Home
from hydra_budgeter.settings import values
from hydra_budgeter.settings.lines import peek, read_conf


def currency(home: Home) -> str:
    with suppress(ValueError):
        return values.currency(peek(home, "CURRENCY"))
    return "USD"


def rules_without_limits(home: Home) -> Rules:
    return Rules(currency=currency(home))


def named_budgets(home: Home) -> Rules:
    """Enough to reset a budget by its name."""
    budgets = [Budget(TOTAL, is_shared=values.BOOLEANS.get(peek(home, "SHARED").lower(), False))]
    with suppress(UserError):
        for section in read_conf(home).sections[1:]:
            if (section.name or "").lower().startswith("price:"):
                continue
            texts = {entry.key: (entry.value or "").lower() for entry in section.entries}
            per = values.SCOPES.get(texts.get("PER", ""))
            is_shared = values.BOOLEANS.get(texts.get("SHARED", ""), False)
            budgets.append(Budget(section.name or "", per=per, is_shared=is_shared))
    return Rules(tuple(budgets), currency(home), team=peek(home, "TEAM") or "default")
