"""A reset, a grant or a revocation in a shared budget. Each raises ServerError or UserError."""

from hydra_budgeter.commands import local
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.wording.limit_wording import named
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.team import wire
from hydra_budgeter.team.team import Team

_SHOWN_MEMBERS = 30


async def account_of_member(
    team: Team, ledger: Ledger, accounts: BudgetAccounts, member: str
) -> Account:
    """Fetches a member's account. A name that no machine has used is taken for a typing mistake."""
    name = accounts.budget.name
    known = {each.member for each in await team.server.members()}
    alike = [each for each in known if each.lower() == member.lower()]
    if member not in known and len(alike) != 1:
        names = ", ".join(map(clipped, sorted(known)[:_SHOWN_MEMBERS]))
        raise UserError(f'There is no member "{clipped(member)}". There are: {names}.')
    key = accounts.key._replace(scope=member if member in known else alike[0])
    await team.refresh([accounts.account_named(key)])
    return ledger.budgets[name].account_named(key)


async def reset_budget(team: Team, ledger: Ledger, accounts: BudgetAccounts) -> str:
    spent = sum((await team.spend_by_member(accounts)).values())
    any_account = next(iter(accounts.by_key.values()), accounts.account_named(accounts.key))
    await team.refresh([any_account], wire.RESET)
    amount = spell(spent, accounts.budget.unit(ledger.rules.currency))
    return f"Cleared {amount} from {named(accounts.key)}, for the whole team."


async def reset_member(team: Team, ledger: Ledger, account: Account) -> str:
    amount = spell(account.spent_micro_cents, account.budget.unit(ledger.rules.currency))
    await team.refresh([account], wire.RESET_MEMBER)
    return f"Cleared {amount} from {named(account.key)}."


async def revoke(
    team: Team,
    ledger: Ledger,
    budget_accounts: BudgetAccounts,
    key: AccountKey,
    accounts: list[Account],
) -> str:
    """Takes back the accounts' grants on the server. Gives no text if there were none."""
    raised = [account for account in accounts if account.granted_micro_cents]
    taken = sum(account.granted_micro_cents for account in raised)
    await team.refresh(raised, wire.REVOKE)
    return local.took_back(ledger, budget_accounts, key, taken)
