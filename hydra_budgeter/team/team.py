"""Keeps a ledger's shared accounts in step with the team's server."""

import asyncio
import json
import time
from collections.abc import Iterable
from typing import NamedTuple

from hydra_budgeter.core.accounts import Account, reserve_in
from hydra_budgeter.core.books import Book
from hydra_budgeter.core.identity import NO_SESSION, AccountKey, Who
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.periods import HOUR_MS
from hydra_budgeter.core.rows import Entry, Grant
from hydra_budgeter.core.team_rows import TeamClock
from hydra_budgeter.home import now_ms
from hydra_budgeter.team import hearing, leasing, wire
from hydra_budgeter.team.connection import SLOW_LEDGER, ServerError
from hydra_budgeter.team.courier import Batch, Courier
from hydra_budgeter.team.events import Events
from hydra_budgeter.team.filing import filing_terms
from hydra_budgeter.team.following import Following
from hydra_budgeter.team.keeper import Keeper
from hydra_budgeter.team.naming import offer_for, quoted
from hydra_budgeter.team.server import PATIENT_SECONDS, Server
from hydra_budgeter.team.survey import definition_of
from hydra_budgeter.version import __version__

GATE_SECONDS = 0.22
"""So that, with the decision that follows, a prompt waits under 250 ms."""
CATCH_UP_SECONDS = 5.0
_IDLE_ACCOUNTS = 5
"""A heartbeat asks after this many accounts that nothing here is using, each in its turn."""
_ACCOUNTS_AT_ONCE = 500
_SAVING_SECONDS = 0.2
"""No further save starts after this, as a heartbeat must go even if charges never pause."""


class Asked(NamedTuple):
    """An account in a request."""

    book: Book
    account: Account
    offer: wire.Offer


class Verdict(NamedTuple):
    """The server's word on a prompt."""

    fits: bool | None
    """None where it fits what the server has, and this home may have more."""
    is_outdated: bool
    """The question went by a policy or a clock that the answer has shown to be wrong."""


