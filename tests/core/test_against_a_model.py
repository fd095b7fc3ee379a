"""The ledger against a model that keeps every event and adds them up afresh each time."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cache
from itertools import count
from zoneinfo import ZoneInfo

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from hydra_budgeter.core.session import events
from tests.core.desk import Desk, cut, key, outcome, verdicts

CONF = """
PERIOD=month
HARD=40
STRICT=true
RESERVE=2
WAIT=100m
TIMEZONE=Europe/Amsterdam
[daily]
PERIOD=day
HARD=14
[night]
PERIOD=day
STARTS=02:30
HARD=12
[morning]
PERIOD=day
STARTS=06:00
HARD=13
[burst]
WINDOW=90m
HARD=5
[weekly]
PERIOD=week
STARTS=sunday
AGENT=a
TURNS=6
[billing]
PERIOD=month
STARTS=31
HARD=45
[each]
PER=agent
HARD=30
"""
DAYS = {"daily": 14, "night": 12, "morning": 13}
LIMITS = {"total": 40, **DAYS, "burst": 5, "billing": 45, "each": 30}
NAMES = [*LIMITS, "weekly"]
AGENTS = {"s0": "a", "s1": "a", "s2": "b", "s3": "b", "s4": "b"}
UNIT, MINUTE = 100_000_000, 60_000
WINDOW, WAIT = 90 * MINUTE, 100 * MINUTE
SESSIONS, BUDGETS = st.sampled_from(list(AGENTS)), st.sampled_from(NAMES)
BEFORE_THE_CLOCKS_CHANGE = ["2026-03-28T23:30", "2026-10-24T23:30", "2026-02-27T22:30"]


def sunday_before(day):
    return day - timedelta(day.isoweekday() % 7)


def night_of(ms):
    """From UTC. Where 02:30 is skipped it is 03:30, and where it comes twice, the first."""
    moment = datetime.fromtimestamp(ms // 1000, UTC)
    day = moment.date()
    spring, autumn = (sunday_before(date(day.year, month, 31)) for month in (3, 10))
    start = (0, 30) if spring < day <= autumn else (1, 30)
    return day if (moment.hour, moment.minute) >= start else day - timedelta(1)


@cache
def period_of(budget, ms):
    moment = datetime.fromtimestamp(ms // 1000, ZoneInfo("Europe/Amsterdam"))
    day = moment.date()
    return {
        "total": day.replace(day=1),
        "daily": day,
        "night": night_of(ms),
        "morning": day if moment.hour >= 6 else day - timedelta(1),
        "weekly": sunday_before(day),
        # A month's last day belongs with the next month.
        "billing": (day + timedelta(1)).replace(day=1),
    }.get(budget)


def days_of(ms):
    return [period_of(budget, ms) for budget in DAYS]


@dataclass
class Waiter:
    since: int
    wants: set


class LedgerAgainstModel(RuleBasedStateMachine):
    desk = None

    @initialize(now=st.sampled_from(BEFORE_THE_CLOCKS_CHANGE))
    def start(self, now):
        self.desk = Desk.in_new_home(CONF, now)
        self.log = []
        self.totals = dict.fromkeys(AGENTS, 0)
        self.running, self.waiting = {}, {}
        self.cut = set()

    @property
    def now(self):
        return self.desk.now

    def counts(self, kind, budget, ms, now):
        """Spend that is dated in the future counts now. A grant holds only in its own period."""
        if budget == "burst":
            return now - ms < WINDOW
        then, present = period_of(budget, ms), period_of(budget, now)
        return then == present or (kind != "grant" and then > present)

    def covered(self, session):
        return [budget for budget in NAMES if budget != "weekly" or AGENTS[session] == "a"]

    def account(self, budget, session):
        return budget, AGENTS[session] if budget == "each" else ""

    def shares(self, budget, one, other):
        is_same = self.account(budget, one) == self.account(budget, other)
        return budget in self.covered(other) and is_same

    def figure(self, kind, budget, session, now=None):
        total = 0
        for ms, what, labels, amount in self.log:
            if what == "reset" and labels == budget:
                total = 0
            elif what == kind and self.counts(kind, budget, ms, now or self.now):
                is_mine = (
                    labels == budget if kind == "grant" else self.shares(budget, session, labels)
                )
                total += amount if is_mine else 0
        return total

    def room(self, budget, session, now=None):
        if budget == "weekly":
            return 6 - self.figure("turn", budget, session)
        hard = LIMITS[budget] + self.figure("grant", budget, session, now)
        return hard - self.figure("spend", budget, session, now)

    def held(self, budget, session):
        turns = self.running.items() if budget in LIMITS else ()
        return sum(
            max(0, 2 - used) for labels, used in turns if self.shares(budget, session, labels)
        )

    def lacking(self, session):
        budgets = self.covered(session)
        return [each for each in budgets if self.held(each, session) >= self.room(each, session)]

    def reopens_by(self, budget, session, until):
        if budget == "burst":
            later = range(self.now, until + 1, MINUTE)
            return any(self.room(budget, session, moment) > 0 for moment in later)
        return period_of(budget, until) != period_of(budget, self.now)

    def judge(self, session, since):
        """What is to come of a prompt that has no earlier one in its way."""
        lacking, until = self.lacking(session), since + WAIT
        closed = [budget for budget in lacking if self.room(budget, session) <= 0]
        if not lacking:
            self.running[session] = 0
            self.log.append((self.now, "turn", session, 1))
        elif self.now < until and all(self.reopens_by(each, session, until) for each in closed):
            self.waiting[session] = Waiter(since, {self.account(b, session) for b in lacking})
            return "waits"
        self.waiting.pop(session, None)
        return "refused" if lacking else "admitted"

    @rule(session=SESSIONS)
    def prompt_that_cannot_wait(self, session):
        if session not in self.waiting:
            self.forget_turn(session)
            fits = self.judge(session, self.now - WAIT) == "admitted"
            assert self.desk.admits(session, agent=AGENTS[session]) == fits

    @rule(sessions=st.lists(SESSIONS, min_size=1, unique=True))
    def prompts(self, sessions):
        for session in (each for each in sessions if each not in self.waiting):
            self.forget_turn(session)
            own = {self.account(budget, session) for budget in self.covered(session)}
            wanted = {account for each in self.waiting.values() for account in each.wants} & own
            if wanted and not self.lacking(session):
                self.waiting[session], expected = Waiter(self.now, wanted), "waits"
            else:
                expected = self.judge(session, self.now)
            assert outcome(self.desk.send_patiently(session, agent=AGENTS[session])) == expected

    @precondition(lambda self: self.waiting)
    @rule()
    def review(self):
        line = list(self.waiting.items())
        judged = [(each, self.judge(each, min(waiter.since, self.now))) for each, waiter in line]
        assert verdicts(self.desk.review()) == [each for each in judged if each[1] != "waits"]

    @rule(session=SESSIONS)
    def cancel(self, session):
        expected = [(session, "withdrawn")] if self.waiting.pop(session, None) else []
        assert verdicts(self.desk.handle(events.Cancelled(key(session)))) == expected

    @rule(session=SESSIONS, amount=st.integers(1, 7))
    def charge(self, session, amount):
        self.totals[session] += amount
        self.log.append((self.now, "spend", session, amount))
        if session in self.running:
            self.running[session] += amount
        effects = self.desk.read(self.totals[session], session, agent=AGENTS[session])
        due = (
            {labels for labels in self.running if self.is_full(labels)}
            if self.is_full(session)
            else set()
        )
        assert sorted(cut(effects)) == sorted(due - self.cut)
        self.cut |= due

    def is_full(self, session):
        return any(self.room(budget, session) <= 0 for budget in LIMITS)

    def forget_turn(self, session):
        self.running.pop(session, None)
        self.cut.discard(session)

    @rule(session=SESSIONS)
    def end_turn(self, session):
        self.desk.end(session)
        self.forget_turn(session)

    @rule(budget=st.sampled_from(list(LIMITS)), amount=st.integers(1, 5))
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
        self.running, self.waiting, self.cut = {}, {}, set()

    @rule(minutes=st.sampled_from([1, 14, 30, 59, 60, 89, 90]))
    def let_time_pass(self, minutes):
        self.desk.now += minutes * MINUTE

    @rule()
    def cross_the_next_edge(self):
        """Look on both sides of the next minute at which something leaves or a day starts."""
        leaves = {ms + WINDOW for ms, *_ in self.log}
        later = count(self.now + MINUTE, MINUTE)
        edge = next(ms for ms in later if ms in leaves or days_of(ms) != days_of(self.now))
        for moment in edge - MINUTE, edge:
            self.desk.now = moment
            self.accounts_agree()

    @rule(minutes=st.sampled_from([600, 1440, 9000, 30_000, -1, -61, -1440, -9000]))
    def move_clock(self, minutes):
        self.desk.now += minutes * MINUTE

    def teardown(self):
        if self.desk:
            self.desk.kill()

    @invariant()
    def accounts_agree(self):
        for session in "s0", "s2":
            for budget in self.covered(session):
                account = self.desk.account(budget, session, agent=AGENTS[session])
                assert account.spent_micro_cents == self.figure("spend", budget, session) * UNIT
                assert account.granted_micro_cents == self.figure("grant", budget, session) * UNIT
                assert account.turns == self.figure("turn", budget, session)
                assert account.held_micro_cents == self.held(budget, session) * UNIT

    @invariant()
    def the_line_agrees(self):
        line = sorted(self.desk.ledger.places(), key=lambda pair: pair[1])
        assert [session.id for session, _ in line] == list(self.waiting)


TestLedger = LedgerAgainstModel.TestCase
TestLedger.settings = settings(max_examples=30, stateful_step_count=50)
