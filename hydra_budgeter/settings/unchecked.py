"""What can be had from the settings quickly, and whatever state they are in."""

from contextlib import suppress

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.rules import TOTAL, Budget, Rules
from hydra_budgeter.home import Home
from hydra_budgeter.settings import values
from hydra_budgeter.settings.lines import Section, peek, read_conf


def currency(home: Home) -> str:
    with suppress(ValueError):
        return values.currency(peek(home, "CURRENCY"))
    return "USD"


def rules_without_limits(home: Home) -> Rules:
    return Rules(currency=currency(home))


def local_budgets(home: Home) -> Rules:
    """Enough to reset one by its name. Shared ones are left out, lest wrong totals be published."""
    budgets = []
    sections = [Section(None, 0, [])]
    with suppress(UserError):
        sections = read_conf(home).sections
    for name, _, entries in sections:
        texts = {entry.key: (entry.value or "").lower() for entry in entries}
        is_price = (name or "").lower().startswith("price:")
        if not is_price and not values.BOOLEANS.get(texts.get("SHARED", "")):
            budgets.append(Budget(name or TOTAL, per=values.SCOPES.get(texts.get("PER", ""))))
    return Rules(tuple(budgets), currency(home))