class Team:
    """Each method that asks the server raises ServerError if it can't."""

    def __init__(self, url: str, ledger: Ledger, keeper: Keeper, following: Following) -> None:
        self.server = Server(url, ledger.rules.team)
        self._ledger, self._keeper, self.following = ledger, keeper, following
        self.courier, self.leasing = Courier(ledger, keeper), leasing.Leasing(ledger)
        self.events = Events(ledger)
        self.has_answered = self.is_up_to_date = False
        self._beating = asyncio.Lock()
        self._next_idle = 0
        self._defined: object = None
        self._found_lacking: set[tuple[AccountKey, int]] = set()

    @property
    def books(self) -> list[Book]:
        place = f"{self._ledger.rules.team_place} in "
        return [book for book in self._ledger.books.values() if book.key.team.startswith(place)]

    def now_ms(self) -> int:
        """By the server's clock."""
        return now_ms() + self._ledger.facts.of_team(TeamClock, self._ledger.rules).ahead_ms

    async def ask(
        self, name: str, shared: list[Account], reserve: int | None, needs_hold: bool
    ) -> Verdict:
        """Whether a prompt fits all these accounts. If so, its lease is taken in the same step."""
        asked = [self._asked(self._ledger.books[each.budget.name], each) for each in shared]
        for _, account, offer in asked:
            offer.hold = reserve_in(account.budget, reserve) if needs_hold else 0
            self.leasing.note_asked(account.key, name)
        request = self._request([each.offer for each in asked])
        request.ask = wire.Ask(name, self._ledger.rules.strict and needs_hold)
        reply, has_new_clock = await self._send(request, GATE_SECONDS)
        is_whole = await self._hear(asked, request, reply)
        is_outdated = has_new_clock or self.following.is_behind(reply.policy_ms, self._ledger.rules)
        return Verdict(None if reply.fits and not is_whole else reply.fits, is_outdated)

    async def beat(self) -> None:
        """Deliver the next of what is new, renew this process's leases and end the rest."""
        async with self._beating:
            if not self.has_answered:
                # What is delivered depends on the server's clock and on the policy.
                await self._exchange([])
            await self._save_outbox()
            try:
                batch = await self.courier.pack(self.books)
                reply = await self._exchange(self._accounts_in_use(), batch)
            except BaseException:
                self.courier.give_up()
                self.is_up_to_date = False
                raise
            if batch is None:
                # The exchange has still renewed the leases, which stand for that spend meanwhile.
                self.is_up_to_date = False
                raise ServerError(SLOW_LEDGER)
            is_whole = all(map(self.courier.is_whole, self.books)) and self.courier.is_done
            self.is_up_to_date = is_whole and not reply.events

    async def _save_outbox(self) -> None:
        """Or another guard of this home would find a row on the server, and then once more."""
        deadline = time.monotonic() + _SAVING_SECONDS
        while time.monotonic() < deadline:
            rows = len(self._ledger.outbox or ())
            if rows:
                await self._keeper.try_to_save()
            await self._keeper.fresh()
            has_grown = len(self._ledger.outbox or ()) > rows
            if not (has_grown and self._keeper.has_neighbours):
                return

    async def catch_up(self, seconds: float = CATCH_UP_SECONDS) -> None:
        """Beat until nothing is left to deliver or to hear, or the time is up."""
        deadline = time.monotonic() + seconds
        await self.beat()
        while not self.is_up_to_date and time.monotonic() < deadline:
            await self.beat()

    async def ask_after(self, accounts: list[Account], order: str | None = None) -> None:
        """Hear how they stand, once the server has carried out any order in each."""
        for start in range(0, len(accounts), _ACCOUNTS_AT_ONCE):
            async with self._beating:
                await self._exchange(accounts[start : start + _ACCOUNTS_AT_ONCE], order=order)

    def accounts(self) -> list[Account]:
        for book in self.books:
            if not book.budget.scope.is_chosen_by_session:
                book.account_of(NO_SESSION, Who())
        return [account for book in self.books for account in book.accounts.values()]

    async def spend_by_member(self, book: Book) -> dict[str, int]:
        offer = offer_for(book, book.key, self._ledger.rules)
        return await self.server.spend_by_member(offer, self.now_ms())

    def _accounts_in_use(self) -> list[Account]:
        self.leasing.forget_sessions_at_rest()
        accounts, leased = self.accounts(), set(self.leasing.accounts)
        self.leasing.forget_ended([*leased - {account.key for account in accounts}])
        in_use, idle = list[Account](), list[Account]()
        for account in accounts:
            is_only_one = not account.budget.scope.is_chosen_by_session
            is_in_use = is_only_one or account.running_here or account.key in leased
            (in_use if is_in_use else idle).append(account)
        first = self._next_idle if self._next_idle < len(idle) else 0
        self._next_idle = first + _IDLE_ACCOUNTS
        return in_use + idle[first : self._next_idle]

    def _asked(self, book: Book, account: Account) -> Asked:
        offer = offer_for(book, account.key, self._ledger.rules)
        offer.leases = self.leasing.of(account) or None
        if account.team and not offer.rolling_ms:
            offer.revoked = account.team.revoked_micro_cents or None
        if outbox := self.courier.outbox():
            offer.pending = [(n, self._pending(book, account, rows)) for n, rows in outbox]
        return Asked(book, account, offer)

    def _pending(self, book: Book, account: Account, rows: Iterable[Entry | Grant]) -> wire.Figures:
        """What these undelivered rows add to the server's totals.

        Another guard of this home reads them in the ledger, and may deliver them first. So beside
        one, their money counts only through the ledger, or for a moment it would count twice.
        """
        figures = hearing.figures_in(book, account, rows)
        return figures._replace(spent=0) if self._keeper.has_neighbours else figures

    def _request(self, offers: list[wire.Offer]) -> wire.Request:
        ledger = self._ledger
        names = ledger.rules.member, ledger.installation, ledger.writer, self.courier.receipt.name
        return wire.Request(self.now_ms(), *names, leasing.LEASE_MS, offers)

    async def _exchange(
        self, accounts: Iterable[Account], batch: Batch | None = None, order: str | None = None
    ) -> wire.Reply:
        ledger, books = self._ledger, {book.key: book for book in self.books}
        if batch and any(
            filing_terms(book) != batch.terms.get(key.budget) for key, book in books.items()
        ):
            # A budget has changed while the batch was packed.
            self.courier.give_up()
            batch = None
        wanted = {each.key: each for each in accounts if each.key.whole_budget in books}
        for key in batch.freight.accounts if batch else ():
            if (book := books.get(key.whole_budget)) and key not in wanted:
                wanted[key] = book.account_named(key)
        asked = [self._asked(books[key.whole_budget], each) for key, each in wanted.items()]
        for _, account, offer in asked:
            offer.order = order
            if batch:
                batch.freight.add_to(offer, account.key)
        request = self._request([each.offer for each in asked])
        request.delivery = batch.delivery if batch else None
        defined = request.receipt, ledger.rules, now_ms() // HOUR_MS
        definitions = self._definitions() if defined != self._defined else []
        events = list(self.events.unsent)
        request.beat = wire.Beat(__version__, self.events.until_ms, events, definitions)
        reply, _ = await self._send(request, PATIENT_SECONDS)
        self._defined, self.has_answered = defined, True
        del self.events.unsent[: len(events)]
        if batch:
            self.courier.confirm(batch, reply)
        for _, account, offer in asked:
            self.leasing.note_beat(account.key, offer.leases or [])
        await self._hear(asked, request, reply)
        await self.following.keep_up(self.server, reply.policy_ms, ledger.rules)
        self.events.hear(reply.events)
        return reply

    def _definitions(self) -> list[tuple[str, str]]:
        rules = self._ledger.rules
        return [
            (quoted(budget.name.lower()), json.dumps([rules.member, definition_of(budget, rules)]))
            for budget in (book.budget for book in self.books)
        ]

    async def _send(self, request: wire.Request, seconds: float) -> tuple[wire.Reply, bool]:
        """Also says whether the reply has changed what is known of the server's clock."""
        sent_ms = now_ms()
        try:
            reply = await self.server.exchange(request, seconds)
        except BaseException:
            self.lose_touch()
            raise
        ahead_ms = reply.now_ms - now_ms(), reply.now_ms - sent_ms
        return reply, hearing.hear_clock(self._ledger, *ahead_ms, self.courier.highest_position)

    def lose_touch(self) -> None:
        for account in self.accounts():
            account.leases = None
        self.leasing.forget_ended(self.leasing.accounts)

    async def _hear(self, asked: list[Asked], request: wire.Request, reply: wire.Reply) -> bool:
        """True if the server had all that this home has in these accounts."""
        ledger, courier = self._ledger, self.courier
        for (book, account, _), heard in zip(asked, reply.accounts, strict=True):
            hearing.hear_reset(ledger, book, account, heard, reply.now_ms)
        # The server's totals may hold what another guard of this home has just written.
        if request.beat or self._keeper.has_neighbours or ledger.needs_answer(now_ms()):
            await self._keeper.fresh()
        ledger.advance(now_ms())
        # Otherwise the server has lost some deliveries, or a later reply has come first.
        is_current = (
            request.receipt == courier.receipt.name and reply.serial >= courier.receipt.serial
        )
        unsent = [row for serial, rows in courier.outbox() if serial > reply.serial for row in rows]
        may_lack_money = self._keeper.has_neighbours and bool(unsent or request.ask)
        are_whole = [
            self._hear_total(each, heard, unsent, is_current, may_lack_money)
            for each, heard in zip(asked, reply.accounts, strict=True)
        ]
        return all(are_whole)

    def _hear_total(
        self,
        asked: Asked,
        heard: wire.Heard,
        unsent: list[Entry | Grant],
        is_current: bool,
        may_lack_money: bool,
    ) -> bool:
        book = self._ledger.books.get(asked.book.budget.name)
        if book is None or not (book is asked.book or book.has_accounts_of(asked.book)):
            return False
        account = book.account_named(asked.account.key)
        total = hearing.total_from(book, account, heard, self._pending(book, account, unsent))
        is_whole = is_current and self.courier.is_whole(book)
        known = book.known_total(account.key)
        is_made_anew = known is None or known.made_ms != heard.made_ms
        if is_whole and is_made_anew and not may_lack_money and total.spent_micro_cents < 0:
            is_whole = not self._is_newly_lacking(account, asked.offer, heard)
        if (total := total.after(known, is_whole and not may_lack_money)) != known:
            self._ledger.post(total)
        account.leases = heard.leases
        return is_whole

    def _is_newly_lacking(self, account: Account, offer: wire.Offer, heard: wire.Heard) -> bool:
        """The account has less than this home's own part, so the server may have evicted it."""
        if offer.rolling_ms or (account.key, heard.made_ms) in self._found_lacking:
            return False
        self._found_lacking.add((account.key, heard.made_ms))
        self.courier.start_again(account.budget.name)
        return True
