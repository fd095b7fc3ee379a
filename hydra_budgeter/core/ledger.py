"""The record of charges, and every decision that follows from it."""

from hydra_budgeter.core import alarms, wording
from hydra_budgeter.core.accounts import Account, Reserve, Session, Turn
from hydra_budgeter.core.counting import Reading, advance
from hydra_budgeter.core.decisions import Admit, CutOff, Effect, Notice, Refuse, Verdict
from hydra_budgeter.core.facts import (
    AccountKey,
    Facts,
    Grant,
    RowKey,
    Sums,
    TeamMark,
    Unpriced,
)
from hydra_budgeter.core.history import History, catch_up
from hydra_budgeter.core.journal import Journal
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.core.rules import Rules, Who
from hydra_budgeter.core.shared import Heard, TeamKey

_ADMIT = Admit()


def _last_to_reopen(accounts: list[Account]) -> Account | None:
    closed = [account for account in accounts if account.is_exhausted]
    return max(closed, key=lambda account: account.closes_ms or LAST_MS, default=None)


class Ledger(Journal):
    # What changes the rules or the facts from outside

    def apply(self, rules: Rules, now_ms: int) -> list[Effect]:
        self.rules = rules
        self._derive(now_ms)
        return self._all_cut_offs()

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
        return self._all_cut_offs()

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
                    effects += alarms.warn(self, account, spender, at_ms) if spender else []
                    effects += alarms.cut_offs(self, [account])
        return effects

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
        return alarms.cut(self, session, closed[0]) if closed else []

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
        return alarms.cut_offs(self, session.accounts)

    def end_turn(self, session: Session, now_ms: int) -> None:
        if (turn := session.turn) is None:
            return
        session.turn = None
        self._mark_busy(session)
        if self.rules.strict:
            cost = max(0, turn.charged_micro_cents + session.estimate_micro_cents)
            self._store(Facts(self.facts.epoch, recent={session.who.agent: (cost,)}))

    # Spend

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
        return effects + alarms.review(self, session, at_ms)

    def catch_up(self, session_id: str, who: Who, history: History, now_ms: int) -> list[Effect]:
        """Charge what a session's records hold beyond its tally, each at its own time."""
        at_ms = self.advance_to(now_ms)
        before = self.facts.tallies.get(session_id)
        tally, charges = catch_up(before, history, self.facts.horizon_ms)
        if tally == before or (before is None and not tally.total_micro_cents and not tally.at_ms):
            return []
        self.set_tally(session_id, tally._replace(at_ms=min(tally.at_ms, now_ms) or now_ms))
        cleared = [charge for charge in charges if charge.at_ms <= self.facts.since_ms]
        charges = [charge for charge in charges if charge.at_ms > self.facts.since_ms]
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
        return alarms.review(self, session, at_ms)

    def estimate(self, session: Session, micro_cents: int, now_ms: int) -> list[Effect]:
        """Change the estimate that sits beside a session's charges by this much."""
        at_ms = self.advance_to(now_ms)
        session.estimate_micro_cents = max(0, session.estimate_micro_cents + micro_cents)
        self._mark_busy(session)
        return alarms.review(self, session, at_ms)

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
        return alarms.review(self, session, at_ms)

    def note_unpriced(self, key: Unpriced, at_ms: int) -> None:
        if at_ms or self.facts.unpriced.get(key):
            self.facts.unpriced[key] = self.pending.unpriced[key] = at_ms

    def _all_cut_offs(self) -> list[Effect]:
        running = [session for session in self.sessions.values() if session.turn]
        return alarms.cut_offs(
            self, [account for session in running for account in session.accounts]
        )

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

    def _begin_turn(self, session: Session) -> Turn:
        # An earlier turn's estimate that still awaits its reading is not this turn's spend.
        session.turn = Turn(self.reserve_for(session), -session.estimate_micro_cents)
        self._mark_busy(session)
        return session.turn
