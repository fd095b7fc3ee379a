"""Several real guards over one store, against a model that keeps a plain list of charges."""

import json
import os
import random
import time
from dataclasses import dataclass, field

import pytest

from hydra_budgeter.commands.orders import Order
from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.dialects import Result, Update
from hydra_budgeter.core.metering.history import History, Recorded
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import UNDER_HYDRA
from hydra_budgeter.core.session.effects import Refuse
from hydra_budgeter.guard.guard import Guard
from tests.store.homes import sql
from tests.support import at, usd

CONF = """
STRICT=true
RESERVE=2
HARD=90
ESTIMATE=true
KEEP=forever
[day]
PERIOD=day
HARD=40
[each]
PER=session
HARD=30
[turn]
PER=turn
HARD=1000
[price:own]
INPUT=1000
OUTPUT=1000
CACHE_READ=0
"""
LIMITS = {"total": 90, "day": 40, "each": 30}
GUARDS, STEPS = 3, 200


@dataclass
class Charge:
    session: str
    dollars: int
    at_ms: int
    budgets: set


@dataclass
class Agent:
    """What a session's agent has written, and what the model knows of its turn."""

    key: SessionKey
    guard: int
    has_readings: bool
    has_log: bool
    readings: list = field(default_factory=list)
    log: list = field(default_factory=list)
    late_rows: list = field(default_factory=list)
    context_tokens: int = 1
    turn_dollars: int | None = None
    is_turn_in_order: bool = True

    @property
    def labels(self):
        """The user's price is a dollar for a thousand new tokens, and would overrule a reading."""
        return SpendLabels("any", "reported" if self.has_readings else "own")


class NoHost:
    def carry_out(self, effect):
        pass

    def settings_changed(self):
        pass


