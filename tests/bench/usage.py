"""`budgeter usage` on generated homes."""

import json
import os
import random
import subprocess
import sys

from hydra_budgeter.home import Home
from tests.bench.measure import BUDGETER, IMPORT_TYPER, medians, process, ratio
from tests.support import write_session

WINDOW = ("--since", "2026-01-01", "--bucket", "day", "--by", "dir")


def chatter():
    """About 50 kB of a turn: many small chunks, and a few tool results that are source code."""
    chance, source = random.Random(1), open(json.__file__).read()  # noqa: SIM115
    texts = [source[(start := chance.randrange(9000)) : start + 40] for _ in range(120)]
    rows = [
        {
            "sessionUpdate": kind,
            "content": {"type": "text", "text": text},
            "messageId": "m_" + "x" * 16,
        }
        for kind, text in [
            *(("agent_message_chunk", t) for t in texts),
            *[("tool_call", source[:4000])] * 3,
        ]
    ]
    params = ({"sessionId": "hydra_session_0000000000000000", "update": row} for row in rows)
    lines = ({"method": "session/update", "params": each, "recordedAt": 1} for each in params)
    return "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines).encode()


def generate(path, sessions, turns, filler=b""):
    home = Home(path, {})
    for number in range(sessions):
        rows = [
            row
            for turn in range(turns)
            for row in (
                filler,
                (f"2026-03-{1 + turn % 200 // 8:02}T{turn % 8:02}:00", 0.1 * (turn + 1)),
            )
        ]
        models = [{"modelId": f"model-{n}", "name": f"Model {n}"} for n in range(12)]
        write_session(
            home, f"hydra_session_{number:016}", rows, cwd=f"/w/{number % 30}", agentModels=models
        )
    return home


def usage(home, *flags):
    return process("env", f"HYDRA_ACP_HOME={home.path}", BUDGETER, "usage", *flags)


def peak_megabytes(home, *flags):
    """From a small parent, as a child's peak starts at the size of the process that forked it."""
    script = "import resource as r, subprocess as s, sys; s.check_output(sys.argv[1:]); "
    script += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    variables = os.environ | {"HYDRA_ACP_HOME": str(home.path)}
    command = [sys.executable, "-c", script, BUDGETER, "usage", *flags]
    return int(subprocess.check_output(command, env=variables)) / 1024


def run(home):
    small, large = generate(home.path / "small", 1000, 5), generate(home.path / "large", 10_000, 5)
    yield ratio(
        "1,000 sessions / import typer", *medians(15, usage(small), process(*IMPORT_TYPER)), 2.5
    )
    for flags, label in ((), "no window"), (WINDOW, "by day and folder"):
        yield ratio(
            f"10,000 sessions / 1,000, {label}",
            *medians(3, usage(large, *flags), usage(small, *flags)),
            10,
        )
    filler = chatter()
    heavy = generate(home.path / "heavy", 10**9 // (200 * len(filler)) + 1, 200, filler)
    grep = process("grep", "-c", "usage_update", *heavy.sessions.glob("*/history.jsonl"))
    yield ratio("1 GB of history / grep -c", *medians(3, usage(heavy, *WINDOW), grep), 3)
    yield "1 GB of history: peak MB", peak_megabytes(heavy, *WINDOW), 150, ""
