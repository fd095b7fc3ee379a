"""Kills guards, hooks and imports at random, and damages the ledger. The logs stay the truth."""

import os
import random
import subprocess
import time
from collections import Counter
from contextlib import suppress

import psutil
import pytest

from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.catchup.test_rebuild import began_days_ago, damage, days, remove
from tests.hooks.agent import end_guards, guards_of
from tests.store.homes import sql
from tests.support import BUDGETER, budgeter, status

SEEDS = range(int(os.environ.get("CHAOS_SEEDS", "2")))
STEPS = 45


class Chaos:
    def __init__(self, home, agent, seed):
        self.home, self.random = home, random.Random(seed)
        self.agents = [agent("claude") for _ in range(3)]
        self.tokens_by_day, self.hooks, self.commands = Counter(), [], []

    def call(self):
        """Its row is written twice, as the count of its tokens grows."""
        it, call_id = self.random.choice(self.agents), self.random.randbytes(8).hex()
        tokens = self.random.randint(2, 40) * 125
        for so_far in tokens // 2, tokens:
            logs.append(it.log, logs.claude_row(call_id, so_far))
            self.moment()
        self.tokens_by_day[now_ms() // DAY_MS] += tokens
        return it

    def call_with_hook(self):
        self.hooks.append(self.call().start_step())

    def old_session_without_hooks(self):
        name, at_ms = self.random.randbytes(8).hex(), now_ms() - self.random.randint(1, 3) * DAY_MS
        logs.append(logs.claude_path(name), logs.claude_row(name, 500, at_ms=at_ms))
        self.tokens_by_day[at_ms // DAY_MS] += 500

    def prompt(self):
        it = self.random.choice(self.agents)
        if self.random.random() < 0.3:
            it.open()
        self.hooks.append(it.start("UserPromptSubmit"))

    def wait_for_hooks(self):
        for hook in self.hooks:
            hook.exception(60)

    def start_command(self):
        command = [*BUDGETER, self.random.choice(["import", "import", "status"])]
        quiet = subprocess.DEVNULL
        self.commands.append(subprocess.Popen(command, stdout=quiet, stderr=quiet))

    def kill_commands(self):
        for command in self.commands:
            command.kill()

    def kill_hooks(self):
        self.kill(psutil.Process(self.random.choice(self.agents).process.pid).children(True))

    def kill_guards(self):
        self.kill(guards_of(self.home.path))

    def lose_ledger(self):
        with suppress(FileNotFoundError):
            self.random.choice([damage, remove])(self.home)

    def kill(self, processes):
        for process in processes:
            with suppress(psutil.Error):
                process.kill()

    def moment(self):
        """Nothing is waited for here. It only moves the next blow to another point of the work."""
        time.sleep(self.random.choice([0, 0.02, 0.1, 0.3]))

    def run(self):
        weights = {
            self.call_with_hook: 6,
            self.call: 2,
            self.old_session_without_hooks: 2,
            self.prompt: 2,
            self.wait_for_hooks: 4,
            self.start_command: 2,
            self.kill_commands: 1,
            self.kill_hooks: 1,
            self.kill_guards: 2,
            self.lose_ledger: 2,
        }
        for step in self.random.choices(list(weights), list(weights.values()), k=STEPS):
            step(), self.moment()
        self.wait_for_hooks()
        for command in self.commands:
            command.wait(60)
        end_guards(self.home.path)


@pytest.mark.timeout(240)
@pytest.mark.parametrize("seed", SEEDS)
def test_totals_and_days_equal_a_plain_sum_of_the_logs(home, agent, seed):
    began_days_ago(home, 10)
    # A hook here may follow no call of its own, and would then be charged an estimate.
    home.conf.write_text(f"ESTIMATE=false\n{home.conf.read_text()}")
    chaos = Chaos(home, agent, seed)
    chaos.run()
    expected = [tokens / 1000 for _, tokens in sorted(chaos.tokens_by_day.items())]
    assert (status()["spent"], days()) == (sum(expected), expected)
    budgeter("import")
    assert (status()["spent"], days()) == (sum(expected), expected)
    assert sql(home, "PRAGMA integrity_check") == [("ok",)]
