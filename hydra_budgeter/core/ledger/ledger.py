"""One process's view of the ledger: the stored sums, plus the rows that it has yet to write."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from operator import add

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts, open_accounts
from hydra_budgeter.core.budgets.quotas import Quota, QuotaReport, quota_of
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.ledger import rows
from hydra_budgeter.core.ledger.facts import Facts
from hydra_budgeter.core.ledger.rows import Entry, Grant, Incident, Reset, Row, Running
from hydra_budgeter.core.ledger.settling import call_id_of
from hydra_budgeter.core.ledger.sync import Sums, SumsQuery, SyncRequest, SyncResult
from hydra_budgeter.core.ledger.team_rows import TeamClock, TeamMark, TeamTotal
from hydra_budgeter.core.metering.calls import ChargedCalls
from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.core.wording.messages import Message

_EVERYTHING = SumsQuery()
_CHANGES_OF_TERMS = (Reset, Grant, TeamMark, TeamClock, rows.Folded)
_SIGNED = ("soft", "hard", "grant", "reset")
"""In a shared budget, these incidents name the member."""


class Ledger:
    """It is kept up by turns of `request` and `take`, which its owner carries to the store.

    Entries are added to the open accounts as they come. Whatever changes a budget's terms makes
    the accounts stale, and the next answer opens new ones from the store's sums.
    """

    def __init__(self, rules: Rules, writer: str) -> None:
        """`writer` is unique to the process."""
        self.rules, self.writer, self.installation = rules, writer, ""
        self.origin = writer
        """This process's entries carry it. An origin is one member's, so it changes with MEMBER."""
        self.facts = Facts()
        self.calls = ChargedCalls()
        self.budgets: dict[str, BudgetAccounts] = {}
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
        self._turn_costs: Counter[SessionKey] = Counter()
        self._sees_all_sessions = False
        self._watched: set[SessionKey] = set()
        self._unloaded: set[SessionKey] = set()
        self._are_accounts_stale = True
        self._numbers = itertools.count(1)

    # Writing

    def new_id(self) -> str:
        return f"{self.writer}-{next(self._numbers)}"

    def post(self, row: Row) -> None:
        """Count a row now. It is written with the next request."""
        if isinstance(row, Entry):
            self.post_entries([row], is_of_run=True)
            return
        self.unwritten[rows.key_of(row)] = row
        self._apply(row)
        if self.outbox is not None and isinstance(row, Grant):
            self.outbox.append(row)

    def post_entries(self, entries: Sequence[Entry], is_of_run: bool) -> None:
        """As `post`. Spend that is caught up from before this process began is not of its run."""
        self.unwritten.update([((Entry, entry.id), entry) for entry in entries])
        if self.facts.recovered.until_ms:
            entries = [entry for entry in entries if not self._is_in_recovered_sum(entry)]
        self._add(entries)
        if self.outbox is not None:
            self.outbox += entries
        for entry in entries if is_of_run else ():
            if entry.currency == self.rules.currency:
                self.run_micro_cents += entry.micro_cents
            self.run_tokens = Tokens(*map(add, self.run_tokens, entry.tokens))
            for accounts in self.budgets.values():
                if accounts.budget.scope.ends_with_run:
                    accounts.add(entry)

    def note(
        self, kind: str, message: Message, now_ms: int, session: SessionKey, budget: str = ""
    ) -> Incident:
        accounts = self.budgets.get(budget)
        is_signed = accounts and accounts.budget.is_shared and kind in _SIGNED
        member = self.rules.member if is_signed else ""
        incident = Incident(self.new_id(), now_ms, kind, *message, *session, budget, member)
        self.post(incident)
        return incident

    def grant(self, account: Account, micro_cents: int, at_ms: int) -> Grant:
        """The account has it once the accounts have been opened anew."""
        terms = account.key, micro_cents, account.grant_ends_ms(at_ms)
        # However the clocks differ, it comes after the reset that it knows of.
        team_ms = max(at_ms + account.ahead_ms, account.team.last_reset_ms if account.team else 0)
        grant = Grant(self.new_id(), at_ms, self.facts.reset_number, *terms, team_ms=team_ms)
        self.post(grant)
        return grant

    def hear_quotas(self, agent: str, reports: Iterable[QuotaReport], now_ms: int) -> None:
        """Most reports only repeat the last, and make no row."""
        for report in reports:
            reset_number = self.facts.reset_number_at(report.at_ms or now_ms, now_ms)
            known = self.facts.quotas.get((agent, report.window))
            quota = quota_of(agent, report, reset_number, now_ms)
            if quota and quota.after(known) != known:
                self.post(quota.after(known))

    def set_running(self, session: SessionKey, running: Running | None) -> None:
        if (before := self.running.pop(session, None)) is not None:
            for account in self.accounts_of(session, before.labels):
                account.running_here.pop(session, None)
        if running is not None:
            self.running[session] = running
            for account in self.accounts_of(session, running.labels):
                account.running_here[session] = running

    def apply_rules(self, rules: Rules) -> None:
        if rules.member != self.rules.member:
            self.origin = self.new_id()
        if rules != self.rules:
            self.rules, self._are_accounts_stale = rules, True

    def advance(self, now_ms: int) -> None:
        """Let go of what has left a rolling window, and of a pause that has run out."""
        for accounts in self.budgets.values():
            accounts.advance(now_ms)
        for pause in [each for each in self.facts.pauses.values() if not each.holds_at(now_ms)]:
            self.post(pause._replace(is_over=True))

    # Reading

    @property
    def pause(self) -> rows.Pause | None:
        """The pause that is in force. Two commands that ran at once may each have begun one."""
        return max(self.facts.pauses.values(), key=lambda each: each.until_ms, default=None)

    def is_paused(self, budget: Budget) -> bool:
        return bool(self.facts.pauses) and budget.can_be_paused

    def accounts_of(self, session: SessionKey, labels: SpendLabels) -> list[Account]:
        return [
            accounts.account_of(session, labels)
            for accounts in self.budgets.values()
            if accounts.covers(labels)
        ]

    def turn_micro_cents(self, session: SessionKey) -> int:
        """The sum of the entries of a loaded session's `LastTurn`, whichever process made them."""
        return self._turn_costs[session]

    def places(self) -> Iterator[tuple[SessionKey, rows.QueuePosition]]:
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
        self._are_accounts_stale |= is_wanted != self._sees_all_sessions
        self._sees_all_sessions = is_wanted

    def forget(self, session: SessionKey) -> None:
        self._watched.discard(session)
        self._unloaded.discard(session)
        self.facts.counted.pop(session, None)
        self.facts.named.pop(session, None)
        self.facts.last_turns.pop(session, None)
        self.facts.stops.pop(session, None)
        self._turn_costs.pop(session, None)
        self.facts.log_progress.pop(session, None)
        for accounts in self.budgets.values():
            if accounts.budget.scope.is_per_session:
                key = accounts.key_of(session, SpendLabels())
                if not (self._sees_all_sessions and accounts.budget.scope.is_stored):
                    accounts.by_key.pop(key, None)
                if (warned := self.facts.warned.get(key)) and not warned.unseen:
                    del self.facts.warned[key]

    # Keeping up with the store

    def needs_answer(self, now_ms: int) -> bool:
        """Whether its accounts can't be trusted until a request has been answered."""
        return bool(self._unloaded) or self._needs_new_accounts(now_ms)

    def request(self, now_ms: int) -> SyncRequest:
        sums: set[SumsQuery] = set()
        turns_of = set(self._unloaded)
        if self._needs_new_accounts(now_ms):
            turns_of |= self.facts.last_turns.keys()
            # Before the first answer, no `TeamMark` is known, and so no shared budget's span.
            known = [each for each in self.rules.budgets if self.installation or not each.is_shared]
            budgets = self._new_accounts(known, now_ms)
            sums = {_EVERYTHING} | self._queries(budgets, self._watched | self._unloaded)
        elif self._unloaded:
            sums = self._queries(self._budgets_by_session(), self._unloaded)
        unwritten, running = list(self.unwritten.values()), list(self.running.values())
        return SyncRequest(unwritten, running, sums, set(self._unloaded), turns_of)

    def take(self, request: SyncRequest, result: SyncResult, now_ms: int) -> None:
        if result.is_start:
            self._start_from(result)
        else:
            self._follow(result.rows)
        if result.is_saved:
            saved = set(map(id, request.rows))
            for key in [key for key, row in self.unwritten.items() if id(row) in saved]:
                del self.unwritten[key]
        for row in result.unwritten:
            if rows.key_of(row) not in self.unwritten:
                self.unwritten[rows.key_of(row)] = row
                self._apply(row)
        self._are_accounts_stale |= result.has_repeats
        loaded = self._load_sessions(request.sessions, result)
        if self._needs_new_accounts(now_ms):
            self._open_accounts(result.sums, now_ms)
        elif loaded and not self._sees_all_sessions:
            unwritten = [each for each in self._unwritten_entries() if each.session_key in loaded]
            for accounts in self._budgets_by_session():
                self._fill(accounts, loaded, result.sums, unwritten)
        self._add_up_turns(request.turns_of, result.turn_sums)
        self._set_running_nearby(result.running)
        self.advance(now_ms)

    def _start_from(self, result: SyncResult) -> None:
        self.installation, self.facts, self._are_accounts_stale = result.installation, Facts(), True
        self._unloaded, self._watched = self._unloaded | self._watched, set()
        # This database may lack calls that the last one had, so their logs are read again.
        self.calls = ChargedCalls()
        for key, row in list(self.unwritten.items()):
            if isinstance(row, rows.READING_PROGRESS):
                del self.unwritten[key]
            elif isinstance(row, Entry) and row.is_from_log:
                self.calls.add(call_id_of(row), row.call_usage)
        for row in (*result.rows, *self.unwritten.values()):
            if not isinstance(row, (Entry, Incident)):
                self.facts.take(row)

    def _follow(self, followed: Iterable[Row]) -> None:
        for row in followed:
            key = rows.key_of(row)
            if key not in self.unwritten:
                self._apply(row)
            elif isinstance(row, (Reset, Grant)):
                # Another process has written the same row, and it is counted here already.
                del self.unwritten[key]
            elif isinstance(row, Entry) and isinstance(own := self.unwritten[key], Entry):
                # Another process has charged the same call. The store settles any more of it.
                self._are_accounts_stale = True
                if sum(own.tokens) <= sum(row.tokens):
                    del self.unwritten[key]

    def _apply(self, row: Row) -> None:
        if isinstance(row, Entry):
            self._add([row])
        elif not isinstance(row, Incident):
            session = rows.session_of(row)
            replaces_known = isinstance(row, rows.Warned) and row.account in self.facts.warned
            if isinstance(row, rows.LastTurn):
                known = self.facts.last_turns.get(row.session)
                if known is None or known.id != row.id:
                    self._turn_costs.pop(row.session, None)
            if session is None or session in self._watched or replaces_known:
                self.facts.take(row)
            self._are_accounts_stale |= isinstance(row, _CHANGES_OF_TERMS)
            if isinstance(row, TeamTotal):
                self._hear_team(row)
            elif isinstance(row, Quota):
                for accounts in self.budgets.values():
                    accounts.hear_quota(self.facts.quotas[row.agent, row.window])

    def _add(self, entries: Sequence[Entry]) -> None:
        self._add_to_total(entries)
        for entry in entries if self.facts.last_turns else ():
            self._add_to_turn(entry)
        for accounts in self.budgets.values():
            for entry in entries:
                self._add_to(accounts, entry)

    def _add_to_turn(self, entry: Entry) -> None:
        turn = self.facts.last_turns.get(entry.session_key)
        if turn and turn.is_opened_by(entry):
            self._turn_costs.pop(turn.session, None)
        elif turn and turn.includes(entry) and entry.currency == self.rules.currency:
            self._turn_costs[turn.session] += entry.micro_cents

    def _add_up_turns(self, sessions: set[SessionKey], stored_sums: list[Entry]) -> None:
        for session in sessions:
            self._turn_costs.pop(session, None)
        for entry in (*stored_sums, *self._unwritten_entries()) if sessions else ():
            if entry.session_key in sessions:
                self._add_to_turn(entry)

    def _add_to_total(self, entries: Iterable[Entry]) -> None:
        from_reset = self.facts.last_reset(rows.ALL_BUDGETS).reset_number
        for entry in entries:
            if entry.reset_number >= from_reset:
                self.since_reset[entry.currency or self.rules.currency] += entry.micro_cents

    def _add_to(self, accounts: BudgetAccounts, entry: Entry) -> None:
        scope = accounts.budget.scope
        if scope.is_stored and (not scope.is_per_session or self._sees(entry.session_key)):
            accounts.add(entry)

    def _sees(self, session: SessionKey) -> bool:
        return session in self._watched or (self._sees_all_sessions and bool(session.id))

    def _hear_team(self, total: TeamTotal) -> None:
        accounts = self.budgets.get(total.account.budget)
        if accounts and (account := accounts.by_key.get(total.account)):
            accounts.hear_team(account)

    def _load_sessions(self, asked: set[SessionKey], result: SyncResult) -> set[SessionKey]:
        loaded = asked & self._unloaded
        if loaded:
            self._unloaded -= loaded
            self._watched |= loaded
            for row in (*result.session_facts, *self.unwritten.values()):
                if not isinstance(row, (Entry, Incident)) and rows.session_of(row) in loaded:
                    self.facts.take(row)
        return loaded

    def _needs_new_accounts(self, now_ms: int) -> bool:
        if self._are_accounts_stale:
            return True
        return not all(accounts.period.holds(now_ms) for accounts in self.budgets.values())

    def _new_accounts(self, budgets: Sequence[Budget], now_ms: int) -> list[BudgetAccounts]:
        for budget in (each for each in budgets if each.is_shared):
            if joining := self.facts.mark_for_joining(budget, self.rules, now_ms):
                self.post(joining)
        return [open_accounts(budget, self.rules, self.facts, now_ms) for budget in budgets]

    def _budgets_by_session(self) -> Iterator[BudgetAccounts]:
        """Those whose accounts are loaded with their sessions."""
        for accounts in self.budgets.values():
            if accounts.budget.scope.is_stored and accounts.budget.scope.is_per_session:
                yield accounts

    def _queries(
        self, budgets: Iterable[BudgetAccounts], sessions: set[SessionKey]
    ) -> set[SumsQuery]:
        queries = set()
        for accounts in budgets:
            if (query := accounts.query) is None:
                continue
            if not accounts.budget.scope.is_per_session:
                queries.add(query)
            elif self._sees_all_sessions:
                queries.add(query._replace(columns=("owner", "session", *query.columns)))
            else:
                queries |= {query._replace(session=session) for session in sessions}
        return queries

    def _unwritten_entries(self) -> list[Entry]:
        entries = (row for row in self.unwritten.values() if isinstance(row, Entry))
        return [entry for entry in entries if not self._is_in_recovered_sum(entry)]

    def _is_in_recovered_sum(self, entry: Entry) -> bool:
        """Such a call is counted already. The store moves its cost from that sum to its entry."""
        return self.facts.recovered.holds(entry)

    def _open_accounts(self, sums: Sums, now_ms: int) -> None:
        """The accounts stay stale if the answer is to other questions than the present ones."""
        budgets = self._new_accounts(self.rules.budgets, now_ms)
        if not sums.keys() >= {_EVERYTHING} | self._queries(budgets, self._watched):
            self._are_accounts_stale = True
            return
        unwritten = self._unwritten_entries()
        self.since_reset.clear()
        self._add_to_total((*sums[_EVERYTHING], *unwritten))
        for accounts in budgets:
            self._fill(accounts, self._watched, sums, unwritten)
        # What a run has spent is known only to its account, which therefore stays.
        kept = [each for each in self.budgets.values() if each.budget.scope.ends_with_run]
        self.budgets = {accounts.budget.name: accounts for accounts in (*budgets, *kept)}
        self._are_accounts_stale, self.running_nearby = False, []
        for session, running in list(self.running.items()):
            self.set_running(session, running)

    def _fill(
        self, accounts: BudgetAccounts, sessions: set[SessionKey], sums: Sums, pending: list[Entry]
    ) -> None:
        """Give a budget's new accounts the stored sums, and the entries that are not yet stored."""
        stored = (entry for query in self._queries([accounts], sessions) for entry in sums[query])
        for entry in (*stored, *pending):
            self._add_to(accounts, entry)

    def _set_running_nearby(self, nearby: list[Running]) -> None:
        for accounts in self.budgets.values():
            if accounts.budget.scope.ends_with_run:
                continue
            for running in self.running_nearby:
                if account := accounts.by_key.get(accounts.key_of(running.session, running.labels)):
                    account.running_nearby.clear()
            for running in nearby:
                is_seen = not accounts.budget.scope.is_per_session or self._sees(running.session)
                if is_seen and accounts.covers(running.labels):
                    account = accounts.account_of(running.session, running.labels)
                    account.running_nearby.append(running)
        self.running_nearby = nearby
