"""Following agents' own logs: what it costs in CPU, time and memory."""

import asyncio
import os
import subprocess
import sys
import time
import uuid
from pathlib import Path

from hydra_budgeter.home import now_ms
from tests.agents import logs
from tests.bench.measure import medians, process, ratio, resident_megabytes
from tests.daemon import Daemon
from tests.editor import Editor
from tests.support import AGENT, BUDGETER, budgeter, status

GIGABYTE = 10**9
SOURCE_LINE = '    return self._ledger.accounts_of(self.key, "name")  # a line of a file\n'
READER = """
import sys
from hydra_budgeter.agents import agent_of
from hydra_budgeter.agents.common.log import LogLocation
from tests.bench.measure import resident_megabytes
log = agent_of("claude").log(LogLocation("s", sys.argv[2], {"HOME": sys.argv[1]}), ())
rows = len(log.read(False))
while log.has_more:
    rows += len(log.read(False))
print(rows, resident_megabytes("self", "VmHWM"))
"""


def cpu_seconds(pid):
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


async def idle_sessions(home):
    entry = {"command": AGENT[0], "args": [*AGENT[1:], "--model", "gpt-5"]}
    entry["env"] = {"CODEX_HOME": str(home.path / "codex")}
    daemon = Daemon(home)
    client = await daemon.start(
        "STRICT=true\nHARD=none", agents={"codex": entry}, defaultAgent="codex"
    )
    try:
        for _ in range(50):
            await client.ask(await client.begin(), "logged 800")
        await daemon.expect(spent=0.05)
        await asyncio.sleep(6)
        pid = await daemon.guard_pid()
        before = cpu_seconds(pid)
        await asyncio.sleep(20)
        return (
            "% of a core, for a guard of 50 idle sessions",
            5 * (cpu_seconds(pid) - before),
            1,
            "",
        )
    finally:
        await daemon.stop()


def write_log(session, size_bytes, result_bytes, first_ms=None, step_ms=0):
    """Each call has two rows of 1.2 kB, and then its tool's result. Gives their number."""
    text = SOURCE_LINE * (result_bytes // len(SOURCE_LINE))
    result = logs.line({"type": "user", "message": {"content": [{"content": text}]}})
    first_ms, number = first_ms or now_ms(), 0
    with open(logs.append(logs.claude_path(session), b""), "wb") as file:
        while file.tell() < size_bytes:
            name, at_ms = f"{session}_{(number := number + 1)}", first_ms + number * step_ms
            row = logs.claude_row(f"msg_{name}", at_ms=at_ms, text="word " * 200)
            row |= {"requestId": f"req_{name}", "cwd": logs.FOLDER, "sessionId": session}
            file.write(logs.line(row) * 2 + result)
    return number


def gigabyte(home, result_bytes, goal):
    path, number = logs.claude_path("s"), write_log("s", GIGABYTE, result_bytes)
    reader = [sys.executable, "-c", READER, str(Path.home()), logs.FOLDER]
    times = medians(3, process(*reader), process("grep", "-c", '"usage"', path))
    rows, megabytes = subprocess.check_output(reader).split()
    assert int(rows) >= number
    yield ratio(f"1 GB with {number:,} calls / grep -c", *times, goal)
    yield "peak MB for that", float(megabytes), 150, ""
    if goal:
        yield from charging(home, path, number)
    path.unlink(missing_ok=True)


def charging(home, path, calls):
    """The same log, caught up by a guard that prices each call and stores its entry."""
    home.conf.write_text("SOFT=none\nHARD=none\n[price:*]\nINPUT=1000\nOUTPUT=0")
    budgeter("reset")
    wrap = Editor(*BUDGETER, "wrap", "--", *AGENT, "--name", "claude").begin(cwd=logs.FOLDER)
    started = time.perf_counter()
    target = path.rename(logs.claude_path(wrap.session))
    wrap.ask("/hello")
    while status()["spent"] < calls / 100:
        time.sleep(0.5)
    yield (
        "seconds for a guard to read, price and store them all",
        time.perf_counter() - started,
        None,
        "",
    )
    yield "the guard's peak MB", resident_megabytes(wrap.worker(), "VmHWM"), 150, ""
    wrap.quit()
    target.unlink()


def old_logs(home):
    """A session's start, its first call and 100 more looks, in a home with old logs or without."""
    writers = {
        "claude": lambda name, age: logs.append(logs.claude_path(name), logs.claude_row(name)),
        "codex": lambda name, age: logs.append(
            logs.codex_path(name, age and f"2025/{age % 12 + 1:02}/{age % 28 + 1:02}"),
            *logs.codex_start(name),
            logs.codex_record(name, 1),
        ),
        "gemini": lambda name, age: logs.append(
            logs.gemini_path(name), logs.gemini_row(name, input=1)
        ),
        "opencode": lambda name, age: databases[os.environ["HOME"]].message(name, name, 1),
    }
    databases, homes = {}, [str(home.path / name) for name in ("old", "new")]
    for where in homes:
        os.environ["HOME"] = where
        databases[where] = logs.OpenCodeDatabase()

    def name_for(agent, at_ms):
        return logs.thread_id(at_ms) if agent == "codex" else str(uuid.uuid4())

    def follow(agent, where):
        os.environ["HOME"] = where
        log = logs.log_of(agent, name := name_for(agent, now_ms()))
        assert log.read(False) == []
        writers[agent](name, 0)
        assert sum(len(log.read(False)) for _ in range(100))

    for agent, write in writers.items():
        os.environ["HOME"] = homes[0]
        for age in range(1, 20_001):
            write(name_for(agent, now_ms() - 10**10), age)
        times = medians(
            30, *(lambda where=where, agent=agent: follow(agent, where) for where in homes)
        )
        yield ratio(f"a new {agent} session, beside 20,000 old ones / alone", *times, 1.5)


def run(home):
    yield asyncio.run(idle_sessions(home))
    yield from gigabyte(home, 20_000, 3)
    yield from gigabyte(home, 2000, None)
    yield from old_logs(home)
