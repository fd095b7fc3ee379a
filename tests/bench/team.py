"""A shared decision against a bare PING, with few and with many members on a real server."""

import asyncio
import signal
import time

from redis.asyncio import Redis

from hydra_budgeter.core.counting import Reading
from hydra_budgeter.core.decisions import Admit, CutOff
from hydra_budgeter.core.facts import Facts
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.rules import Who
from hydra_budgeter.guard.team import Team
from hydra_budgeter.guard.team_link import TeamLink
from hydra_budgeter.home import now_ms
from hydra_budgeter.store.team import server as server_module
from tests.bench.measure import async_medians, ratio
from tests.support import settings_of
from tests.team.server import PROGRAM, TeamServer

ONE = "[month]\nSHARED=true\nPERIOD=month\nHARD=1e6\n"
TWO = ONE + "[each]\nSHARED=true\nPER=member\nPERIOD=day\nHARD=1e6\n"


def ledger_of(server, team, number, budgets):
    top = f"SOFT=none\nHARD=none\nSTRICT=true\nRESERVE=1\nTEAM_URL={server.url}\nTEAM={team}\n"
    rules = settings_of(top + budgets).rules._replace(member=f"m{number}")
    ledger = Ledger(rules, Facts().after_reset(f"{team}{number}", 0), now_ms())
    return ledger, ledger.open("s", Who())


async def member(server, name, number, budgets):
    """One that has spent, and has a running turn."""
    ledger, session = ledger_of(server, name, number, budgets)
    team = Team(server.url, ledger, lambda effects: None)
    ledger.observe(session, Reading(1000), now_ms())

    async def decide():
        ledger.end_turn(session, now_ms())
        assert await team.admit(session, False, True) == Admit()

    await decide()
    return team, decide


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
        pairs = []
        for size in (2, 1000):
            for number in range(1, size):
                await (await member(server, f"{label[0]}-{size}", number, budgets))[
                    0
                ].server.close()
            pairs.append(await member(server, f"{label[0]}-{size}", 0, budgets))
        teams, deciders = zip(*pairs, strict=True)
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

    ledger, session = ledger_of(server, "cut", 0, ONE)
    cut = asyncio.Event()
    link = TeamLink(
        home, server.url, ledger, lambda found: CutOff in map(type, found) and cut.set()
    )
    await link.team.admit(session, False, True)
    beating = asyncio.create_task(link.keep_up(lambda: None))
    spender, _ = await member(server, "cut", 1, ONE)
    spender._ledger.observe(spender._ledger.sessions["s"], Reading(10**15), now_ms())
    await asyncio.sleep(0.01)  # just after a heartbeat, which is the worst moment
    start = time.perf_counter()
    await spender.beat()
    await cut.wait()
    figures.append(
        ("ms until another machine cuts off", 1000 * (time.perf_counter() - start), 1000, "")
    )
    beating.cancel()

    server.process.send_signal(signal.SIGSTOP)
    start = time.perf_counter()
    await teams[0].admit(teams[0]._ledger.open("new", Who()), False, False)
    figures.append(
        ("ms a prompt waits on a frozen server", 1000 * (time.perf_counter() - start), 250, "")
    )
    return figures


def run(home):
    if PROGRAM is None:
        return []
    server = TeamServer(home.path)
    try:
        return asyncio.run(measure(server, home))
    finally:
        server.kill()
