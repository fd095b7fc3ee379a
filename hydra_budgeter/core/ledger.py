"""One process's view of the ledger: the stored sums, plus the rows that it has yet to write."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from operator import add

from hydra_budgeter.core.accounts import Account
from hydra_budgeter.core.books import Book, open_book
from hydra_budgeter.core.calls import ChargedCalls
from hydra_budgeter.core.exchange import News, Request, SumsQuery
from hydra_budgeter.core.facts import Facts
from hydra_budgeter.core.identity import SessionKey, Who
from hydra_budgeter.core.messages import Message
from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.core.quotas import Gauged, Quota, quota_of
from hydra_budgeter.core.rows import (
    ALL_BUDGETS,
    Entry,
    Folded,
    Grant,
    Incident,
    Place,
    Reset,
    Row,
    Running,
    Warned,
    key_of,
    session_of,
)
from hydra_budgeter.core.rules import Budget, Rules
from hydra_budgeter.core.team_rows import TeamClock, TeamMark, TeamTotal

_EVERYTHING = SumsQuery()
_SIGNED = ("soft", "hard", "grant", "reset")
"""In a shared budget, these incidents name the member."""


class Ledger:
    """It is kept up by turns of `request` and `take`, which its owner carries to the store.

    Entries are added to the open books as they come. Whatever changes the terms of a book makes
    the books stale, and the next answer opens new ones from the store's sums.
    """

    def __init__(self, rules: Rules, writer: str) -> None:
        """`writer` is unique to the process."""
        self.rules, self.writer, self.installation = rules, writer, ""
        self.origin = writer
        """This process's entries carry it. An origin is one member's, so it changes with MEMBER."""
        self.facts = Facts()
        self.calls = ChargedCalls()
        self.books: dict[str, Book] = {}
        self.since_reset: Counter[str] = Counter()
        """The spend in each currency since the last full reset."""
        self.run_micro_cents, self.run_tokens = 0, Tokens()
        """What this process has charged."""
        self.unwritten: dict[tuple[object, ...], Row] = {}
        self.outbox: list[Entry | Grant] | None = None
        """In a guard with a team: what it has posted and the server is not yet known to have."""
        self.running: dict[SessionKey, Running] = {}
        self.running_nearby: list[Running] = []
        """In this home's other processes."""
        self._sees_all_sessions = False
        self._watched: set[SessionKey] = set()
        self._unloaded: set[SessionKey] = set()
        self._are_books_stale = True
        self._numbers = itertools.count(1)

    # Writing

    def new_id(self) -> str:
        return f"{self.writer}-{next(self._numbers)}"

    def post(self, row: Row, is_of_run: bool = True) -> None:
        """Count a row now. It is written with the next request.

        Spend that is caught up from before this process began is not of its run.
        """
        self.unwritten[key_of(row)] = row
        self._apply(row)
        if self.outbox is not None and isinstance(row, (Entry, Grant)):
            self.outbox.append(row)
        if isinstance(row, Entry) and is_of_run:
            if row.currency == self.rules.currency:
                self.run_micro_cents += row.micro_cents
            self.run_tokens = Tokens(*map(add, self.run_tokens, row.tokens))
            for book in self.books.values():
                if book.budget.scope.ends_with_run:
                    book.add(row)

    def note(
        self, kind: str, message: Message, now_ms: int, session: SessionKey, budget: str = ""
    ) -> Incident:
        book = self.books.get(budget)
        member = self.rules.member if book and book.budget.is_shared and kind in _SIGNED else ""
        incident = Incident(self.new_id(), now_ms, kind, *message, *session, budget, member)
        self.post(incident)
        return incident

    def grant(self, account: Account, micro_cents: int, at_ms: int) -> Grant:
        """The account has it once the books have been opened anew."""
        terms = account.key, micro_cents, account.grant_ends_ms(at_ms)
        # However the clocks differ, it comes after the reset that it knows of.
        team_ms = max(at_ms + account.ahead_ms, account.team.last_reset_ms if account.team else 0)
        self.post(grant := Grant(self.new_id(), at_ms, self.facts.era, *terms, team_ms=team_ms))
        return grant

    def hear_quotas(self, agent: str, reports: Iterable[Gauged], now_ms: int) -> None:
        """Most reports only repeat the last, and make no row."""
        for report in reports:
            era = self.facts.era_of_missed(report.at_ms or now_ms, now_ms)
            known = self.facts.quotas.get((agent, report.window))
            if (quota := quota_of(agent, report, era, now_ms)) and quota.after(known) != known:
                self.post(quota.after(known))

    def set_running(self, session: SessionKey, running: Running | None) -> None:
        if (before := self.running.pop(session, None)) is not None:
            for account in self.accounts_of(session, before.who):
                account.running_here.pop(session, None)
        if running is not None:
            self.running[session] = running
            for account in self.accounts_of(session, running.who):
                account.running_here[session] = running

    def apply_rules(self, rules: Rules) -> None:
        if rules.member != self.rules.member:
            self.origin = self.new_id()
        if rules != self.rules:
            self.rules, self._are_books_stale = rules, True

    def advance(self, now_ms: int) -> None:
        """Let go of what has left a rolling window."""
        for book in self.books.values():
            book.advance(now_ms)

    # Reading

    def accounts_of(self, session: SessionKey, who: Who) -> list[Account]:
        return [book.account_of(session, who) for book in self.books.values() if book.covers(who)]

    def places(self) -> Iterator[tuple[SessionKey, Place]]:
        """Of the prompts that wait in any of this home's guards."""
        for running in (*self.running.values(), *self.running_nearby):
            for place in running.waiting:
                yield running.session, place

    def watch(self, session: SessionKey) -> None:
        """Have a session's tally and its own accounts loaded by the next answer."""
        if session not in self._watched:
            self._unloaded.add(session)

    def is_loaded(self, session: SessionKey) -> bool:
        return session in self._watched

    def see_all_sessions(self, is_wanted: bool) -> None:
        """Keep every session's own accounts, as a list of the fullest needs."""
        self._are_books_stale |= is_wanted != self._sees_all_sessions
        self._sees_all_sessions = is_wanted

    def forget(self, session: SessionKey) -> None:
        self._watched.discard(session)
        self._unloaded.discard(session)
        self.facts.counted.pop(session, None)
        self.facts.named.pop(session, None)
        self.facts.logs_read.pop(session, None)
        for book in self.books.values():
            if book.budget.scope.is_per_session:
                key = book.key_of(session, Who())
                if not (self._sees_all_sessions and book.budget.scope.is_stored):
                    book.accounts.pop(key, None)
                if (warned := self.facts.warned.get(key)) and not warned.unseen:
                    del self.facts.warned[key]

    # Keeping up with the store

    def needs_answer(self, now_ms: int) -> bool:
        """Whether its accounts can't be trusted until a request has been answered."""
        return bool(self._unloaded) or self._needs_new_books(now_ms)

    def request(self, now_ms: int) -> Request:
        sums: set[SumsQuery] = set()
        if self._needs_new_books(now_ms):
            # Before the first answer, no team's mark is known, and so no shared budget's span.
            books = self._new_books(now_ms) if self.installation else self._local_books(now_ms)
            sums = {_EVERYTHING} | self._queries(books, self._watched | self._unloaded)
        else:
            own_books = [each for each in self.books.values() if _is_stored_by_session(each.budget)]
            sums = self._queries(own_books, self._unloaded) if self._unloaded else set()
        rows, running = list(self.unwritten.values()), list(self.running.values())
        return Request(rows, running, sums, set(self._unloaded))

    def take(self, request: Request, news: News, now_ms: int) -> None:
        if news.is_start:
            self._start_from(news)
        else:
            self._follow(news.rows)
        if news.is_saved:
            for row in request.rows:
                if self.unwritten.get(key_of(row)) is row:
                    del self.unwritten[key_of(row)]
        for row in news.unwritten:
            if key_of(row) not in self.unwritten:
                self.unwritten[key_of(row)] = row
                self._apply(row)
        self._are_books_stale |= news.has_repeats
        loaded = self._load_sessions(request.sessions, news)
        if self._needs_new_books(now_ms):
            self._open_books(news.sums, now_ms)
        elif loaded:
            self._add_own_accounts(loaded, news.sums)
        self._set_running_nearby(news.running)
        self.advance(now_ms)

    def _start_from(self, news: News) -> None:
        self.installation, self.facts, self._are_books_stale = news.installation, Facts(), True
        self._unloaded, self._watched = self._unloaded | self._watched, set()
        for row in (*news.rows, *self.unwritten.values()):
            if not isinstance(row, (Entry, Incident)):
                self.facts.take(row)

    def _follow(self, rows: Iterable[Row]) -> None:
        for row in rows:
            key = key_of(row)
            if key not in self.unwritten:
                self._apply(row)
            elif isinstance(row, (Entry, Reset, Grant)):
                # Another process has written the same row, and it is counted here already.
                del self.unwritten[key]

    def _apply(self, row: Row) -> None:
        if isinstance(row, Entry):
            self._add(row)
        elif not isinstance(row, Incident):
            session = session_of(row)
            replaces_known = isinstance(row, Warned) and row.account in self.facts.warned
            if session is None or session in self._watched or replaces_known:
                self.facts.take(row)
            self._are_books_stale |= isinstance(row, (Reset, Grant, TeamMark, TeamClock, Folded))
            if isinstance(row, TeamTotal):
                self._hear_team(row)
            elif isinstance(row, Quota):
                for book in self.books.values():
                    book.hear_quota(self.facts.quotas[row.agent, row.window])

    def _add(self, entry: Entry) -> None:
        self._add_to_total(entry)
        for book in self.books.values():
            self._add_to(book, entry)

    def _add_to_total(self, entry: Entry) -> None:
        if entry.era >= self.facts.last_reset(ALL_BUDGETS).era:
            self.since_reset[entry.currency or self.rules.currency] += entry.micro_cents

    def _add_to(self, book: Book, entry: Entry) -> None:
        scope = book.budget.scope
        if scope.is_stored and (not scope.is_per_session or self._sees(entry.session_key)):
            book.add(entry)

    def _sees(self, session: SessionKey) -> bool:
        return session in self._watched or (self._sees_all_sessions and bool(session.id))

    def _hear_team(self, total: TeamTotal) -> None:
        book = self.books.get(total.account.budget)
        if book and (account := book.accounts.get(total.account)):
            book.hear_team(account)

    def _load_sessions(self, asked: set[SessionKey], news: News) -> set[SessionKey]:
        loaded = asked & self._unloaded
        if loaded:
            self._unloaded -= loaded
            self._watched |= loaded
            facts = [
                row for row in self.unwritten.values() if not isinstance(row, (Entry, Incident))
            ]
            for fact in (*news.session_facts, *facts):
                if session_of(fact) in loaded:
                    self.facts.take(fact)
        return loaded

    def _needs_new_books(self, now_ms: int) -> bool:
        if self._are_books_stale:
            return True
        return not all(book.period.holds(now_ms) for book in self.books.values())

    def _local_books(self, now_ms: int) -> list[Book]:
        local = [budget for budget in self.rules.budgets if not budget.is_shared]
        return [open_book(budget, self.rules, self.facts, now_ms) for budget in local]

    def _new_books(self, now_ms: int) -> list[Book]:
        for budget in self.rules.budgets:
            if budget.is_shared and (
                mark := self.facts.mark_for_joining(budget, self.rules, now_ms)
            ):
                self.post(mark)
        return [open_book(budget, self.rules, self.facts, now_ms) for budget in self.rules.budgets]

    def _queries(self, books: Iterable[Book], sessions: set[SessionKey]) -> set[SumsQuery]:
        queries = set()
        for book in books:
            if (query := book.query) is None:
                continue
            if not book.budget.scope.is_per_session:
                queries.add(query)
            elif self._sees_all_sessions:
                queries.add(query._replace(columns=("owner", "session", *query.columns)))
            else:
                queries |= {query._replace(session=session) for session in sessions}
        return queries

    def _unwritten_entries(self) -> list[Entry]:
        return [row for row in self.unwritten.values() if isinstance(row, Entry)]

    def _open_books(self, sums: dict[SumsQuery, list[Entry]], now_ms: int) -> None:
        """The books stay stale if the answer is to other questions than the present ones."""
        books = self._new_books(now_ms)
        if not sums.keys() >= {_EVERYTHING} | self._queries(books, self._watched):
            self._are_books_stale = True
            return
        unwritten = self._unwritten_entries()
        self.since_reset.clear()
        for entry in (*sums[_EVERYTHING], *unwritten):
            self._add_to_total(entry)
        for book in books:
            stored = (
                entry for query in self._queries([book], self._watched) for entry in sums[query]
            )
            for entry in (*stored, *unwritten):
                self._add_to(book, entry)
        # What a run has spent is known only to its book, which therefore stays.
        kept = {name: book for name, book in self.books.items() if book.budget.scope.ends_with_run}
        self.books = {book.budget.name: book for book in books} | kept
        self._are_books_stale, self.running_nearby = False, []
        for session, running in list(self.running.items()):
            self.set_running(session, running)

    def _add_own_accounts(
        self, loaded: set[SessionKey], sums: dict[SumsQuery, list[Entry]]
    ) -> None:
        if self._sees_all_sessions:
            return
        books = [book for book in self.books.values() if _is_stored_by_session(book.budget)]
        unwritten = [entry for entry in self._unwritten_entries() if entry.session_key in loaded]
        for book in books:
            stored = (entry for query in self._queries([book], loaded) for entry in sums[query])
            for entry in (*stored, *unwritten):
                book.add(entry)

    def _set_running_nearby(self, nearby: list[Running]) -> None:
        for book in self.books.values():
            if book.budget.scope.ends_with_run:
                continue
            for running in self.running_nearby:
                if account := book.accounts.get(book.key_of(running.session, running.who)):
                    account.running_nearby.clear()
            for running in nearby:
                is_seen = not book.budget.scope.is_per_session or self._sees(running.session)
                if is_seen and book.covers(running.who):
                    book.account_of(running.session, running.who).running_nearby.append(running)
        self.running_nearby = nearby


def _is_stored_by_session(budget: Budget) -> bool:
    return budget.scope.is_stored and budget.scope.is_per_session
