"""Where a budget stands, for `status` and for metrics."""

import heapq
from typing import NamedTuple

from hydra_budgeter.core.budgets.accounts import Account, QuotaAccount
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.identity import NO_SESSION, SpendLabels
from hydra_budgeter.core.ledger.facts import Facts
from hydra_budgeter.core.periods import HOUR_MS, QUARTER_MS

SHOWN_ACCOUNTS = 5
FORECAST_AFTER = 1 / 4
"""The part of a period that a forecast needs behind it. Spend comes in bursts."""


class Standing(NamedTuple):
    """One budget at one moment."""

    account: Account
    """Its only account, or its fullest."""
    fullest: list[Account]
    """The fullest accounts of a budget with PER."""
    burn_micro_cents_per_hour: int | None = None
    limit_at_ms: int | None = None
    """When that rate reaches the hard limit, if it does so within the period."""
    forecast_micro_cents: int | None = None
    """What that rate comes to by the period's end. None while too little of it is behind."""
    since_ms: int = 0
    """That rate is the average since this time, when the period began or was last reset."""


def standing_of(accounts: BudgetAccounts, facts: Facts, now_ms: int) -> Standing:
    accounts.advance(now_ms)
    fullest = []
    if accounts.budget.per:
        used = (each for each in accounts.by_key.values() if _is_used(each))
        fullest = heapq.nlargest(SHOWN_ACCOUNTS, used, key=_fullness)
    account = fullest[0] if fullest else accounts.account_of(NO_SESSION, SpendLabels())
    opens_ms, closes_ms = account.span
    if closes_ms is None or accounts.query is None:
        return Standing(account, fullest)
    began_ms = max(opens_ms, facts.last_reset(account.key).at_ms)
    # A rate over the first minutes of a period would be noise.
    elapsed_ms = max(QUARTER_MS, now_ms - began_ms)
    spent, hard = account.spent_micro_cents, account.hard_micro_cents
    limit_at_ms = None
    if hard is not None and 0 < spent < hard:
        reached_ms = now_ms + (hard - spent) * elapsed_ms // spent
        limit_at_ms = reached_ms if reached_ms < closes_ms else None
    forecast = None
    if spent and now_ms - began_ms >= FORECAST_AFTER * (closes_ms - accounts.period.opens_ms):
        forecast = spent + spent * (closes_ms - now_ms) // elapsed_ms
    return Standing(
        account, fullest, spent * HOUR_MS // elapsed_ms, limit_at_ms, forecast, began_ms
    )


def _is_used(account: Account) -> bool:
    is_reported = isinstance(account, QuotaAccount) and account.is_reported
    return is_reported or bool(account.spent_micro_cents or account.turns)


def _fullness(account: Account) -> tuple[bool, int, int]:
    beyond_grants = account.spent_micro_cents - account.granted_micro_cents
    return account.is_exhausted, beyond_grants, account.turns
