"""A member with a home of its own. Its guards are `wrap` processes, or run in this process."""

import asyncio
import json
import os
import shutil
import threading
from collections import Counter

from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.metering.dialects import Result, Update
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import WRAP
from hydra_budgeter.core.session.effects import Refuse, Tell, Wait
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from tests.core.desk import texts
from tests.support import budgeter_here, usd


class Worker:
    """A real guard behind a front end that only sends events."""

    def __init__(self, home):
        self.effects, self._totals = [], Counter()
        self.guard, self.session = Guard(home, self, WRAP), os.urandom(4).hex()

    def carry_out(self, effect):
        self.effects.append(effect)

    def settings_changed(self):
        pass

    async def send(self, event):
        effects = await self.guard.handle(event)
        self.effects += effects
        return effects

    async def turn(self, amount=0, session=None, ends=True, **labels):
        """False if its prompt is refused."""
        key = SessionKey("pretend", session or self.session)
        if key not in self._totals:
            await self.send(
                events.Created(
                    key, SpendLabels(**{"agent": "pretend", "folder": "/anywhere"} | labels)
                )
            )
        self._totals[key] += 0
        effects = await self.send(events.PromptArrived(key, may_wait=True))
        for wait in [each for each in effects if isinstance(each, Wait)]:
            effects = await self.guard.verdict(wait)
        if any(isinstance(each, Refuse) for each in effects):
            return False
        self._totals[key] += usd(amount)
        await self.send(events.UsageReported(key, Update(0, True), Reading(self._totals[key])))
        if ends:
            await self.send(events.TurnEnded(key, Result()))
        return True

    def told(self):
        said = [each for each in self.effects if isinstance(each, Tell) or hasattr(each, "message")]
        return "\n".join(texts(said))

    async def stop(self, team_seconds):
        await self.send(events.Stopping())
        await self.guard.stop(10, team_seconds, 10)


class RunningWorker:
    """A `Worker` in a thread, so that it goes on while a test blocks."""

    def __init__(self, home):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

        async def start():
            worker = Worker(home)
            await worker.guard.start()
            return worker

        self._worker = self._run(start())
        self.told, self.session = self._worker.told, self._worker.session

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(60)

    def send(self, event):
        return self._run(self._worker.send(event))

    def turn(self, *arguments, **named):
        return self._run(self._worker.turn(*arguments, **named))

    def stop(self, team_seconds=4):
        if self._thread.is_alive():
            self._run(self._worker.stop(team_seconds))
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()


class Machine:
    def __init__(self, path, editor, workers):
        self.path, self._editor, self._workers = path, editor, workers
        self.env = {"HYDRA_ACP_HOME": str(path), "HOME": str(path)}
        self.home = Home(path, self.env)

    def edit(self, old, new):
        assert old in self.home.conf.read_text()
        self.home.conf.write_text(self.home.conf.read_text().replace(old, new))

    def copy(self):
        """As an image is cloned, or a backup is made."""
        path = self.path.with_name(f"{self.path.name} {os.urandom(4).hex()}")
        shutil.copytree(self.path, path, ignore=shutil.ignore_patterns("*.draft"))
        return Machine(path, self._editor, self._workers)

    def start(self, **options):
        return self._editor("wrap", env=os.environ | self.env, **options)

    def guard(self, **options):
        return self.start(**options).begin()

    def worker(self):
        self._workers.append(RunningWorker(self.home))
        return self._workers[-1]

    def once(self, *arguments, **named):
        """One run with one prompt. False if that is refused."""
        worker = self.worker()
        is_admitted = worker.turn(*arguments, **named)
        worker.stop()
        return is_admitted

    def spend(self, *arguments, **named):
        assert self.once(*arguments, **named)

    def spend_offline(self, amount):
        worker = self.worker()
        assert worker.turn(amount)
        worker.stop(team_seconds=0)

    def cli(self, *arguments, **options):
        return budgeter_here(*arguments, env=self.env, **options)

    def shown(self, *arguments):
        return json.loads(self.cli(*arguments, "--json").stdout)

    def status(self):
        return self.shown("status")

    def shared(self, *keys):
        budget = self.status()["budgets"][1]
        return tuple(budget[key] for key in keys)

    def costs(self, *flags):
        groups = self.shown("usage", "--team", *flags)["groups"]
        return {each["label"]: each["items"][0]["deltaCost"] for each in groups}

    def alerts(self):
        path = self.path / "alerts"
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
