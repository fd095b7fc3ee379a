"""The rows that a reset or a grant posts, and what it says. The caller has them written."""

from collections import Counter
from typing import NamedTuple

from hydra_budgeter.commands.choosing import FindSpender, accounts_meant
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import ALL_BUDGETS, Grant, Reset
from hydra_budgeter.core.money import PERCENT, spell
from hydra_budgeter.core.wording.limit_wording import named
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.remedies import Audience, remedy
from hydra_budgeter.core.wording.text import counted, inert
from hydra_budgeter.home import now_ms
from hydra_budgeter.settings import values


class Done(NamedTuple):
    """What a command has done, and to which budget. One that changed nothing is not logged."""

    message: Message
    budget: str = ""
    has_changed: bool = True


def reset_all(ledger: Ledger, is_caught_up: bool) -> Done:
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
    grants = f" and {counted(count, 'grant')}" if count else ""
    shared = "Shared budgets are not cleared: reset them by name." if facts.team_marks else ""
    accounts = (each for budget in ledger.budgets.values() for each in budget.by_key.values())
    has_quota = any(quota.reset_number >= reset_number for quota in facts.quotas.values())
    has_changed = bool(+spent or count) or has_quota or any(each.own_turns for each in accounts)
    _post_reset(ledger, ALL_BUDGETS, is_caught_up)
    return Done(Message(f"Cleared {amounts} of spend{grants}.", shared), "", has_changed)


def reset_budget(
    ledger: Ledger,
    budget_accounts: BudgetAccounts,
    find_spender: FindSpender | None,
    is_caught_up: bool,
) -> Done:
    """Clears a budget or, with a session, only the account that the session spends from."""
    key, accounts = accounts_meant(budget_accounts, find_spender)
    budget, whose = budget_accounts.budget, named(key, ledger.rules)
    charged = sum(max(0, account.charged_micro_cents) for account in accounts)
    count = sum(each.turns for each in accounts)
    has_changed = bool(charged or count or budget_accounts.grants_in_force(key))
    _post_reset(ledger, key, is_caught_up)
    if budget.quota:
        text = f"Cleared the last reports from {whose}. Each agent's next call brings a new one."
    else:
        turns = f" and {counted(count, 'turn')}" if budget.turns else ""
        text = f"Cleared {spell(charged, ledger.rules.currency)}{turns} from {whose}."
    return Done(Message(text), budget.name, has_changed)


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


def grant(ledger: Ledger, account: Account, amount: str, command: str) -> Grant:
    budget, rules = account.budget, ledger.rules
    whose = named(account.key, rules)
    if account.hard_micro_cents is None:
        way_out = f" To clear its turns: {remedy(account, Audience(rules, command=command))}"
        raise UserError(
            f"There is no hard limit to raise in {whose}.{way_out * account.is_out_of_turns}"
        )
    if amount.rstrip().endswith(PERCENT) != bool(budget.quota):
        kind = "a share, such as 10%" if budget.quota else "an amount, such as 5"
        raise UserError(f"A grant for {whose} is {kind}.")
    if budget.quota and account.reopens_ms is None:
        raise UserError(f"No use of the quota is known for {whose}, so it has room.")
    return ledger.grant(account, grant_of(amount, budget.currency or rules.currency), now_ms())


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
    return f"Took back {spell(micro_cents, unit)} from {named(key, ledger.rules)}{outcome}."
