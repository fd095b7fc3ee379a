"""Which budget and which account a command means."""

from collections.abc import Callable
from typing import NamedTuple

from hydra_budgeter.core.accounts import Account
from hydra_budgeter.core.books import Book
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import NO_SESSION, AccountKey, SessionKey, Who
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.text import clipped

GUARD_RAIL = (
    "This looks like an agent, and the budget is its user's to lift: ask them. "
    "If you are the user, add --force."
)


class Spender(NamedTuple):
    """The session that a command is about."""

    session: SessionKey = NO_SESSION
    who: Who = Who()


FindSpender = Callable[[], Spender]
"""Called only where the session matters. Raises UserError for one that is unknown."""


def find_book(ledger: Ledger, name: str) -> Book:
    for known, book in ledger.books.items():
        if known.lower() == name.lower():
            return book
    raise UserError(f'There is no budget "{clipped(name)}". There are: {", ".join(ledger.books)}.')


def accounts_meant(
    book: Book, find_spender: FindSpender | None
) -> tuple[AccountKey, list[Account]]:
    """All of a budget's or, with a session, the one that it spends from. And their name."""
    if find_spender and book.budget.scope.is_chosen_by_session:
        account = book.account_of(*find_spender())
        return account.key, [account]
    return book.key, list(book.accounts.values())


def book_of_members(ledger: Ledger, name: str) -> Book:
    """For --member: the named budget, or the only one that has an account for each member."""
    books = [find_book(ledger, name)] if name else ledger.books.values()
    fitting = [book for book in books if book.budget.scope.is_per_member]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        names = ", ".join(book.budget.name for book in fitting)
        raise UserError(f"Several budgets have an account for each member. Name one: {names}.")
    which = f'Budget "{clipped(name)}" has no' if name else "No budget has an"
    raise UserError(f"{which} account for each member (PER=member). Leave out --member.")


def account_to_raise(ledger: Ledger, name: str, find_spender: FindSpender | None) -> Account:
    """The named budget's or, without a name, the one account that is refusing now."""
    books = [find_book(ledger, name)] if name else list(ledger.books.values())
    if name and not books[0].budget.scope.is_chosen_by_session:
        return books[0].account_of(*Spender())
    if find_spender:
        spender = find_spender()
        if name:
            return books[0].account_of(*spender)
        accounts = ledger.accounts_of(*spender)
    else:
        accounts = [account for book in books for account in book.accounts.values()]
    closed = [each for each in accounts if each.is_exhausted and each.budget.scope.is_stored]
    if len(closed) == 1:
        return closed[0]
    closed_names = dict.fromkeys(account.budget.name for account in closed)
    if name or len(closed_names) == 1:
        budget = books[0].budget if name else closed[0].budget
        raise UserError(
            f'Budget "{budget.name}" has an account for each {budget.per}. '
            "Say whose to raise with --session."
        )
    if not closed and len(books) == 1 and books[0].budget.per is None:
        return books[0].account_of(*Spender())
    state = "Several budgets are refusing" if closed else "No budget is refusing now"
    raise UserError(f"{state}. Name one with --budget: {', '.join(closed_names or ledger.books)}.")
