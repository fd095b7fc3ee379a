"""The facts, the accounts derived from them, and the sessions that spend from those."""

from collections.abc import Callable

from hydra_budgeter.core.accounts import Account, Book, Elsewhere, Session, counted
from hydra_budgeter.core.counting import Tally
from hydra_budgeter.core.facts import (
    AccountKey,
    Facts,
    RowKey,
    Sums,
    TeamMark,
    Warned,
)
from hydra_budgeter.core.periods import LAST_MS, QUARTER_MS
from hydra_budgeter.core.rules import Budget, Rules, Who
from hydra_budgeter.core.shared import Heard, TeamKey, team_key


class Journal:
    """`facts` is what is stored plus `pending`, which this process has yet to write."""

    def __init__(
        self, rules: Rules, facts: Facts, now_ms: int, heard: dict[TeamKey, Heard] | None = None
    ) -> None:
        self.rules, self.facts, self.heard = rules, facts, heard or {}
        self.pending = Facts(facts.epoch)
        self.sessions: dict[str, Session] = {}
        self.books: dict[str, Book] = {}
        self.on_charge: Callable[[RowKey, Sums, int], None] | None = None
        self.is_in_touch = False
        """Whether the last exchange with the team's server went well."""
        self._period_ms = (0, 0)
        self._derive(now_ms)

    def take_pending(self) -> Facts:
        pending, self.pending = self.pending, Facts(self.facts.epoch)
        return pending

    def advance_to(self, now_ms: int) -> int:
        """Roll periods over. Returns the ledger's time, which a clock set back can't rewind."""
        now_ms = max(now_ms, self.facts.latest_ms)
        if not self._period_ms[0] <= now_ms < self._period_ms[1]:
            self._derive(now_ms)
        return now_ms

    def epoch_of(self, account: Account) -> int:
        return self.facts.teams[account.key.budget].epoch

    def tally(self, session_id: str) -> Tally:
        return self.facts.tallies.get(session_id) or Tally()

    def set_tally(self, session_id: str, tally: Tally) -> None:
        self.facts.tallies[session_id] = self.pending.tallies[session_id] = tally

    def set_warned(self, key: AccountKey, warned: Warned) -> None:
        self.facts.warned[key] = self.pending.warned[key] = warned

    def _store(self, changes: Facts) -> None:
        self.facts.merge(changes)
        self.pending.merge(changes)

    def _charge(self, session: Session, who: Who, sums: Sums, currency: str, at_ms: int) -> None:
        assert sums.spent_micro_cents >= 0
        start_ms = self.facts.row_start(at_ms)
        if not self.is_in_touch and any(account.budget.is_shared for account in session.accounts):
            # The team may have had a reset in this quarter-hour, which no row must span.
            start_ms = at_ms
        key = RowKey(start_ms, session.id, *who, currency or self.rules.currency)
        for facts in (self.facts, self.pending):
            facts.add_row(key, sums)
            facts.latest_ms = max(facts.latest_ms, at_ms)
        if self.on_charge and sums.spent_micro_cents:
            self.on_charge(key, sums, at_ms)
        sums = counted(key, sums, self.rules.currency)
        if session.turn:
            session.turn.charged_micro_cents += sums.spent_micro_cents
        for account in session.accounts if who == session.who else self._accounts(session.id, who):
            is_open = session.turn or account.budget.per != "turn"
            if is_open and key.start_ms >= account.opened_ms:
                account.add(sums)
                account.spender = session if account.budget.is_shared else None

    def _accounts(self, session_id: str, who: Who) -> list[Account]:
        return [
            book.account_of(session_id, who)
            for book in self.books.values()
            if book.budget.covers(who)
        ]

    def _elsewhere(self, account: Account) -> Elsewhere:
        heard = self.heard.get(team_key(account))
        return (
            heard.as_elsewhere() if heard and heard.epoch == self.epoch_of(account) else Elsewhere()
        )

    def _link(self, session: Session) -> None:
        for account in session.accounts:
            account.busy.discard(session)
        session.accounts = self._accounts(session.id, session.who)
        self._mark_busy(session)

    def _mark_busy(self, session: Session) -> None:
        # A session can close while its prompt waits at the gate, and must then hold nothing.
        is_live = self.sessions.get(session.id) is session
        turn = session.turn if is_live else None
        for account in session.accounts:
            if account.budget.per == "turn":
                accounts = self.books[account.budget.name].accounts
                if turn:
                    accounts[session.id] = account
                    account.charged_micro_cents = turn.charged_micro_cents
                else:
                    accounts.pop(session.id, None)
                    account.charged_micro_cents = account.charged_estimates_micro_cents = 0
                    account.busy.discard(session)
                    continue
            if turn or (is_live and session.estimate_micro_cents):
                account.busy.add(session)
            else:
                account.busy.discard(session)

    def _join_team(self, budget: Budget, now_ms: int) -> None:
        """As any new budget, a shared one starts with the charges since its last reset."""
        name, facts = self.rules.stored_name(budget), self.facts
        from_ms = facts.since_ms - facts.since_ms % QUARTER_MS
        from_ms = max(from_ms, facts.marks.get(AccountKey(budget.name, ""), 0))
        if any(known.rpartition("|")[0] == name.rpartition("|")[0] for known in facts.teams):
            from_ms = max(now_ms, facts.latest_ms + 1)  # earlier charges are the former MEMBER's
        self._store(Facts(facts.epoch, latest_ms=from_ms, teams={name: TeamMark(0, from_ms)}))

    def _derive(self, now_ms: int) -> None:
        now_ms = max(now_ms, self.facts.latest_ms)
        for budget in self.rules.budgets:
            if budget.is_shared and self.rules.stored_name(budget) not in self.facts.teams:
                self._join_team(budget, now_ms)
        self.heard = {key: each for key, each in self.heard.items() if (key[2] or LAST_MS) > now_ms}
        self.books = {
            budget.name: Book(budget, self.rules, self.facts, now_ms, self._elsewhere)
            for budget in self.rules.budgets
        }
        timed = [book for book in self.books.values() if book.end_ms is not None]
        self._period_ms = (
            max((book.start_ms for book in timed), default=0),
            min((book.end_ms or LAST_MS for book in timed), default=LAST_MS),
        )
        for session in self.sessions.values():
            self._link(session)
