"""What stands in the way of a session that was stopped."""

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Stop


def closed_accounts(ledger: Ledger, stop: Stop, labels: SpendLabels) -> list[Account]:
    """The accounts that still keep the session from going on.

    The one that stopped it need not be the session's own, but that of a subagent's model.
    """
    accounts = ledger.accounts_of(stop.session, labels)
    if of_budget := ledger.budgets.get(stop.account.budget):
        accounts += filter(None, [of_budget.by_key.get(stop.account)])
    return [
        each
        for each in dict.fromkeys(accounts)
        if each.is_exhausted and each.budget.scope.is_stored and not ledger.is_paused(each.budget)
    ]
