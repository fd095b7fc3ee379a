"""What budgets and accounts are called on the server. The first release's names still hold."""

import hashlib
import json
from functools import lru_cache
from urllib.parse import quote

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.team.wire import Offer


@lru_cache(maxsize=4096)
def quoted(text: str) -> str:
    """Fit to stand between the colons of a key."""
    return quote(text, safe="", errors="backslashreplace")


def digest(value: object, length: int = 8) -> str:
    return hashlib.sha256(json.dumps(value, separators=(",", ":")).encode()).hexdigest()[:length]


@lru_cache(maxsize=1024)
def selectors_of(budget: Budget) -> str:
    # A budget without PROJECT keeps the digest that members on the first release give it.
    return digest([budget.agents, budget.models, budget.folders, *filter(None, [budget.projects])])


def offer_for(accounts: BudgetAccounts, key: AccountKey, rules: Rules) -> Offer:
    """Names an account and its limits. One in another period or currency has another key."""
    budget, mark = accounts.budget, accounts.team_mark
    assert mark is not None
    period, closes_ms = accounts.team_period
    window = f"{quoted(period)}:{closes_ms}" if period else "ever"
    scope = rules.for_team(key.scope)
    if key.scope in budget.folders:
        scope = budget.folder_names[budget.folders.index(key.scope)]
    member_reset_ms = 0 if accounts.is_another_members(key) else mark.member_reset_ms
    return Offer(
        quoted(budget.name.lower()),
        f"{budget.unit(rules.currency)}:{window}",
        quoted(scope),
        selectors_of(budget),
        mark.last_reset_ms,
        member_reset_ms if budget.scope.is_per_member else None,
        None if scope == key.scope else quoted(key.scope),
        closes_ms or None,
        budget.rolling_ms,
        budget.soft_micro_cents,
        budget.hard_micro_cents,
        budget.turns,
    )


def event_id(kind: str, accounts: BudgetAccounts, account: Account, rules: Rules) -> str:
    """For a limit that an account has reached, as `tell_of_limit` in heartbeat.lua makes it."""
    offer = offer_for(accounts, account.key, rules)
    reset_ms = max(offer.reset_ms, offer.member_reset_ms or 0)
    occasion = account.occasion if offer.rolling_ms else 0
    limit = offer.soft if kind == "soft" else account.hard_micro_cents
    return f"{kind} {offer.budget} {offer.window} {offer.scope} {reset_ms} {occasion} {limit}"