class World:
    """The guards, their agents, and the model. Each step is a method that takes an agent."""

    def __init__(self, home, seed):
        self.home, self.chance, self.now = home, random.Random(seed), at("2026-07-15T12:00")
        kinds = [(True, False), (False, True), (True, True)] * 2
        self.agents = [
            Agent(SessionKey(HYDRA, f"s{number}"), number // 2, *kind)
            for number, kind in enumerate(kinds)
        ]
        self.guards, self.charges = {}, []

    # The model

    def spent(self, budget, agent=None):
        return sum(
            charge.dollars
            for charge in self.charges
            if budget in charge.budgets
            and (budget != "each" or charge.session == agent.key.id)
            and (budget != "day" or charge.at_ms // DAY_MS >= self.now // DAY_MS)
        )

    def held(self, budget, agent):
        holders = [agent] if budget == "each" else self.agents
        return sum(max(0, 2 - a.turn_dollars) for a in holders if a.turn_dollars is not None)

    def make_call(self, agent):
        """The agent spends, and writes that down. One that has both may leave a dollar unlogged."""
        logged = self.chance.randint(1, 4)
        dollars = logged + (agent.has_log and agent.has_readings and self.chance.random() < 0.4)
        self.charges.append(Charge(agent.key.id, dollars, self.now, {*LIMITS, "the file"}))
        if agent.turn_dollars is not None:
            agent.turn_dollars += dollars
        if agent.has_readings:
            before = agent.readings[-1].reading.total_micro_cents if agent.readings else 0
            agent.readings.append(Recorded(self.now, Reading(before + usd(dollars))))
        if agent.has_log:
            usage = CallUsage(Tokens(1000 * logged, cache_read=agent.context_tokens))
            reported = usd(logged) if agent.has_readings else None
            call = Call(f"c{len(self.charges)}", self.now, "", usage, reported_micro_cents=reported)
            agent.log.append(call)
            agent.late_rows.append(call)
            agent.context_tokens = usage.context_tokens

    # Driving the guards

    async def tell(self, agent, kind, *fields, **details):
        return await self.guards[agent.guard].handle(kind(agent.key, *fields, **details))

    async def describe(self, agent):
        known_tokens = agent.context_tokens * (not agent.has_readings)
        await self.tell(agent, events.Described, agent.labels, context_tokens=known_tokens)

    async def start_guard(self, number):
        """It reads its agents' logs and records from their starts, as it may have lost anything."""
        guard = self.guards[number] = Guard(self.home, NoHost(), UNDER_HYDRA)
        await guard.start()
        async with guard.catching_up():
            for agent in (each for each in self.agents if each.guard == number):
                await self.describe(agent)
                if agent.has_log:
                    await self.tell(
                        agent, events.CallsLogged, agent.labels, agent.log, is_missed=True
                    )
                    agent.late_rows = []
                if rows := agent.readings:
                    history = History(0, rows, rows[-1].reading, 1, self.now)
                    await self.tell(agent, events.RecordsRead, agent.labels, history)

    async def save_all(self):
        for guard in self.guards.values():
            await guard.save()

    async def deliver_all(self):
        for agent in self.agents:
            await self.late_row(agent)
        await self.save_all()

    # The steps

    async def prompt(self, agent):
        await self.cancel(agent)
        await self.late_row(agent)
        await self.save_all()
        fits = all(self.spent(b, agent) + self.held(b, agent) < LIMITS[b] for b in LIMITS)
        effects = await self.tell(agent, events.PromptArrived)
        assert (Refuse not in map(type, effects)) == fits
        await self.save(agent)
        if fits:
            agent.turn_dollars, agent.is_turn_in_order = 0, True

    async def call(self, agent):
        """Its row comes before the reading or the context size, or else is left to come late."""
        await self.late_row(agent)
        self.make_call(agent)
        # Outside a turn, a context size is not taken for a call.
        has_other_sign = agent.has_readings or agent.turn_dollars is not None
        if not has_other_sign or self.chance.random() < 0.5:
            await self.late_row(agent)
        await self.repeat(agent)

    async def repeat(self, agent):
        if agent.readings:
            reading = agent.readings[-1].reading
            await self.tell(agent, events.UsageReported, Update(0, has_cost=True), reading)
        elif not agent.has_readings and agent.log:
            await self.tell(agent, events.UsageReported, Update(agent.context_tokens))

    async def late_row(self, agent):
        rows, agent.late_rows = agent.late_rows, []
        if rows:
            await self.tell(agent, events.CallsLogged, agent.labels, rows)

    async def read_log_again(self, agent):
        await self.late_row(agent)
        if agent.has_log:
            await self.tell(agent, events.CallsLogged, agent.labels, agent.log[-3:])

    async def cancel(self, agent):
        await self.tell(agent, events.TurnEnded, Result(is_cancelled=True))
        agent.turn_dollars = None

    async def close(self, agent):
        await self.tell(agent, events.Closed)
        agent.turn_dollars = None
        await self.describe(agent)

    async def save(self, agent):
        await self.guards[agent.guard].save()

    async def reset(self, agent):
        """Other guards may have unwritten charges, which this reset clears all the same."""
        for each in self.agents:
            await self.late_row(each)
        budget = self.chance.choice(["", "by removal", *LIMITS])
        if budget != "by removal":
            await self.guards[agent.guard].obey(Order(budget), agent.key)
        elif self.home.state.exists():
            await self.save_all()
            self.home.state.unlink(missing_ok=True)
            await self.describe(agent)
        else:
            return
        # Charges that were never written can't be told from later ones once their guard is killed.
        await self.save_all()
        await self.save_all()
        for charge in self.charges:
            if budget != "each" or charge.session == agent.key.id:
                charge.budgets -= {budget} if budget in LIMITS else {*LIMITS, "the file"}

    async def kill(self, agent):
        """It loses what it had not written, its agent spends on, and its successor catches up."""
        guard = self.guards.pop(agent.guard)
        guard._ledger.unwritten.clear()
        await guard.stop(5)
        self.make_call(agent)
        await self.start_guard(agent.guard)
        for each in (each for each in self.agents if each.guard == agent.guard):
            # A recorded reading marks a turn's end. Any other turn is found still running.
            if each.has_readings or not each.is_turn_in_order:
                each.turn_dollars = None
            elif each.turn_dollars is not None:
                await self.tell(each, events.TurnFound)

    async def jump(self, agent):
        await self.deliver_all()
        jump_ms = self.chance.choice([1, -1]) * self.chance.choice([600_000, DAY_MS, 400 * DAY_MS])
        self.now += jump_ms
        for each in self.agents if jump_ms < 0 else ():
            # Rows that are read again are placed by their times, in a turn and beside readings.
            # So no guard goes back in a log, or takes up a turn, across a clock that was set back.
            each.log, each.is_turn_in_order = [], False

    async def check(self, agent):
        await self.save_all()
        await self.describe(agent)
        ledger = self.guards[agent.guard]._ledger
        accounts = {each.budget.name: each for each in ledger.accounts_of(agent.key, agent.labels)}
        for budget in LIMITS:
            assert accounts[budget].spent_micro_cents == usd(self.spent(budget, agent)), budget
            assert accounts[budget].held_micro_cents == usd(self.held(budget, agent)), budget
        assert accounts["turn"].spent_micro_cents == usd(agent.turn_dollars or 0)


WEIGHTS = {"prompt": 5, "call": 8, "repeat": 1, "late_row": 2, "read_log_again": 1, "cancel": 2}
WEIGHTS |= {"close": 1, "save": 2, "reset": 1, "kill": 1, "jump": 1, "check": 4}


@pytest.fixture(params=range(int(os.environ.get("SIMULATION_SEEDS", 4))))
async def world(request, home, monkeypatch):
    home.conf.write_text(CONF)
    world = World(home, request.param)
    monkeypatch.setattr(time, "time_ns", lambda: world.now * 1_000_000)
    for number in range(GUARDS):
        await world.start_guard(number)
    for agent in world.agents:
        await world.tell(agent, events.Created, agent.labels)
    await world.save_all()
    yield world
    for guard in world.guards.values():
        await guard.stop(5)


async def test_totals_are_exact_and_no_hold_is_left(home, world, caplog):
    for step in world.chance.choices(list(WEIGHTS), WEIGHTS.values(), k=STEPS):
        world.now += 3000
        await getattr(world, step)(world.chance.choice(world.agents))
    for agent in world.agents:
        await world.cancel(agent)
    await world.deliver_all()
    for agent in world.agents:
        await world.check(agent)
    assert "Internal error" not in caplog.text
    assert sql(home, "SELECT * FROM running") == []
    ever = sum(charge.dollars for charge in world.charges)
    assert sql(home, "SELECT sum(micro_cents) FROM entries") == [(usd(ever),)]
    listed = json.loads(home.state.read_text())["sessions"] if home.state.exists() else {}
    assert sum(item["cost"] for item in listed.values()) == world.spent("the file")
