"""Several guards over one real store, against a model that keeps a plain list of charges."""

import json
import random
from dataclasses import dataclass

import pytest

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.history import History, Recorded
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.core.session import events
from tests.core.desk import Desk, key
from tests.store.homes import sql
from tests.support import usd

CONF = """
STRICT=true
RESERVE=2
HARD=90
[day]
PERIOD=day
HARD=40
[each]
PER=session
HARD=30
"""
LIMITS = {"total": 90, "day": 40, "each": 30}
GUARDS, STEPS = 3, 250
SESSIONS = {f"s{number}": number % GUARDS for number in range(6)}


@dataclass
class Charge:
    session: str
    amount: int
    at_ms: int
    budgets: set


class World:
    """The guards, their agents' records, and the model."""

    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.guards = [Desk(CONF) for _ in range(GUARDS)]
        self.now = self.guards[0].now
        self.records = {name: [] for name in SESSIONS}
        self.charges, self.used_in_turn = [], {}

    def spent(self, budget, session):
        return sum(
            charge.amount
            for charge in self.charges
            if budget in charge.budgets
            and (budget != "each" or charge.session == session)
            and (budget != "day" or charge.at_ms // DAY_MS >= self.now // DAY_MS)
        )

    def held(self, budget, session):
        turns = self.used_in_turn.items()
        return sum(max(0, 2 - used) for name, used in turns if budget != "each" or name == session)

    def flush_all(self):
        for guard in self.guards:
            guard.flush()

    def prompt(self, session, guard):
        self.cancel(session, guard)
        self.flush_all()
        fits = all(self.spent(b, session) + self.held(b, session) < LIMITS[b] for b in LIMITS)
        assert guard.admits(session) == fits
        if fits:
            self.used_in_turn[session] = 0

    def spend(self, session):
        amount, rows = self.chance.randint(1, 4), self.records[session]
        total = usd(amount) + (rows[-1].reading.total_micro_cents if rows else 0)
        rows.append(Recorded(self.now, Reading(total)))
        self.charges.append(Charge(session, amount, self.now, {*LIMITS, "the file"}))
        return amount

    def reading(self, session, guard):
        amount = self.spend(session)
        if session in self.used_in_turn:
            self.used_in_turn[session] += amount
        self.repeat(session, guard)

    def repeat(self, session, guard):
        if rows := self.records[session]:
            guard.read(rows[-1].reading.total_micro_cents // usd(1), session)

    def cancel(self, session, guard):
        guard.end(session, is_cancelled=True)
        self.used_in_turn.pop(session, None)

    def close(self, session, guard):
        guard.handle(events.Closed(key(session)))
        self.used_in_turn.pop(session, None)

    def flush(self, session, guard):
        guard.flush()

    def reset(self, session, guard):
        """Other guards may have unwritten charges, which this reset clears all the same."""
        budget = self.chance.choice([None, "by removal", *LIMITS])
        if budget == "by removal":
            if not guard.home.state.exists():
                return
            guard.home.state.unlink()
            guard.flush()
        else:
            guard.reset(budget)
        # Charges that were never written can't be told from later ones once their guard is killed.
        self.flush_all()
        for charge in self.charges:
            charge.budgets -= {budget} if budget in LIMITS else {*LIMITS, "the file"}
        guard.ledger.post(
            guard.ledger.facts.caught_up._replace(reset_number=guard.ledger.facts.reset_number)
        )
        guard.flush()

    def kill(self, session, guard):
        """It loses what it had not written, its agents spend on, and its successor catches up."""
        guard.restart(saves=False)
        own = [name for name in SESSIONS if self.guards[SESSIONS[name]] is guard]
        self.spend(session)
        for name in own:
            self.used_in_turn.pop(name, None)
            if rows := self.records[name]:
                history = History(0, rows, rows[-1].reading, 1, self.now)
                guard.handle(events.RecordsRead(key(name), SpendLabels(), history))
        guard.handle(events.RecordsDone())

    def jump(self, session, guard):
        self.flush_all()
        self.now += self.chance.choice([1, -1]) * self.chance.choice(
            [600_000, DAY_MS, 400 * DAY_MS]
        )
        for each in self.guards:
            each.now = self.now

    def check(self, session, guard):
        self.flush_all()
        guard.describe(session)
        for budget in LIMITS:
            account = guard.account(budget, session)
            assert account.spent_micro_cents == usd(self.spent(budget, session)), budget
            assert account.held_micro_cents == usd(self.held(budget, session)), budget


@pytest.mark.parametrize("seed", range(12))
def test_totals_are_exact_and_no_hold_is_left(home, seed):
    world = World(seed)
    world.flush_all()
    weights = {"prompt": 5, "reading": 8, "repeat": 1, "cancel": 2, "close": 1, "flush": 2}
    weights |= {"reset": 1, "kill": 1, "jump": 1, "check": 2}
    for step in world.chance.choices(list(weights), weights.values(), k=STEPS):
        session = world.chance.choice(list(SESSIONS))
        getattr(world, step)(session, world.guards[SESSIONS[session]])
    for session, number in SESSIONS.items():
        world.cancel(session, world.guards[number])
    for session, number in SESSIONS.items():
        world.check(session, world.guards[number])
    assert sql(home, "SELECT * FROM running") == []
    ever = sum(charge.amount for charge in world.charges)
    assert sql(home, "SELECT sum(micro_cents) FROM entries") == [(usd(ever),)]
    listed = json.loads(home.state.read_text())["sessions"] if home.state.exists() else {}
    assert sum(item["cost"] for item in listed.values()) == world.spent("the file", "")
