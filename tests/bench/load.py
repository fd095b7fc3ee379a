"""200 members that all run turns, on one server that is killed in the middle."""

import asyncio
import json
import logging
import multiprocessing
import random
import shutil
import time

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session.events import TurnEnded
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings.load import load
from tests.bench.team import TWO, Member
from tests.support import budgeter, usd
from tests.team.machine import Worker
from tests.team.server import PROGRAMS, TeamServer

MEMBERS, PROCESSES = 200, 2
TURN_SECONDS, PHASE_SECONDS, OUTAGE_SECONDS = 5, 20, 3


class Whole(Worker):
    """A real guard, threads and all. Two cores can't keep 200 of them up to their pace."""

    async def start(self):
        await self.guard.start()

    async def begin_turn(self, cents):
        assert await self.turn(cents / 100, ends=False)

    async def end_turn(self):
        await self.send(TurnEnded(SessionKey("pretend", self.session)))


class Light(Member):
    """A guard's core, ledger and heartbeat, with no threads."""

    def __init__(self, home):
        settings = load(home)
        super().__init__(home, settings.rules, settings.team_url)
        self._total = 0

    async def start(self):
        self._beating = asyncio.create_task(self.link.keep_up(lambda: None))

    async def begin_turn(self, cents):
        await self.decide()
        self._total += cents * 10**6
        self.spend(self._total)
        self.link.publish_soon()

    async def end_turn(self):
        self.sessions.handle(TurnEnded(self.session), now_ms())

    async def stop(self, team_seconds):
        self._beating.cancel()
        await self.link.leave(team_seconds)


def home_of(folder, url, name):
    home = Home(folder / name, {"HOME": str(folder)})
    home.path.mkdir()
    top = "HARD=none\nSTRICT=true\nRESERVE=1\nESTIMATE=false\n"
    home.conf.write_text(f"TEAM_URL={url}\nMEMBER={name}\n{top}")
    return home


async def work(kind, homes, everyone, stop):
    """Gives what each member was charged, in cents, and its turns."""
    members = [kind(home) for home in homes]
    for member in members:
        await member.start()
    await asyncio.to_thread(everyone.wait)

    async def run_turns(member, home):
        chance, cents, turns = random.Random(home.path.name), 0, 0
        while not stop.is_set():
            await member.begin_turn(cost := chance.randrange(1, 500))
            cents, turns = cents + cost, turns + 1
            await asyncio.sleep(chance.uniform(0, 2 * TURN_SECONDS))
            await member.end_turn()
        await member.stop(team_seconds=30)
        return home.path.name, cents, turns

    return await asyncio.gather(*map(run_turns, members, homes))


def process(results, *arguments):
    logging.disable(logging.WARNING)
    results.put(asyncio.run(work(*arguments)))


def rates(server):
    """Exchanges a second, and the share of a core that the server needs for them."""

    def counters():
        used = server.client.info("cpu")
        calls = server.client.info("commandstats")["cmdstat_evalsha"]["calls"]
        return time.monotonic(), calls, used["used_cpu_sys"] + used["used_cpu_user"]

    before = counters()
    time.sleep(PHASE_SECONDS)
    seconds, calls, cpu = (now - then for now, then in zip(counters(), before, strict=True))
    return calls / seconds, cpu / seconds


def measure(kind, server, folder):
    lead = home_of(folder, server.url, "lead")
    lead.conf.write_text(f"{lead.conf.read_text()}{TWO}")
    env = {"HYDRA_ACP_HOME": str(lead.path)}
    budgeter("team", "publish", env=env)
    homes = [home_of(folder, server.url, f"m{number}") for number in range(MEMBERS)]
    context = multiprocessing.get_context("fork")
    everyone, stop, results = context.Barrier(PROCESSES + 1), context.Event(), context.Queue()
    processes = [
        context.Process(
            target=process, args=(results, kind, homes[first::PROCESSES], everyone, stop)
        )
        for first in range(PROCESSES)
    ]
    for each in processes:
        each.start()
    try:
        everyone.wait(300)
        time.sleep(PHASE_SECONDS)  # every guard takes in the policy
        exchanges, share = rates(server)
        server.kill()
        time.sleep(OUTAGE_SECONDS)
        server.start()
        time.sleep(2 * PHASE_SECONDS)
        stop.set()
        charged = [member for _ in processes for member in results.get(timeout=300)]
    finally:
        for each in processes:
            each.kill()
    cents, turns = {name: each for name, each, _ in charged}, sum(each[2] for each in charged)
    month = json.loads(budgeter("status", "--json", env=env).stdout)["budgets"][1]
    groups = json.loads(budgeter("usage", "--team", "--by", "member", "--json", env=env).stdout)
    reported = {each["label"]: each["items"][0]["deltaCost"] for each in groups["groups"]}
    wrong = sum(usd(reported.get(name, 0)) != each * 10**6 for name, each in cents.items())
    off_cents = abs(usd(month["spent"]) / 10**6 - sum(cents.values()))
    return [
        ("cents by which the total is off", off_cents, 0, f"of ${sum(cents.values()) / 100:,.2f}"),
        ("turns by which it is off", abs(month["turns"] - turns), 0, f"of {turns}"),
        ("members whose report is off", wrong, 0, f"of {len(cents)}"),
        ("exchanges a second", exchanges, None, ""),
        ("percent of a core that the server needs for them", 100 * share, None, ""),
    ]


def run(home):
    if not any(map(shutil.which, PROGRAMS)):
        return []
    figures = []
    for kind in Light, Whole:
        name = kind.__name__.lower()
        (folder := home.path / name).mkdir()
        server = TeamServer(folder)
        try:
            figures += [
                (f"{name}: {label}", *rest) for label, *rest in measure(kind, server, folder)
            ]
        finally:
            server.kill()
    return figures
