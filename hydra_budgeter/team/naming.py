"""What budgets and accounts are called on the server. Stored data depends on these names."""

import hashlib
import json
from urllib.parse import quote

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.team.wire import AccountUpdate


def quoted(text: str) -> str:
    """Escapes a name so that it can stand between the colons of a key."""
    return quote(text, safe="", errors="backslashreplace")


def digest(value: object, length: int = 8) -> str:
    return hashlib.sha256(json.dumps(value, separators=(",", ":")).encode()).hexdigest()[:length]


def selectors_of(budget: Budget) -> str:
    # PROJECT is left out where it is not set, so that totals stored by 0.1.0 keep their digest.
    return digest([budget.agents, budget.models, budget.folders, *filter(None, [budget.projects])])


def update_for(accounts: BudgetAccounts, key: AccountKey, rules: Rules) -> AccountUpdate:
    """Names an account and its limits. One in another period or currency has another key."""
    budget, mark = accounts.budget, accounts.team_mark
    assert mark is not None
    period, closes_ms = accounts.team_period
    window = f"{quoted(period)}:{closes_ms}" if period else "ever"
    scope = rules.for_team(key.scope)
    if key.scope in budget.folders:
        scope = budget.folder_names[budget.folders.index(key.scope)]
    member_reset_ms = 0 if accounts.is_another_members(key) else mark.member_reset_ms
    return AccountUpdate(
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
    """The id of the event for a reached limit, as `announce_limit` in heartbeat.lua makes it."""
    update = update_for(accounts, account.key, rules)
    reset_ms = max(update.reset_ms, update.member_reset_ms or 0)
    occasion = account.occasion if update.rolling_ms else 0
    limit = update.soft if kind == "soft" else account.hard_micro_cents
    return f"{kind} {update.budget} {update.window} {update.scope} {reset_ms} {occasion} {limit}"
