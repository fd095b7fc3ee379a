"""python -m tests.bench [NAME…] prints each figure beside its goal, and exits 1 on a miss."""

import compileall
import os
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import hydra_budgeter
from hydra_budgeter.home import Home
from tests.support import AGENT_VARIABLES

NAMES = (
    "gate",
    "scale",
    "commands",
    "memory",
    "usage",
    "history",
    "estimate",
    "logs",
    "hooks",
    "statusline",
    "importing",
    "wrap",
    "library",
    "team",
    "load",
)

compileall.compile_dir(Path(hydra_budgeter.__file__).parent, quiet=1)  # as an install does
for variable in [name for name in os.environ if name.startswith("HYDRA_ACP_BUDGETER_")]:
    del os.environ[variable]
for variable in AGENT_VARIABLES:
    os.environ.pop(variable, None)
missed = 0
for name in sys.argv[1:] or NAMES:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HYDRA_ACP_HOME"] = os.environ["HOME"] = scratch
        for what, figure, goal, detail in import_module(f"tests.bench.{name}").run(Home.find()):
            is_met = goal is None or figure <= goal
            missed += not is_met
            verdict = "" if goal is None else f"{'ok' if is_met else 'MISSED'}, goal {goal:g}"
            print(f"{name:11}{what:58}{figure:8.2f}  {verdict:17}{detail}", flush=True)
sys.exit(bool(missed))
