"""The rows that a reset or a grant posts, and what it says. The caller has them written."""

from collections import Counter

from hydra_budgeter.commands.choosing import FindSpender, accounts_meant
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import ALL_BUDGETS, Reset
from hydra_budgeter.core.money import PERCENT, spell
from hydra_budgeter.core.wording import limit_wording
from hydra_budgeter.core.wording.limit_wording import named
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import now_ms
from hydra_budgeter.settings import values


def reset_all(ledger: Ledger, is_caught_up: bool) -> str:
    """`is_caught_up` says that hydra's records hold nothing that the ledger lacks."""
    facts = ledger.facts
    spent = Counter({ledger.rules.currency: 0})
    spent.update(ledger.since_reset)
    amounts = " and ".join(spell(max(0, amount), inert(code)) for code, amount in spent.items())
    reset_number = facts.last_reset(ALL_BUDGETS).reset_number
    count = sum(
        grant.reset_number >= reset_number and not grant.account.team
        for grant in facts.grants.values()
    )
    grants = f" and {count} grant(s)" if count else ""
    shared = " Shared budgets are not cleared: reset them by name." if facts.team_marks else ""
    _post_reset(ledger, ALL_BUDGETS, is_caught_up)
    return f"Cleared {amounts} of spend{grants}.{shared}"


def reset_budget(
    ledger: Ledger,
    budget_accounts: BudgetAccounts,
    find_spender: FindSpender | None,
    is_caught_up: bool,
) -> str:
    """Clears a budget or, with a session, only the account that the session spends from."""
    key, accounts = accounts_meant(budget_accounts, find_spender)
    charged = sum(max(0, account.charged_micro_cents) for account in accounts)
    count = sum(each.turns for each in accounts)
    turns = f" and {count} turn(s)" if budget_accounts.budget.turns else ""
    _post_reset(ledger, key, is_caught_up)
    if budget_accounts.budget.quota:
        return (
            f"Cleared the last reports from {named(key)}. Each agent's next call brings a new one."
        )
    return f"Cleared {spell(charged, ledger.rules.currency)}{turns} from {named(key)}."


def _post_reset(ledger: Ledger, key: AccountKey, is_caught_up: bool) -> None:
    at_ms = now_ms()
    # Spend from before the reset may still be found in hydra's records, unless they were just read.
    voids_until_ms = 0 if is_caught_up else at_ms
    ledger.post(Reset(ledger.new_id(), at_ms, ledger.facts.reset_number + 1, key, voids_until_ms))


def grant_of(amount: str, currency: str) -> int:
    try:
        if amount.rstrip().endswith(PERCENT):
            micro_cents = values.share(amount)
        else:
            micro_cents = values.amount(amount, currency)
    except ValueError as error:
        raise UserError(f"{error}.") from None
    if not micro_cents:
        raise UserError("A grant must be more than zero.")
    return micro_cents


def grant(ledger: Ledger, account: Account, amount: str) -> str:
    budget = account.budget
    if account.hard_micro_cents is None:
        raise UserError(
            f'Budget "{budget.name}" has no hard limit to raise. '
            f"To clear its turns: budgeter reset {budget.name}"
        )
    if amount.rstrip().endswith(PERCENT) != bool(budget.quota):
        kind = "a share, such as 10%" if budget.quota else "an amount, such as 5"
        raise UserError(f'A grant for budget "{budget.name}" is {kind}.')
    if budget.quota and account.reopens_ms is None:
        raise UserError(f"No use of the quota is known for {named(account.key)}, so it has room.")
    made = ledger.grant(
        account, grant_of(amount, budget.currency or ledger.rules.currency), now_ms()
    )
    return limit_wording.granted(account, made, ledger.rules)


def revoke(ledger: Ledger, accounts: BudgetAccounts, find_spender: FindSpender | None) -> str:
    """Takes back a budget's grants, or only a session's. Gives no text if there were none."""
    key = accounts_meant(accounts, find_spender)[0]
    grants = accounts.grants_in_force(key)
    for each in grants:
        ledger.post(each._replace(is_revoked=True))
    return took_back(ledger, accounts, key, sum(each.micro_cents for each in grants))


def took_back(ledger: Ledger, accounts: BudgetAccounts, key: AccountKey, micro_cents: int) -> str:
    if not micro_cents:
        return ""
    unit, hard = (accounts.budget.unit(ledger.rules.currency), accounts.budget.hard_micro_cents)
    outcome = "" if hard is None else f": its hard limit is {spell(hard, unit)} again"
    return f"Took back {spell(micro_cents, unit)} from {named(key)}{outcome}."
