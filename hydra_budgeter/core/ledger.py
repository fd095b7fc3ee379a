"""The record of charges, and every decision that follows from it."""

from collections.abc import Callable

from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Account, Book, Elsewhere, Reserve, Session, Turn, counted
from hydra_budgeter.core.counting import Reading, Tally, advance
from hydra_budgeter.core.decisions import Admit, CutOff, Effect, Notice, Refuse, Verdict, Warn
from hydra_budgeter.core.facts import (
    AccountKey,
    Facts,
    Grant,
    RowKey,
    Sums,
    TeamMark,
    Unpriced,
    Warned,
)
from hydra_budgeter.core.history import History, catch_up
from hydra_budgeter.core.limits import Fired, due
from hydra_budgeter.core.periods import QUARTER_MS
from hydra_budgeter.core.rules import Rules, Who
from hydra_budgeter.core.shared import Heard, TeamKey, team_key
from hydra_budgeter.core.text import inert

NEVER_MS = 2**62
_ADMIT = Admit()


def _last_to_reopen(accounts: list[Account]) -> Account | None:
    closed = [account for account in accounts if account.is_exhausted]
    return max(closed, key=lambda account: account.closes_ms or NEVER_MS, default=None)


class Ledger:
    """`facts` is what is stored plus `pending`, which this process has yet to write."""

    def __init__(
        self, rules: Rules, facts: Facts, now_ms: int, heard: dict[TeamKey, Heard] | None = None
    ) -> None:
        self.rules, self.facts, self.heard = rules, facts, heard or {}
        self.pending = Facts(facts.epoch)
        self.sessions: dict[str, Session] = {}
        self.books: dict[str, Book] = {}
        self.on_charge: Callable[[RowKey, Sums, int], None] | None = None
        self._period_ms = (0, 0)
        self._derive(now_ms)

    # What changes the rules or the facts from outside

    def apply(self, rules: Rules, now_ms: int) -> list[Effect]:
        self.rules = rules
        self._derive(now_ms)
        return self.cut_offs()

    def adopt(self, stored: Facts, now_ms: int) -> list[Effect]:
        """Go on from what another process, a reset or an edit left in the store."""
        for session in self.sessions:
            tally = self.facts.tallies.get(session)
            # Within an epoch, only this process has followed its live sessions' counters.
            if tally and (stored.epoch == self.facts.epoch or session not in stored.tallies):
                stored.tallies[session] = tally
        stored.merge(self.pending)
        pending, self.pending = self.pending, Facts(stored.epoch)
        self.pending.merge(pending)
        self.facts = stored
        self._derive(now_ms)
        return self.cut_offs()

    def take_pending(self) -> Facts:
        pending, self.pending = self.pending, Facts(self.facts.epoch)
        return pending

    def reset(self, key: AccountKey, now_ms: int) -> None:
        at_ms = max(now_ms, self.facts.latest_ms + 1)
        self._store(Facts(self.facts.epoch, latest_ms=at_ms, marks={key: at_ms}))
        self._derive(now_ms)

    def grant(self, key: AccountKey, micro_cents: int, now_ms: int) -> None:
        at_ms = self.advance_to(now_ms)
        grant = Grant(*key, at_ms, self.books[key.name].end_ms, micro_cents)
        self._store(Facts(self.facts.epoch, latest_ms=at_ms, grants=[grant]))
        self._derive(now_ms)

    def hear(self, news: dict[TeamKey, Heard], now_ms: int) -> list[Effect]:
        """Take in what the team's server says of shared accounts."""
        at_ms, effects = self.advance_to(now_ms), []
        for key, heard in news.items():
            self.heard[key] = heard.after(self.heard.get(key))
            mark = self.facts.teams.get(key.stored_name)
            if mark and heard.epoch > mark.epoch:
                # From the reset's own time, so that what was spent offline since then counts.
                from_ms = max(mark.at_ms, min(heard.epoch, max(now_ms, self.facts.latest_ms + 1)))
                marks = {key.stored_name: TeamMark(heard.epoch, from_ms)}
                self._store(Facts(self.facts.epoch, latest_ms=from_ms, teams=marks))
                self._derive(now_ms)
            book = self.books.get(AccountKey(*key[:2]).name)
            if book and (account := book.accounts.get(key.scope)) and book.budget.is_shared:
                account.elsewhere = self._elsewhere(account)
                spender, account.spender = account.spender, None
                if account.level != "ok":  # perhaps only by two machines' charges together
                    effects += self._warn(account, spender, at_ms) if spender else []
                    effects += self._cut_offs([account])
        return effects

    def epoch_of(self, account: Account) -> int:
        return self.facts.teams[account.key.budget].epoch

    def advance_to(self, now_ms: int) -> int:
        """Roll periods over. Returns the ledger's time, which a clock set back can't rewind."""
        now_ms = max(now_ms, self.facts.latest_ms)
        if not self._period_ms[0] <= now_ms < self._period_ms[1]:
            self._derive(now_ms)
        return now_ms

    # Sessions and turns

    def open(self, session_id: str, who: Who) -> Session:
        session = self.sessions[session_id] = Session(session_id, who)
        self._link(session)
        return session

    def describe(self, session: Session, who: Who, now_ms: int) -> list[Effect]:
        """Follow a change of agent, model or folder."""
        if who == session.who:
            return []
        self.advance_to(now_ms)
        known, tally = set(session.accounts), self.tally(session.id)
        if tally.prepaid_micro_cents and session.who.agent not in ("", who.agent):
            # The next agent's readings don't cover what was estimated for this one.
            self.set_tally(session.id, tally._replace(prepaid_micro_cents=0))
        session.who = who
        self._link(session)
        # Some agents name their model only once the turn runs: its budgets gate the turn then.
        closed = [each for each in session.accounts if each.is_exhausted and each not in known]
        return self._cut(session, closed[0]) if closed else []

    def close(self, session: Session, now_ms: int) -> None:
        self.end_turn(session, now_ms)
        session.estimate_micro_cents = 0
        self._mark_busy(session)
        self.sessions.pop(session.id, None)

    def exhausted(self, session: Session, now_ms: int) -> Account | None:
        """Of the accounts that refuse this session, the one that reopens last."""
        self.advance_to(now_ms)
        return _last_to_reopen(session.accounts)

    def reserve_for(self, session: Session) -> Reserve:
        reserve = self.rules.reserve_micro_cents if self.rules.strict else 0
        if reserve is None and (costs := self.facts.recent.get(session.who.agent)):
            reserve = sum(costs) // len(costs)
        return Reserve(reserve)

    def admit(
        self,
        session: Session,
        now_ms: int,
        joins_turn: bool = False,
        shared_fits: bool | None = None,
    ) -> Verdict:
        """Decide on a prompt, and start its turn if it is admitted.

        `shared_fits` is the team's server's word on the holds and turns of shared budgets.
        """
        if not joins_turn:
            self.end_turn(session, now_ms)  # a session has one turn at a time, so no hold can leak
        self.advance_to(now_ms)
        judged = session.accounts
        if shared_fits:
            judged = [each for each in judged if not each.budget.is_shared or each.level == "hard"]
        if account := _last_to_reopen(judged):
            return wording.refusal(account, self.rules, session)
        if shared_fits is False and (shared := [each for each in judged if each.budget.is_shared]):
            account = max(shared, key=lambda each: each.is_fully_held)
            return wording.refusal_for_holds(account, self.rules, session)
        if self.rules.strict and not session.turn:
            for account in judged:
                if account.is_fully_held:
                    return wording.refusal_for_holds(account, self.rules, session)
        if not session.turn:
            self._begin_turn(session)
        self._charge(session, session.who, Sums(turns=1), "", self.advance_to(now_ms))
        return _ADMIT

    def cut_started(self, session: Session, refusal: Refuse) -> list[Effect]:
        """For a turn that is running although its prompt would have been refused."""
        self._begin_turn(session).is_cut_off = True
        return [CutOff(session.id, f"Turn cut off. {refusal.shown}", refusal.account)]

    def resume_turn(self, session: Session, now_ms: int) -> list[Effect]:
        """Follow a turn that was already running when this process first saw its session."""
        self.advance_to(now_ms)
        self._begin_turn(session)
        return self._cut_offs(session.accounts)

    def end_turn(self, session: Session, now_ms: int) -> None:
        if (turn := session.turn) is None:
            return
        session.turn = None
        self._mark_busy(session)
        if self.rules.strict:
            cost = max(0, turn.charged_micro_cents + session.estimate_micro_cents)
            self._store(Facts(self.facts.epoch, recent={session.who.agent: (cost,)}))

    # Spend

    def tally(self, session_id: str) -> Tally:
        return self.facts.tallies.get(session_id) or Tally()

    def set_tally(self, session_id: str, tally: Tally) -> None:
        self.facts.tallies[session_id] = self.pending.tallies[session_id] = tally

    def observe(self, session: Session, reading: Reading, now_ms: int) -> list[Effect]:
        at_ms = self.advance_to(now_ms)
        before = self.tally(session.id)
        tally, spend = advance(before, reading, now_ms)
        if tally is before:
            return []
        self.set_tally(session.id, tally)
        if not spend:
            return []
        effects: list[Effect] = []
        if tally.currency not in ("", self.rules.currency, before.currency, *dict(before.aside)):
            effects.append(Notice(session.id, wording.other_currency(tally.currency, self.rules)))
        self._charge_reported(session, session.who, spend, tally.currency, at_ms)
        return effects + self._review(session, at_ms)

    def catch_up(self, session_id: str, who: Who, history: History, now_ms: int) -> list[Effect]:
        """Charge what a session's records hold beyond its tally, each at its own time."""
        at_ms = self.advance_to(now_ms)
        before = self.facts.tallies.get(session_id)
        tally, charges = catch_up(before, history, self.facts.horizon_ms)
        if tally == before or (before is None and not tally.total_micro_cents and not tally.at_ms):
            return []
        self.set_tally(session_id, tally._replace(at_ms=min(tally.at_ms, now_ms) or now_ms))
        cleared = [charge for charge in charges if charge.at_ms <= self.facts.since_ms]
        charges = [charge for charge in charges if charge not in cleared]
        if cleared and self.facts.teams:  # a local reset doesn't clear what the team is owed
            for spent_ms, micro_cents, currency, agent in cleared:
                key = RowKey(
                    self.facts.row_start(spent_ms), "", agent or who.agent, *who[1:], currency
                )
                self._store(Facts(self.facts.epoch, retired={key: Sums(micro_cents)}))
            self._derive(now_ms)
        if not charges:
            return []
        session = self.sessions.get(session_id)
        if session is None:
            session = Session(session_id, who)
            self._link(session)
        for charge in charges:
            spender = who._replace(agent=charge.agent or who.agent)
            spent_ms = min(charge.at_ms, at_ms)
            self._charge_reported(session, spender, charge.micro_cents, charge.currency, spent_ms)
        return self._review(session, at_ms)

    def estimate(self, session: Session, micro_cents: int, now_ms: int) -> list[Effect]:
        """Change the estimate that sits beside a session's charges by this much."""
        at_ms = self.advance_to(now_ms)
        session.estimate_micro_cents = max(0, session.estimate_micro_cents + micro_cents)
        self._mark_busy(session)
        return self._review(session, at_ms)

    def settle(self, session: Session, micro_cents: int, now_ms: int) -> list[Effect]:
        """Replace a session's estimate by a charge that no reading has confirmed."""
        at_ms = self.advance_to(now_ms)
        session.estimate_micro_cents = 0
        self._mark_busy(session)
        if not micro_cents:
            return []
        tally = self.tally(session.id)
        prepaid = tally.prepaid_micro_cents + micro_cents
        self.set_tally(session.id, tally._replace(at_ms=now_ms, prepaid_micro_cents=prepaid))
        sums = Sums(micro_cents, micro_cents)
        self._charge(session, session.who, sums, self.rules.currency, at_ms)
        return self._review(session, at_ms)

    def note_unpriced(self, key: Unpriced, at_ms: int) -> None:
        if at_ms or self.facts.unpriced.get(key):
            self.facts.unpriced[key] = self.pending.unpriced[key] = at_ms

    # Warnings and cut-off

    def last_turns(self, session: Session) -> list[Effect]:
        """Warnings for the budgets whose last turn this session has just been given."""
        return [
            Warn(session.id, "hard", wording.hard_warning(account, self.rules, session), account)
            for account in session.accounts
            if account.budget.turns is not None and account.turns == account.budget.turns
        ]

    def cut_offs(self) -> list[Effect]:
        running = [session for session in self.sessions.values() if session.turn]
        return self._cut_offs([account for session in running for account in session.accounts])

    def mark_unseen(self, warning: Warn) -> None:
        key = warning.account.key
        if warned := self.facts.warned.get(key):
            when = wording.moment(warned.at_ms, self.rules)
            text = f"{warning.text} ({when}, in {inert(warning.session)})"
            self._set_warned(key, warned._replace(unseen=text))

    def take_unseen(self) -> list[Warned]:
        """The warnings that nobody saw, unless a reset has answered them since."""
        unseen = []
        for key, warned in [item for item in self.facts.warned.items() if item[1].unseen]:
            self._set_warned(key, warned._replace(unseen=""))
            marks = (self.facts.marks.get(each, 0) for each in (key, AccountKey(key.budget, "")))
            if max(marks) <= warned.at_ms:
                unseen.append(warned)
        return unseen

    def _review(self, session: Session, at_ms: int) -> list[Effect]:
        effects: list[Effect] = []
        for account in session.accounts:
            if account.level != "ok":
                effects += self._warn(account, session, at_ms)
        return effects + self._cut_offs(session.accounts)

    def _warn(self, account: Account, session: Session, at_ms: int) -> list[Effect]:
        figures = (
            account.spent_micro_cents,
            account.budget.soft_micro_cents,
            account.hard_micro_cents,
        )
        if account.budget.per == "turn":
            if session.turn is None:
                return []
            name, fired = account.budget.name, session.turn.fired
            fired[name], levels = due(*figures, fired.get(name, Fired()))
        else:
            warned = self.facts.warned.get(account.key)
            is_current = warned is not None and warned.opened_ms == account.opened_ms
            now_fired, levels = due(*figures, warned.fired if warned and is_current else Fired())
            if levels:
                self._set_warned(account.key, Warned(account.opened_ms, now_fired, at_ms))
        if not levels:
            return []
        word = wording.hard_warning if levels[-1] == "hard" else wording.soft_warning
        return [Warn(session.id, levels[-1], word(account, self.rules, session), account)]

    def _cut_offs(self, accounts: list[Account]) -> list[Effect]:
        effects: list[Effect] = []
        for account in accounts:
            if (self.rules.strict or account.budget.per == "turn") and account.level == "hard":
                for session in sorted(account.busy, key=lambda each: each.id):
                    effects += self._cut(session, account)
        return effects

    def _cut(self, session: Session, account: Account) -> list[Effect]:
        if session.turn is None or session.turn.is_cut_off:
            return []
        session.turn.is_cut_off = True
        return [CutOff(session.id, wording.cut_off(account, self.rules, session), account)]

    # Book-keeping

    def _store(self, changes: Facts) -> None:
        self.facts.merge(changes)
        self.pending.merge(changes)

    def _set_warned(self, key: AccountKey, warned: Warned) -> None:
        self.facts.warned[key] = self.pending.warned[key] = warned

    def _charge_reported(
        self, session: Session, who: Who, spend: int, currency: str, at_ms: int
    ) -> None:
        """Reported spend replaces the estimate, and first pays off estimates already charged."""
        session.estimate_micro_cents = 0
        self._mark_busy(session)
        tally = self.tally(session.id)
        confirmed = min(spend, tally.prepaid_micro_cents)
        if confirmed and currency in ("", self.rules.currency):
            prepaid = tally.prepaid_micro_cents - confirmed
            self.set_tally(session.id, tally._replace(prepaid_micro_cents=prepaid))
            self._confirm(session.id, confirmed, at_ms)
            spend -= confirmed
        if spend:
            self._charge(session, who, Sums(spend), currency, at_ms)

    def _confirm(self, session_id: str, micro_cents: int, at_ms: int) -> None:
        changes = Facts(self.facts.epoch)
        for key, sums in self.facts.rows.items():
            if key.session == session_id and (part := min(micro_cents, sums.estimated_micro_cents)):
                changes.rows[key] = Sums(estimated_micro_cents=-part)
                micro_cents -= part
        self._store(changes)
        self._derive(at_ms)

    def _charge(self, session: Session, who: Who, sums: Sums, currency: str, at_ms: int) -> None:
        assert sums.spent_micro_cents >= 0
        key = RowKey(self.facts.row_start(at_ms), session.id, *who, currency or self.rules.currency)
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

    def _begin_turn(self, session: Session) -> Turn:
        # An earlier turn's estimate that still awaits its reading is not this turn's spend.
        session.turn = Turn(self.reserve_for(session), -session.estimate_micro_cents)
        self._mark_busy(session)
        return session.turn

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

    def _derive(self, now_ms: int) -> None:
        now_ms = max(now_ms, self.facts.latest_ms)
        for budget in self.rules.budgets:
            if (
                budget.is_shared
                and (name := self.rules.stored_name(budget)) not in self.facts.teams
            ):
                # As any new budget, it starts with the charges since the last reset.
                from_ms = self.facts.since_ms - self.facts.since_ms % QUARTER_MS
                self._store(Facts(self.facts.epoch, teams={name: TeamMark(0, from_ms)}))
        self.heard = {
            key: each for key, each in self.heard.items() if (key[2] or NEVER_MS) > now_ms
        }
        self.books = {
            budget.name: Book(budget, self.rules, self.facts, now_ms, self._elsewhere)
            for budget in self.rules.budgets
        }
        timed = [book for book in self.books.values() if book.end_ms is not None]
        self._period_ms = (
            max((book.start_ms for book in timed), default=0),
            min((book.end_ms or NEVER_MS for book in timed), default=NEVER_MS),
        )
        for session in self.sessions.values():
            self._link(session)
