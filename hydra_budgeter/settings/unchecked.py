"""What can be had from the settings quickly, and whatever state they are in."""

from collections.abc import Iterator
from contextlib import suppress

from hydra_budgeter.core.budgets.rules import TOTAL, Budget, Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home
from hydra_budgeter.settings import values
from hydra_budgeter.settings.lines import Section, peek, read_conf


def currency(home: Home) -> str:
    with suppress(ValueError):
        return values.currency(peek(home, "CURRENCY"))
    return "USD"


def rules_without_limits(home: Home) -> Rules:
    """They count as the whole settings would, so that nothing is lost while those have an error."""
    rules = Rules(currency=currency(home))
    with suppress(ValueError):
        rules = rules._replace(unmetered=values.words(peek(home, "UNMETERED")))
    with suppress(ValueError):
        rules = rules._replace(rate_micro_cents=values.exchange_rate(peek(home, "RATE")))
    return rules


def local_budgets(home: Home) -> Rules:
    """Enough to reset one by its name. Shared ones are left out, lest wrong totals be published."""
    return Rules(tuple(each for each in _budgets(home) if not each.is_shared), currency(home))


def _budgets(home: Home) -> Iterator[Budget]:
    sections = [Section(None, 0, [])]
    with suppress(UserError):
        sections = read_conf(home).sections
    for name, _, entries in sections:
        texts = {entry.key: (entry.value or "").lower() for entry in entries}
        if not (name or "").lower().startswith("price:"):
            is_shared = values.BOOLEANS.get(texts.get("SHARED", ""), False)
            yield Budget(
                name or TOTAL, per=values.SCOPES.get(texts.get("PER", "")), is_shared=is_shared
            )
