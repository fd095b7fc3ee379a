"""Small helpers that tests in several folders use."""

import asyncio
import inspect
import io
import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from datetime import datetime
from decimal import Decimal
from itertools import chain, repeat
from pathlib import Path
from unittest.mock import patch

import pytest

from hydra_budgeter import agents, cli
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.metering.dialects import Update
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.session.context import UNDER_HYDRA, Context
from hydra_budgeter.core.session.events import Described, UsageReported
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.demo import agent
from hydra_budgeter.home import now_ms
from hydra_budgeter.settings.lines import parse
from hydra_budgeter.settings.load import settings_from
from hydra_budgeter.store.ledger_sync import LedgerSync

BUDGETER = [sys.executable, "-m", "hydra_budgeter"]
AGENT = [sys.executable, "-IS", agent.__file__]
AGENT_VARIABLES = {
    "XDG_CONFIG_HOME",
    *(name for each in agents.every() for name in each.log_variables),
}
"""They would lead the product to the real logs and settings of whoever runs the tests."""
SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="no recorded data beside the checkout"
)

SOFT = (
    "Spent $6.00 of $5.00 soft (hard: $10.00). "
    "Heads up — prompts will be rejected at the hard limit."
)
HARD = (
    "Spent $11.00 ≥ $10.00 hard limit. Further prompts will be rejected until the budget is reset."
)
REFUSED = (
    "Budget exceeded: spent $11.00 ≥ $10.00 hard limit. "
    "Reset the budget or raise HYDRA_ACP_BUDGETER_HARD to continue."
)
REFUSED_AT_DEFAULT = (
    f"{REFUSED} (The $10.00 limit is the default, as HARD is not set. "
    "To change it: `budgeter set hard 20`.) To lift it: budgeter reset"
)


def program(*names):
    """The path of the first that is installed. Without any, the test is skipped, except in CI."""
    for path in filter(None, map(shutil.which, names)):
        return path
    stop = pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip
    return stop(f"this test needs {' or '.join(names)} on PATH")


def path_without(names, scratch):
    """PATH, where a folder that has such a program is replaced by links to its other ones."""
    folders = []
    for number, folder in enumerate(map(Path, os.get_exec_path())):
        stand_in = scratch / f"path-{number}"
        has_one = any(os.path.exists(folder / name) for name in names)
        if has_one and not stand_in.exists():
            stand_in.mkdir()
            for program in (each for each in folder.iterdir() if each.name not in names):
                (stand_in / program.name).symlink_to(program)
        folders.append(str(stand_in if has_one else folder))
    return os.pathsep.join(folders)


def usd(amount):
    """Micro-cents, by other means than the product's."""
    return int(Decimal(str(amount)) * 100_000_000)


def at(text):
    moment = datetime.fromisoformat(text if text[-1] == "Z" or "+" in text else text + "Z")
    return int(moment.timestamp() * 1000)


def settings_of(text, **environment):
    data = text if isinstance(text, bytes) else text.encode()
    return settings_from(parse(data, Path("budgeter.conf")), environment)


def budgeter(*arguments, code=0, env=None, **options):
    done = subprocess.run(
        [*BUDGETER, *arguments],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        timeout=60,
        **options,
    )
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def budgeter_here(*arguments, code=0, env=None, cwd=None):
    """As `budgeter`, without the time that a process takes to start."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    with (
        patch.dict(os.environ, env or {}),
        chdir(cwd or "."),
        patch.multiple(sys, argv=["budgeter", *map(str, arguments)], stdout=out, stderr=err),
        # In a thread, as the command may need an event loop of its own.
        ThreadPoolExecutor(1) as thread,
    ):
        ended = thread.submit(cli.main).exception()
    if not isinstance(ended, SystemExit):
        raise ended
    texts = (each.buffer.getvalue().decode() for each in (out, err))
    done = subprocess.CompletedProcess(arguments, ended.code or 0, *texts)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def status(name="total"):
    budgets = json.loads(budgeter_here("status", "--json").stdout)["budgets"]
    return next(each for each in budgets if each["name"] == name)


def usage(*flags, **options):
    return json.loads(budgeter_here("usage", "--json", *flags, **options).stdout)


def costs(*flags):
    """What each group of a report spent in its window."""
    return {each["label"]: each["items"][0]["deltaCost"] for each in usage(*flags)["groups"]}


def git(folder, *arguments):
    identity = "-c", "user.name=test", "-c", "user.email=test@example.org"
    command = [program("git"), "-C", folder, *identity, *arguments]
    subprocess.run(command, check=True, capture_output=True)


def repository(folder, origin=None):
    """A new one with one commit, on `main`."""
    folder.mkdir(parents=True)
    git(folder, "init", "--initial-branch=main")
    git(folder, "commit", "--allow-empty", "--message=first")
    if origin:
        git(folder, "remote", "add", "origin", origin)
    return folder.resolve()


def store_spend(home, session, total, currency="USD", labels=None):
    """Record a session's running total, as another process would."""
    budgets, key = LedgerSync(home, Rules()), SessionKey(HYDRA, session)
    budgets.ledger.watch(key)
    with budgets:
        sessions = Sessions(Context(budgets.ledger, UNDER_HYDRA, lambda *_: None, dialect_of))
        sessions.handle(Described(key, labels or SpendLabels()), now_ms())
        sessions.handle(
            UsageReported(key, Update(0, True), Reading(usd(total), currency)), now_ms()
        )
        budgets.sync()
        assert not budgets.outcome.failure


async def until(condition, seconds=20):
    """The condition's first true value."""
    pauses = _growing_pauses()
    async with asyncio.timeout(seconds):
        while True:
            value = condition()
            if value := await value if inspect.isawaitable(value) else value:
                return value
            await asyncio.sleep(next(pauses))


def wait_until(condition, seconds=20):
    """As `until`, but it blocks."""
    deadline, pauses = time.monotonic() + seconds, _growing_pauses()
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(next(pauses))
    return value


def _growing_pauses():
    """A long wait must not take the processor from what it waits for."""
    return chain((number / 100 for number in range(1, 10)), repeat(0.1))


def write_session(home, name, rows=(), files=None, **meta):
    """A session folder. Rows are (time, lifetime total), or whole lines."""
    folder = home.sessions / name
    folder.mkdir(parents=True, exist_ok=True)
    totals = [row for row in rows if isinstance(row, tuple)]
    body = {"sessionId": name, "agentId": "pretend", "cwd": "/work", "upstreamSessionId": "up"}
    if totals:
        body["createdAt"], body["updatedAt"] = f"{totals[0][0]}Z", f"{totals[-1][0]}Z"
        body["currentUsage"] = {"costAmount": totals[-1][1], "costCurrency": "USD", "used": 1000}
    (folder / "meta.json").write_text(json.dumps(body | meta))
    (folder / "history.jsonl").write_bytes(history_lines(name, rows))
    for file, data in (files or {}).items():
        (folder / file).write_bytes(data)
    return folder


def history_lines(name, rows, currency="USD", agent=""):
    def line(when, total):
        update = {"sessionUpdate": "usage_update", "cost": {"amount": total, "currency": currency}}
        update["_meta"] = {"hydra-acp": {"agentId": agent}}
        params = {"sessionId": name, "update": update}
        body = {"method": "session/update", "params": params, "recordedAt": at(when)}
        return json.dumps(body).encode() + b"\n"

    return b"".join(line(*row) if isinstance(row, tuple) else row for row in rows)
