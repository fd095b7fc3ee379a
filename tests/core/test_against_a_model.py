"""The ledger against a model that keeps every event and adds them up afresh each time."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from tests.core.desk import Desk, cut

CONF = """
PERIOD=month
HARD=40
STRICT=true
RESERVE=2
TIMEZONE=Europe/Amsterdam
[daily]
PERIOD=day
HARD=9
[weekly]
PERIOD=week
AGENT=a
TURNS=6
[each]
PER=agent
HARD=30
"""
LIMITS = {"total": 40, "daily": 9, "weekly": None, "each": 30}
AGENTS = {"s0": "a", "s1": "a", "s2": "b"}
UNIT = 100_000_000
SESSIONS, BUDGETS = st.sampled_from(list(AGENTS)), st.sampled_from(list(LIMITS))


def period_of(budget, ms):
    day = datetime.fromtimestamp(ms // 1000, ZoneInfo("Europe/Amsterdam")).date()
    periods = {"total": day.replace(day=1), "daily": day, "weekly": day - timedelta(day.weekday())}
    return periods.get(budget)


class LedgerAgainstModel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.desk = Desk.in_new_home(CONF, "2026-03-27T22:30")
        self.log = []
        self.totals = dict.fromkeys(AGENTS, 0)
        self.running = {}
        self.cut = set()

    @property
    def now(self):
        return self.desk.now

    def counts(self, kind, budget, ms):
        """Spend that is dated in the future counts now. A grant holds only in its own period."""
        then, now = period_of(budget, ms), period_of(budget, self.now)
        return then == now or (kind != "grant" and then > now)

    def covered(self, session):
        return [budget for budget in LIMITS if budget != "weekly" or AGENTS[session] == "a"]

    def shares(self, budget, one, other):
        is_apart = budget == "each" and AGENTS[one] != AGENTS[other]
        return budget in self.covered(other) and not is_apart

    def figure(self, kind, budget, session):
        total = 0
        for ms, what, who, amount in self.log:
            if what == "reset" and who == budget:
                total = 0
            elif what == kind and self.counts(kind, budget, ms):
                is_mine = who == budget if kind == "grant" else self.shares(budget, session, who)
                total += amount if is_mine else 0
        return total

    def room(self, budget, session):
        hard = LIMITS[budget] + self.figure("grant", budget, session)
        return hard - self.figure("spend", budget, session)

    def held(self, budget, session):
        turns = self.running.items()
        return sum(max(0, 2 - used) for who, used in turns if self.shares(budget, session, who))

    @rule(session=SESSIONS)
    def prompt(self, session):
        self.forget_turn(session)
        fits = all(
            self.figure("turn", budget, session) < 6
            if budget == "weekly"
            else self.held(budget, session) < self.room(budget, session)
            for budget in self.covered(session)
        )
        assert self.desk.admits(session, agent=AGENTS[session]) == fits
        if fits:
            self.running[session] = 0
            self.log.append((self.now, "turn", session, 1))

    @rule(session=SESSIONS, amount=st.integers(1, 7))
    def charge(self, session, amount):
        self.totals[session] += amount
        self.log.append((self.now, "spend", session, amount))
        if session in self.running:
            self.running[session] += amount
        effects = self.desk.read(self.totals[session], session, agent=AGENTS[session])
        full = [b for b in self.covered(session) if LIMITS[b] and self.room(b, session) <= 0]
        due = {who for who in self.running if self.is_full(who)} if full else set()
        assert sorted(cut(effects)) == sorted(due - self.cut)
        self.cut |= due

    def is_full(self, session):
        return any(LIMITS[b] and self.room(b, session) <= 0 for b in self.covered(session))

    def forget_turn(self, session):
        self.running.pop(session, None)
        self.cut.discard(session)

    @rule(session=SESSIONS)
    def end_turn(self, session):
        self.desk.end(session)
        self.forget_turn(session)

    @rule(budget=st.sampled_from(["total", "daily", "each"]), amount=st.integers(1, 5))
    def grant(self, budget, amount):
        self.log.append((self.now, "grant", budget, amount))
        self.desk.grant(budget, amount)

    @rule(budget=BUDGETS)
    def reset(self, budget):
        self.log.append((self.now, "reset", budget, 0))
        self.desk.reset(budget)

    @rule()
    def reset_all(self):
        self.desk.reset()
        self.log = []

    @rule()
    def restart(self):
        self.desk.restart()
        self.running, self.cut = {}, set()

    @rule(minutes=st.sampled_from([1, 14, 61, 600, 1440, 9000, 30_000, -1, -61, -1440, -9000]))
    def move_clock(self, minutes):
        self.desk.now += minutes * 60_000

    def teardown(self):
        self.desk.kill()

    @invariant()
    def accounts_agree(self):
        for session, agent in AGENTS.items():
            for budget in self.covered(session):
                account = self.desk.account(budget, session, agent=agent)
                assert account.spent_micro_cents == self.figure("spend", budget, session) * UNIT
                assert account.granted_micro_cents == self.figure("grant", budget, session) * UNIT
                assert account.turns == self.figure("turn", budget, session)
                if LIMITS[budget]:
                    assert account.held_micro_cents == self.held(budget, session) * UNIT


TestLedger = LedgerAgainstModel.TestCase
TestLedger.settings = settings(max_examples=80, stateful_step_count=50)
