"""A shared decision against a bare PING, with few and with many members on a real server."""

import asyncio
import shutil
import signal
import time

from redis.asyncio import Redis

from hydra_budgeter import pricing
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.core import events
from hydra_budgeter.core.context import UNDER_HYDRA, Context
from hydra_budgeter.core.counting import Reading
from hydra_budgeter.core.dialects import Update
from hydra_budgeter.core.effects import CutOff
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.sessions import Sessions
from hydra_budgeter.home import now_ms
from hydra_budgeter.store.bookkeeper import Bookkeeper
from hydra_budgeter.team import server as server_module
from hydra_budgeter.team.link import TeamLink
from tests.bench.measure import async_medians, ratio
from tests.support import settings_of
from tests.team.server import PROGRAMS, TeamServer

ONE = "[month]\nSHARED=true\nPERIOD=month\nHARD=1e6\n"
TWO = ONE + "[each]\nSHARED=true\nPER=member\nPERIOD=day\nHARD=1e6\n"


SESSION = SessionKey(HYDRA, "s")


class Member:
    """A guard's core and its link to the team, with a ledger that stays in memory."""

    def __init__(self, server, home, team, number, budgets):
        top = f"SOFT=none\nHARD=none\nSTRICT=true\nRESERVE=1\nTEAM_URL={server.url}\nTEAM={team}\n"
        rules = settings_of(top + budgets).rules._replace(member=f"m{number}")
        books = Bookkeeper(home, rules, may_write=False)
        books.sync()
        self.sessions = Sessions(Context(books.ledger, UNDER_HYDRA, pricing.find_price, dialect_of))
        self.link = TeamLink(server.url, False, books.ledger, books.refresh)
        self.team = self.link.team

    def spend(self, micro_cents):
        self.sessions.handle(
            events.UsageReported(SESSION, Update(0), Reading(micro_cents)), now_ms()
        )

    async def decide(self):
        self.sessions.handle(events.TurnEnded(SESSION), now_ms())
        clearance = await self.link.clear(self.sessions.open(SESSION), needs_hold=True)
        assert self.sessions.handle(events.PromptArrived(SESSION), now_ms(), clearance) == []


async def member(*arguments):
    """One that has spent, and has a running turn."""
    joined = Member(*arguments)
    joined.spend(1000)
    await joined.decide()
    return joined


async def beats_between(teams, rounds, *contenders):
    """Heartbeats come between a real member's prompts, and are no part of a decision."""
    samples = []
    for _ in range(rounds):
        samples.append(await async_medians(1, *contenders))
        for team in teams:
            await team.beat()
    return [sorted(each)[rounds // 2] for each in zip(*samples, strict=True)]


async def measure(server, home):
    server_module.LEASE_MS = 600_000  # the simulated members send no heartbeats
    bare, figures = Redis.from_url(server.url), []
    for label, budgets in ("1 shared budget", ONE), ("2 shared budgets", TWO):
        members = []
        for size in (2, 1000):
            name = f"{label[0]}-{size}"
            for number in range(1, size):
                await (await member(server, home, name, number, budgets)).team.server.close()
            members.append(await member(server, home, name, 0, budgets))
        teams, deciders = [each.team for each in members], [each.decide for each in members]
        ping, few, many = await beats_between(teams, 2000, bare.ping, *deciders)
        figures.append(ratio(f"{label}: a decision / PING", max(few, many), ping, 3))
        figures.append(ratio(f"{label}: 1,000 members / 2", many, few, 1.2))

    def cpu_seconds():
        used = server.client.info("cpu")
        return used["used_cpu_sys"] + used["used_cpu_user"]

    before = cpu_seconds()
    for _ in range(5000):
        await teams[1].beat()
    figures.append(
        ("exchanges in a second of the server's CPU", 5000 / (cpu_seconds() - before), None, "")
    )

    runner, cut = await member(server, home, "cut", 0, ONE), asyncio.Event()

    def heard():
        if CutOff in map(type, runner.sessions.handle(events.LedgerChanged(True), now_ms())):
            cut.set()

    beating = asyncio.create_task(runner.link.keep_up(heard))
    spender = await member(server, home, "cut", 1, ONE)
    spender.spend(10**15)
    await asyncio.sleep(0.01)  # just after a heartbeat, which is the worst moment
    start = time.perf_counter()
    await spender.team.beat()
    await cut.wait()
    figures.append(
        ("ms until another machine cuts off", 1000 * (time.perf_counter() - start), 1000, "")
    )
    beating.cancel()

    server.process.send_signal(signal.SIGSTOP)
    start = time.perf_counter()
    await members[0].decide()
    figures.append(
        ("ms a prompt waits on a frozen server", 1000 * (time.perf_counter() - start), 250, "")
    )
    return figures


def run(home):
    if not any(map(shutil.which, PROGRAMS)):
        return []
    server = TeamServer(home.path)
    try:
        return asyncio.run(measure(server, home))
    finally:
        server.kill()
