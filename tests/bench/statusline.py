"""One redraw of Claude Code's status line, in a home with hooks and no hydra."""

import json
import os
import subprocess
import time
from pathlib import Path

from hydra_budgeter.home import Home
from tests.agents import logs
from tests.bench import scale
from tests.bench.hooks import ROUNDS, end, started
from tests.bench.measure import BUDGETER, IMPORT_TYPER, medians, process, ratio


def redrawing(agent):
    quota = {"five_hour": {"used_percentage": 40, "resets_at": int(time.time()) + 3600}}
    told = {"session_id": agent.session, "transcript_path": str(agent.log), "cwd": logs.FOLDER}
    text = json.dumps(told | {"rate_limits": quota})

    def redraw():
        options = {"input": text, "text": True, "env": agent.env}
        line = subprocess.check_output([BUDGETER, "statusline"], **options)
        assert line.startswith("session $0.") and line.endswith("5h quota 40%\n"), line

    return redraw


def run(home):
    empty, heavy = (Home(home.path / name, {}) for name in ("empty", "heavy"))
    (Path.home() / ".claude").mkdir()
    for each in empty, heavy:
        each.path.mkdir()
        each.conf.write_text(scale.CONF)
        environment = os.environ | {"HYDRA_ACP_HOME": str(each.path)}
        subprocess.check_output([BUDGETER, "setup", "--terminal"], env=environment)
    scale.fill(heavy, scale.ENTRIES, scale.SESSIONS, scale.FOLDERS)
    agents = {"": started(empty, 10**7), ", 1,000,000 entries": started(heavy, 10**7)}
    for agent in agents.values():
        agent.answer(1)
    for guard in "a guard", "no guard":
        floor, *times = medians(ROUNDS, process(*IMPORT_TYPER), *map(redrawing, agents.values()))
        for ledger, seconds in zip(agents, times, strict=True):
            yield ratio(f"a redraw, {guard}{ledger} / import typer", seconds, floor, 2)
        end(*agents.values())
