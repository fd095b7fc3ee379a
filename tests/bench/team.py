"""A shared decision against a bare PING, with few and many members and runs on a real server."""

import asyncio
import shutil
from unittest.mock import patch

from redis.asyncio import Redis

from hydra_budgeter import pricing
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.metering.dialects import Update
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import UNDER_HYDRA, Context
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.team import leasing
from hydra_budgeter.team.link import TeamLink
from hydra_budgeter.team.one_shot import CommandLedgerAccess
from hydra_budgeter.team.policy_sync import PolicySync
from hydra_budgeter.team.team import Team
from tests.bench.measure import async_medians, ratio
from tests.support import settings_of
from tests.team.server import PROGRAMS, TeamServer

ONE = "[month]\nSHARED=true\nPERIOD=month\nHARD=1e6\n"
TWO = ONE + "[each]\nSHARED=true\nPER=member\nPERIOD=day\nHARD=1e6\n"
PAST_RUNS = 10_000


class Member:
    """A guard's core, its ledger on disk, and its link to the team."""

    def __init__(self, home, rules, url):
        self.budgets = LedgerSync(home, rules)
        self.session, ledger = SessionKey(HYDRA, rules.member), self.budgets.ledger
        ledger.watch(self.session)
        self.budgets.sync()
        ledger.outbox, access = [], CommandLedgerAccess(self.budgets)
        self.sessions = Sessions(Context(ledger, UNDER_HYDRA, pricing.find_price, dialect_of))
        self.team = Team(url, ledger, access, PolicySync(None, access.adopt))
        self.link = TeamLink(self.team, ledger)

    def spend(self, micro_cents):
        usage = events.UsageReported(self.session, Update(0), Reading(micro_cents))
        self.sessions.handle(usage, now_ms())

    async def decide(self):
        """From a prompt to its verdict. Its session's last turn is over."""
        async with self.link.checking_prompt(self.sessions.open(self.session), True) as checks:
            assert self.sessions.handle(events.PromptArrived(self.session), now_ms(), checks) == []

    async def end_turn_and_decide(self):
        self.sessions.handle(events.TurnEnded(self.session), now_ms())
        await self.decide()

    async def end_turn(self):
        self.sessions.handle(events.TurnEnded(self.session), now_ms())
        await self.team.beat()

    async def add_past_runs(self, count):
        for number in range(count):
            name = f"run-{number}"
            self.budgets.ledger.post(
                Entry(name, now_ms(), 1, HYDRA, name, micro_cents=1, origin=name)
            )
        await self.team.catch_up(600)

    async def leave(self):
        await self.team.server.close()
        self.budgets.store.close()


async def member(server, home, team, number, budgets):
    """One that has spent, and has a running turn."""
    top = f"SOFT=none\nHARD=none\nSTRICT=true\nRESERVE=1\nTEAM_URL={server.url}\nTEAM={team}\n"
    rules = settings_of(top + budgets).rules._replace(member=f"m{number}")
    joined = Member(Home(home.path / f"{team}-{number}", {}), rules, server.url)
    heard = asyncio.Event()
    joined.spend(1000)
    beating = asyncio.create_task(joined.link.keep_up(heard.set))
    await heard.wait()
    beating.cancel()
    await joined.decide()
    return joined


async def decisions(members, rounds, ping):
    """A heartbeat comes before a real prompt, and so before each decision and each PING here."""
    samples = []
    for _ in range(rounds):
        times = []
        for each in members:
            await each.team.beat()
            times += await async_medians(1, ping)
            await each.end_turn()
            times += await async_medians(1, each.decide)
            await each.team.beat()
            times += await async_medians(1, each.end_turn_and_decide)
        samples.append(times)
    return [sorted(each)[rounds // 2] for each in zip(*samples, strict=True)]


async def measure(server, home):
    bare, figures = Redis.from_url(server.url), []
    for label, budgets in ("1 shared budget", ONE), ("2 shared budgets", TWO):
        members = []
        for size in (2, 1000):
            name = f"{label[0]}-{size}"
            for number in range(1, size):
                await (await member(server, home, name, number, budgets)).leave()
            members.append(await member(server, home, name, 0, budgets))
        await members[1].add_past_runs(PAST_RUNS)
        ping, few, at_once, _, many, _ = await decisions(members, 1000, bare.ping)
        figures.append(ratio(f"{label}: a decision / PING", max(few, many), ping, 3))
        figures.append(ratio(f"{label}: with the last turn's end / PING", at_once, ping, None))
        figures.append(ratio(f"{label}: 1,000 members and 10,000 runs / 2", many, few, 1.2))
    return figures


def run(home):
    if not any(map(shutil.which, PROGRAMS)):
        return []
    server = TeamServer(home.path)
    try:
        # The simulated members send no heartbeats.
        with patch.object(leasing, "LEASE_MS", 600_000):
            return asyncio.run(measure(server, home))
    finally:
        server.kill()
