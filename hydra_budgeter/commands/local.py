"""The rows that a reset or a grant posts, and what it says. The caller has them written."""

from collections import Counter

from hydra_budgeter.commands.choosing import FindSpender, named
from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Account, Book
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.money import spell, spell_limit
from hydra_budgeter.core.rows import ALL_BUDGETS, Grant, Reset
from hydra_budgeter.core.text import inert
from hydra_budgeter.home import now_ms
from hydra_budgeter.settings import values


def reset_all(ledger: Ledger, is_caught_up: bool) -> str:
    """`is_caught_up` says that hydra's records hold nothing that the ledger lacks."""
    facts = ledger.facts
    spent = Counter({ledger.rules.currency: 0})
    spent.update(ledger.since_reset)
    amounts = " and ".join(spell(max(0, amount), inert(code)) for code, amount in spent.items())
    era = facts.last_reset(ALL_BUDGETS).era
    count = sum(grant.era >= era and not grant.account.team for grant in facts.grants)
    grants = f" and {count} grant(s)" if count else ""
    shared = " Shared budgets are not cleared: reset them by name." if facts.team_marks else ""
    _post_reset(ledger, ALL_BUDGETS, is_caught_up)
    return f"Cleared {amounts} of spend{grants}.{shared}"


def reset_budget(
    ledger: Ledger, book: Book, find_spender: FindSpender | None, is_caught_up: bool
) -> str:
    """With a session, only the account that it spends from."""
    accounts, key = list(book.accounts.values()), book.key
    if find_spender and book.budget.scope.is_chosen_by_session:
        accounts = [book.account_of(*find_spender())]
        key = accounts[0].key
    charged = sum(max(0, account.charged_micro_cents) for account in accounts)
    turns = f" and {sum(each.turns for each in accounts)} turn(s)" if book.budget.turns else ""
    _post_reset(ledger, key, is_caught_up)
    return f"Cleared {spell(charged, ledger.rules.currency)}{turns} from {named(key)}."


def _post_reset(ledger: Ledger, key: AccountKey, is_caught_up: bool) -> None:
    at_ms = now_ms()
    # Spend from before the reset may still be found in hydra's records, unless they were just read.
    voids_until_ms = 0 if is_caught_up else at_ms
    ledger.post(Reset(ledger.new_id(), at_ms, ledger.facts.era + 1, key, voids_until_ms))


def grant_of(amount: str, currency: str) -> int:
    try:
        micro_cents = values.amount(amount, currency)
    except ValueError as error:
        raise UserError(f"{error}.") from None
    if not micro_cents:
        raise UserError("A grant must be more than zero.")
    return micro_cents


def grant(ledger: Ledger, account: Account, micro_cents: int) -> str:
    rules, closes_ms = ledger.rules, account.span.closes_ms
    if account.hard_micro_cents is None:
        raise UserError(
            f'Budget "{account.budget.name}" has no hard limit to raise. '
            f"To clear its turns: budgeter reset {account.budget.name}"
        )
    ledger.post(
        Grant(ledger.new_id(), now_ms(), ledger.facts.era, account.key, micro_cents, closes_ms)
    )
    hard = spell_limit(account.hard_micro_cents + micro_cents, rules.currency)
    until = wording.moment(closes_ms, rules) if closes_ms else "it is reset"
    return (
        f"Granted {spell_limit(micro_cents, rules.currency)}: the hard limit of "
        f"{named(account.key)} is {hard} until {until}. "
        f"Spent so far: {wording.spent(account, rules)}."
    )
