"""How a team's policy and a machine's own settings go together."""

from collections.abc import Mapping

from hydra_budgeter.core.budgets.rules import TOTAL, Budget, OwnPrice, Rules
from hydra_budgeter.core.wording.budget_wording import title
from hydra_budgeter.settings.model import TopKeys
from hydra_budgeter.settings.policy import terms_of
from hydra_budgeter.settings.values import Share


def binds_all(policy: Rules) -> bool:
    """Whether it has a hard limit on every session."""
    return any(
        budget.hard_micro_cents is not None and not any(budget.selection)
        for budget in policy.budgets
    )


def budgets_under(policy: Rules, keys: TopKeys, own: list[Budget], currency: str) -> list[Budget]:
    """The policy's budgets replace those of the same names. `total` stays the first."""
    other_currency = "" if currency == policy.currency else policy.currency
    by_name = {budget.name.lower(): budget for budget in own}
    if binds_all(policy) and own[0].has_default_hard:
        # The defaults are for someone who has no other limit.
        by_name[TOTAL] = own[0]._replace(
            soft_micro_cents=_soft_amount(keys), hard_micro_cents=None, has_default_hard=False
        )
    for budget in policy.budgets:
        by_name[budget.name.lower()] = budget._replace(currency=other_currency)
    return list(by_name.values())


def currency_under(policy: Rules, keys: TopKeys, own: list[Budget], prices: list[OwnPrice]) -> str:
    """The policy's, unless that would change what one of this machine's own amounts means."""
    replaced = {budget.name.lower() for budget in policy.budgets}
    has_own_total = TOTAL not in replaced and (_soft_amount(keys) or keys.hard)
    has_own_section = any(budget.name.lower() not in replaced for budget in own[1:])
    is_chosen = "currency" in keys.model_fields_set
    keeps_own = is_chosen or has_own_total or has_own_section or prices
    return keys.currency if keeps_own else policy.currency


def _soft_amount(keys: TopKeys) -> int | None:
    """The top level's SOFT, if the user has given it as an amount."""
    return None if isinstance(keys.soft, Share) else keys.soft


def overruled(own: list[Budget], policy: Rules, wheres: Mapping[str, str]) -> list[str]:
    published = {budget.name.lower(): terms_of(budget, policy) for budget in policy.budgets}
    return [
        f"{wheres[budget.name]}: {title(budget.name)} has no effect, as the team's policy has "
        "other terms for it. Remove it, or run `budgeter team publish` to make it the team's."
        for budget in own
        if not budget.has_default_hard
        and (terms := terms_of(budget, policy))
        and published.get(budget.name.lower(), terms) != terms
    ]
