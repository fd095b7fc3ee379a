"""`reset` and `grant`, for the command line and for slash commands alike."""

import os
from collections import Counter
from contextlib import suppress

from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Account, Book
from hydra_budgeter.core.counting import Tally
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.facts import AccountKey
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.money import spell, spell_limit
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.core.rules import Who
from hydra_budgeter.core.text import clipped, inert
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings import values
from hydra_budgeter.store.events import Event
from hydra_budgeter.store.run_file import HYDRA, read_runs
from hydra_budgeter.store.state import StateFile

GUARD_RAIL = (
    "This looks like an agent, and the budget is its user's to lift: ask them. "
    "If you are the user, add --force."
)

_OWN_SCOPES = (None, "turn", "member")
"""Values of PER for which no session need be named."""


def reset_all(home: Home, currency: str) -> Event:
    cleared = StateFile(home).reset(_unwatched_tallies(home))
    spent: Counter[str] = Counter({currency: 0})
    for key, sums in cleared.rows.items():
        spent[key.currency or currency] += sums.spent_micro_cents
    amounts = " and ".join(spell(amount, inert(code)) for code, amount in spent.items())
    count = sum(grant.budget not in cleared.teams for grant in cleared.grants)
    grants = f" and {count} grant(s)" if count else ""
    shared = " Shared budgets are not cleared: reset them by name." if cleared.teams else ""
    return Event(now_ms(), "reset", f"Cleared {amounts} of spend{grants}.{shared}")


def _unwatched_tallies(home: Home) -> dict[str, Tally]:
    """With hydra running and no guard, a turn may have spent what no history row dates yet."""
    if not (home.path / "daemon.pid").exists() or HYDRA in read_runs(home):
        return {}
    from hydra_budgeter.records.meta import read_record, session_folders

    tallies = {}
    for path in session_folders(home.sessions):
        with suppress(OSError, ValueError):
            if os.stat(f"{path}/meta.json").st_mtime * 1000 > now_ms() - DAY_MS:
                record = read_record(path)
                if record.lifetime and not record.imported_from:
                    tallies[record.id] = Tally(*record.lifetime[:2], now_ms())
    return tallies


def reset_budget(ledger: Ledger, name: str, session: str = "") -> Event:
    """With a session, only the account that it spends from."""
    book = find_book(ledger, name)
    accounts = list(book.accounts.values())
    key = AccountKey(book.budget.name, "")
    if session and book.budget.per not in _OWN_SCOPES:
        accounts = [_account_of(ledger, book, session)]
        key = accounts[0].key
    spent = spell(sum(account.charged_micro_cents for account in accounts), ledger.rules.currency)
    turns = f" and {sum(each.turns for each in accounts)} turn(s)" if book.budget.turns else ""
    ledger.reset(key, now_ms())
    return Event(now_ms(), "reset", f"Cleared {spent}{turns} from {_named(key)}.", session, key[0])


def grant_of(amount: str, currency: str) -> int:
    try:
        micro_cents = values.amount(amount, currency)
    except ValueError as error:
        raise UserError(f"{error}.") from None
    if not micro_cents:
        raise UserError("A grant must be more than zero.")
    return micro_cents


def grant(ledger: Ledger, micro_cents: int, account: Account, session: str) -> Event:
    currency = ledger.rules.currency
    if account.hard_micro_cents is None:
        raise UserError(
            f'Budget "{account.key.name}" has no hard limit to raise. '
            f"To clear its turns: budgeter reset {account.key.name}"
        )
    hard = spell_limit(account.hard_micro_cents + micro_cents, currency)
    until = wording.moment(account.closes_ms, ledger.rules) if account.closes_ms else "it is reset"
    text = (
        f"Granted {spell_limit(micro_cents, currency)}: the hard limit of {_named(account.key)} "
        f"is {hard} until {until}. Spent so far: {wording.spent(account, ledger.rules)}."
    )
    ledger.grant(account.key, micro_cents, now_ms())
    return Event(now_ms(), "grant", text, session, account.key.name)


def find_book(ledger: Ledger, name: str) -> Book:
    ledger.advance_to(now_ms())
    for known, book in ledger.books.items():
        if known.lower() == name.lower():
            return book
    raise UserError(f'There is no budget "{clipped(name)}". There are: {", ".join(ledger.books)}.')


def _named(key: AccountKey) -> str:
    return f'budget "{key.name}"' + (f" for {inert(key.scope)}" if key.scope else "")


def _identify(ledger: Ledger, session: str) -> tuple[str, Who]:
    if live := ledger.sessions.get(session):
        return live.id, live.who
    ids = (session, f"hydra_session_{session}")
    if keys := [key for key in ledger.facts.rows if key.session in ids]:
        last = max(reversed(keys), key=lambda key: key.start_ms)
        return last.session, Who(last.agent, last.model, last.folder)
    if any(budget.hard_micro_cents == 0 for budget in ledger.rules.budgets):
        return session, Who()  # it was refused before it could spend
    raise UserError(f'Session "{clipped(session)}" has spent nothing. `budgeter status` lists ids.')


def _account_of(ledger: Ledger, book: Book, session: str) -> Account:
    if book.budget.per in _OWN_SCOPES:
        return book.account_of("", Who())
    return book.account_of(*_identify(ledger, session))


def to_raise(ledger: Ledger, name: str, session: str) -> Account:
    ledger.advance_to(now_ms())
    books = [find_book(ledger, name)] if name else list(ledger.books.values())
    if name and (session or books[0].budget.per in _OWN_SCOPES):
        return _account_of(ledger, books[0], session)
    if session:
        who = _identify(ledger, session)[1]
        accounts = [_account_of(ledger, book, session) for book in books if book.budget.covers(who)]
    else:
        accounts = [account for book in books for account in book.accounts.values()]
    closed = [each for each in accounts if each.is_exhausted and each.budget.per != "turn"]
    if len(closed) == 1:
        return closed[0]
    if name or len({account.key.name for account in closed}) == 1:
        budget = books[0].budget if name else closed[0].budget
        raise UserError(
            f'Budget "{budget.name}" has an account for each {budget.per}. '
            "Say whose to raise with --session."
        )
    if not closed and len(books) == 1 and books[0].budget.per is None:
        return books[0].account("")
    names = ", ".join(dict.fromkeys(account.key.name for account in closed) or ledger.books)
    state = "Several budgets are refusing" if closed else "No budget is refusing now"
    raise UserError(f"{state}. Name one with --budget: {names}.")
