"""One hook, as a whole process that an agent starts after each call."""

import json
import os
import time

from hydra_budgeter.home import Home, now_ms
from tests.agents import logs
from tests.bench import scale
from tests.bench.logs import write_log
from tests.bench.measure import BUDGETER, IMPORT_TYPER, medians, process, ratio, resident_megabytes
from tests.hooks.agent import Agent
from tests.support import wait_until

ROUNDS = 41


def started(home, log_bytes):
    """With a log of this size from before the first start, and a running turn."""
    agent = Agent("claude", env={"HYDRA_ACP_HOME": str(home.path)}, program=[BUDGETER])
    write_log(agent.session, log_bytes, 5000, first_ms=now_ms() - 10**10)
    assert agent.prompt() == {}
    return agent


def end(*agents):
    for agent in agents:
        agent.die()
    wait_until(lambda: not any(agent.guards() for agent in agents), 60)


def stepping(agent):
    def step():
        assert agent.step(0.001) == {}

    return step


def first_hook(home, log_bytes=0):
    """Its seconds, without those that it takes to write the log and to end the agent."""
    agent = Agent("claude", env={"HYDRA_ACP_HOME": str(home.path)}, program=[BUDGETER])
    write_log(agent.session, log_bytes, 5000, first_ms=now_ms() - 10**10)
    start = time.perf_counter()
    assert agent.prompt() == {}
    seconds = time.perf_counter() - start
    end(agent)
    os.unlink(agent.log)
    return seconds


def twenty_at_once(home):
    """Each is the first of its own agent, and so starts a guard."""
    agents = [Agent("claude", env={"HYDRA_ACP_HOME": str(home.path)}) for _ in range(20)]
    before, start = scale.spent(home), time.perf_counter()
    for agent in agents:
        logs.append(agent.log, logs.claude_row(agent.session, 200_000, 0))
    answers = [hook.result(60) for hook in [agent.start_step() for agent in agents]]
    detail = f"{time.perf_counter() - start:.1f} s; {json.dumps([*filter(None, answers)])}"
    end(*agents)
    return (
        "twenty agents' first hooks at once: dollars lost",
        abs(before + 20 - scale.spent(home)),
        1e-9,
        detail,
    )


def run(home):
    empty, heavy = (Home(home.path / name, {}) for name in ("empty", "heavy"))
    for each in empty, heavy:
        each.path.mkdir()
        each.conf.write_text(f"STRICT=true\nRESERVE=1\n{scale.CONF}")
    scale.fill(heavy, scale.ENTRIES, scale.SESSIONS, scale.FOLDERS)
    small, large, beside = started(empty, 10**4), started(empty, 10**8), started(heavy, 10**4)
    steps = map(stepping, (small, large, beside))
    floor, prompt, *times = medians(ROUNDS, process(*IMPORT_TYPER), small.prompt, *steps)
    yield ratio("a hook after a call / import typer", times[0], floor, 2)
    yield ratio("a prompt's hook / import typer", prompt, floor, 2)
    yield ratio("a hook with a log of 100 MB / of 10 kB", times[1], times[0], 1.2)
    yield ratio("a hook with 1,000,000 entries / none", times[2], times[0], 1.2)
    yield "MB of an agent's guard", resident_megabytes(small.guards()[0].pid, "VmHWM"), None, ""
    end(small, large, beside)
    for what, *case in (
        ("", empty),
        (", log of 100 MB", empty, 10**8),
        (", 1,000,000 entries", heavy),
    ):
        seconds = sorted(first_hook(*case) for _ in range(5))[2]
        yield ratio(
            f"an agent's first hook{what} / import typer", seconds, floor, None if what else 2
        )
    yield twenty_at_once(empty)
