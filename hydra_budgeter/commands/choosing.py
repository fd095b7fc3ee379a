"""Which budget and which account a command means."""

from collections.abc import Callable
from typing import NamedTuple

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.budgets.rules import TOTAL, Selection
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import NO_SESSION, AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.wording.limit_wording import named
from hydra_budgeter.core.wording.text import clipped

GUARD_RAIL = (
    "This looks like an agent, and the budget is its user's to lift: ask them. "
    "If you are the user, run it in another terminal, or add --force."
)


class Spender(NamedTuple):
    """The session that a command is about."""

    session: SessionKey = NO_SESSION
    labels: SpendLabels = SpendLabels()


FindSpender = Callable[[], Spender]
"""Finds the session only when it matters. It raises UserError if the session is unknown."""


def find_budget(ledger: Ledger, name: str) -> BudgetAccounts:
    for known, accounts in ledger.budgets.items():
        if known.lower() == name.lower():
            return accounts
    hint = f"There are: {', '.join(ledger.budgets)}."
    if ledger.rules.is_nameless(TOTAL):
        hint = "For your main budget, leave the name out."
    raise UserError(f'There is no budget "{clipped(name)}". {hint}')


def accounts_meant(
    accounts: BudgetAccounts, find_spender: FindSpender | None
) -> tuple[AccountKey, list[Account]]:
    """Gives all of a budget's accounts or, with a session, only that session's, and their key."""
    if find_spender and accounts.budget.scope.is_chosen_by_session:
        account = accounts.account_of(*find_spender())
        return account.key, [account]
    return accounts.key, list(accounts.by_key.values())


def budget_of_members(ledger: Ledger, name: str) -> BudgetAccounts:
    """For --member: the named budget, or the only one that has an account for each member."""
    budgets = [find_budget(ledger, name)] if name else ledger.budgets.values()
    fitting = [accounts for accounts in budgets if accounts.budget.scope.is_per_member]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        names = ", ".join(accounts.budget.name for accounts in fitting)
        raise UserError(f"Several budgets have an account for each member. Name one: {names}.")
    which = f'Budget "{clipped(name)}" has no' if name else "No budget has an"
    raise UserError(f"{which} account for each member (PER=member). Leave out --member.")


def account_to_raise(ledger: Ledger, name: str, find_spender: FindSpender | None) -> Account:
    """Gives the named or the only budget's account, or else the one that is refusing now."""
    name = name or (sole.name if (sole := ledger.rules.sole_budget) else "")
    budgets = [find_budget(ledger, name)] if name else list(ledger.budgets.values())
    if name and not budgets[0].budget.scope.is_chosen_by_session:
        return budgets[0].account_of(*Spender())
    if find_spender:
        spender = find_spender()
        if name:
            return budgets[0].account_of(*spender)
        accounts = ledger.accounts_of(*spender)
    else:
        accounts = [account for each in budgets for account in each.by_key.values()]
    raisable = [each.budget for each in budgets if each.budget.scope.is_stored]
    raisable = [budget for budget in raisable if name or not budget.is_ban]
    closed = [each for each in accounts if each.is_exhausted and each.budget in raisable]
    if len(closed) == 1:
        return closed[0]
    closed_names = dict.fromkeys(account.budget.name for account in closed)
    if name or len(closed_names) == 1:
        budget = budgets[0].budget if name else closed[0].budget
        whose = named(AccountKey(budget.name), ledger.rules)
        raise UserError(
            f"There is an account for each {budget.per} in {whose}. "
            "Say whose to raise with --session."
        )
    state = "Several budgets are refusing" if closed else "No budget is refusing now"
    names = closed_names or [budget.name for budget in raisable if budget.can_refuse]
    if not names and (bans := [each.budget.name for each in budgets if each.budget.is_ban]):
        state, names = "Only a ban is refusing", bans
    raise UserError(f"{state}. Name one with --budget: {', '.join(names or ledger.budgets)}.")


def other_accounts(ledger: Ledger, raised: Account, spender: Spender | None) -> list[Account]:
    """The further accounts that the prompts which a grant is meant for have to pass.

    Without a session, those are the ones that cover all that the raised budget does.
    """
    if spender:
        accounts = ledger.accounts_of(*spender)
    else:
        accounts = [
            each.account_of(*Spender())
            for each in ledger.budgets.values()
            if not each.budget.scope.is_chosen_by_session
            and each.budget.selection in (Selection(), raised.budget.selection)
        ]
    stored = (each for each in accounts if each.budget.scope.is_stored)
    return [each for each in stored if each.budget.name != raised.budget.name]
