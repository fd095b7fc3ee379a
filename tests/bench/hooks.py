"""One hook, as a whole process that an agent starts after each call."""

import json
import os
import time

from hydra_budgeter.home import Home, now_ms
from tests.agents import logs
from tests.bench import scale
from tests.bench.logs import write_log
from tests.bench.measure import BUDGETER, IMPORT_TYPER, medians, process, ratio, resident_megabytes
from tests.hooks.agent import Agent, end_guards
from tests.store import homes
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
    for home in {agent.env["HYDRA_ACP_HOME"] for agent in agents}:
        end_guards(home)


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
    """No guard is running yet."""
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


def thirty_agents(home):
    """Beside 20,000 old logs, a tenth of which have a subagent's."""
    environment = {"HYDRA_ACP_HOME": str(home.path)}
    for number in range(20_000):
        subagent = "" if number % 10 else "helper"
        path = logs.claude_path(f"old-{number}", subagent, project=f"project-{number % 200}")
        os.utime(logs.append(path, logs.claude_row(f"old-{number}", at_ms=1)), (1, 1))
    agents = [Agent("claude", env=environment, program=[BUDGETER]) for _ in range(30)]
    assert agents[0].prompt() == {}
    waiting = iter(agents[1:])
    floor, first = medians(28, process(*IMPORT_TYPER), lambda: next(waiting).prompt())
    yield ratio("another agent's first hook / import typer", first, floor, 2)
    assert [agent.answer(0.001) for agent in agents] == [{}] * 30
    (guard,) = agents[0].guards()
    time.sleep(5)
    guard.cpu_percent(), time.sleep(70)
    yield "% of a core for thirty idle agents", guard.cpu_percent(), 2, ""
    yield "MB for thirty agents", resident_megabytes(guard.pid, "VmHWM"), 150, ""
    start, before = time.perf_counter(), homes.spent(home)
    logs.append(logs.claude_path("old-1", project="project-1"), logs.claude_row("new", 200_000))
    wait_until(lambda: homes.spent(home) > before)
    yield "seconds until a call without a hook is counted", time.perf_counter() - start, None, ""
    end(*agents)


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
    end(small, large, beside)
    for what, *case in (
        ("", empty),
        (", log of 100 MB", empty, 10**8),
        (", 1,000,000 entries", heavy),
    ):
        seconds = sorted(first_hook(*case) for _ in range(5))[2]
        yield ratio(f"a hook that starts the guard{what} / import typer", seconds, floor, None)
    yield twenty_at_once(empty)
    yield from thirty_agents(empty)
