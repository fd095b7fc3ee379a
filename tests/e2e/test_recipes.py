"""The docs' recipes, taken from their pages and run."""

import asyncio
import csv
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from hydra_budgeter.core.periods import DAY_MS, bounds
from hydra_budgeter.home import now_ms
from tests.core.desk import Desk
from tests.core.test_quotas import report
from tests.daemon import REAL
from tests.support import BUDGETER, program, settings_of, status, store_spend, usd
from tests.terminal import Terminal

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(heading, page="recipes"):
    section = (ROOT / f"docs/{page}.md").read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"```\w*\n(.*?)```", section, re.DOTALL)


@pytest.fixture
def shell(home, tmp_path, monkeypatch):
    """Runs a script as cron does, with `budgeter` and `hydra` on PATH. Gives its exit code."""
    stand_in = [sys.executable, str(Path(__file__).with_name("hydra_cat.py"))]
    (tmp_path / "bin").mkdir()
    for name, command in ("budgeter", BUDGETER), ("hydra", REAL or stand_in):
        (tmp_path / "bin" / name).write_text(f'#!/bin/sh\nexec {shlex.join(command)} "$@"\n')
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    (tmp_path / ".hydra-acp").symlink_to(home.path)

    async def run(script):
        options = {"cwd": tmp_path, "stdin": asyncio.subprocess.DEVNULL}
        return await (await asyncio.create_subprocess_exec("sh", "-c", script, **options)).wait()

    return run


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_of_settings_reads_without_a_warning_and_sets_the_top_level(page):
    found = re.findall(r"```ini\n(.*?)```", page.read_text(), re.DOTALL)
    for block in found:
        settings = settings_of(block, **os.environ)
        assert (list(settings.warnings), settings.rules.budgets[0].has_default_hard) == ([], False)


@pytest.mark.parametrize(
    ("heading", "limit", "labels", "other"),
    [
        ("$20 a day and $200 a month", 20, {}, None),
        ("$5 for this repo", 5, {"folder": "~/dev/my-repo/src"}, {"folder": "~/dev/other"}),
        (
            "$50 a week for each repository",
            50,
            {"folder": "/a", "project": "a/app"},
            {"folder": "/b", "project": "a/site"},
        ),
        ("Many agents overnight", 8, {}, {}),
        ("A brake on a runaway loop", 5, {}, None),
        (
            "A tighter limit on an expensive model",
            10,
            {"model": "claude-opus-4-6"},
            {"model": "o3"},
        ),
    ],
)
def test_a_recipes_limit_holds_and_spares_the_rest(heading, limit, labels, other, tmp_path):
    def at_home(names):
        return {key: value.replace("~", str(tmp_path.resolve())) for key, value in names.items()}

    (conf,) = blocks(heading)
    desk = Desk(conf)
    desk.read(limit - 0.01, **at_home(labels))
    assert desk.admits()
    desk.read(limit)
    assert not desk.admits()
    assert desk.admits("other", **at_home(other or {})) == (other is not None)


@pytest.mark.parametrize("window", ["five_hour", "seven_day"])
def test_the_recipe_that_leaves_a_fifth_of_the_plan(window):
    desk = Desk(*blocks("Leave me 20% of my plan"))
    report(desk, 0.79, window=window)
    assert desk.admits()
    report(desk, 0.8, window=window)
    assert not desk.admits()


async def test_the_recipe_that_gives_one_project_more_room(home, shell):
    conf, commands, own_cap = blocks("More room for one project")
    home.conf.write_text("PERIOD=day\nHARD=20\n")
    assert await shell(commands) == 0
    assert settings_of(home.conf.read_text()).rules == settings_of(conf).rules
    desk, api = Desk(conf), {"folder": "/api", "project": "example.org/acme/api"}
    desk.read(49.99, "api", **api)
    assert desk.admits("other", folder="/other")
    desk.read(20, "other")
    assert desk.admits("api") and not desk.admits("other")
    desk.read(50, "api")
    assert not desk.admits("api")
    assert await shell(f"budgeter set per turn hard 50% --budget runaway --new\n{own_cap}") == 0
    caps = settings_of(home.conf.read_text()).rules.budgets[2:]
    assert [(cap.projects, cap.hard_micro_cents) for cap in caps] == [
        (("!acme/api",), usd(10)),
        (("acme/api",), usd(25)),
    ]


def test_the_recipe_for_a_subscription():
    desk = Desk(*blocks("A subscription with 300 requests a month"))
    assert sum(desk.admits(agent="github-copilot") for _ in range(301)) == 300


@pytest.mark.parametrize(
    ("steps", "spent", "is_published"),
    [("All is well; spend 1", 0, True), ("Half; drip 0.5 90", 0, False), ("Refused", 20, False)],
)
async def test_the_cron_job_publishes_only_a_whole_answer(
    daemon, shell, tmp_path, steps, spent, is_published
):
    folder = tmp_path / "dev/my-repo"
    folder.mkdir(parents=True)
    (folder / "summary.txt").write_text("Yesterday's")
    store_spend(daemon.home, "earlier", spent)
    await daemon.start(*blocks("$2 for any one question"))
    (script,) = blocks("A cron job")
    code = await shell(script.replace("Summarise yesterday's commits", steps))
    published = (folder / "summary.txt").read_text().strip()
    assert (code, published) == ((0, "All is well") if is_published else (1, "Yesterday's"))
    assert (folder / "summary.new").exists() != is_published


async def test_the_cron_job_does_not_run_unguarded(shell, tmp_path):
    (tmp_path / "dev/my-repo").mkdir(parents=True)
    assert await shell(*blocks("A cron job")) == 3
    assert list((tmp_path / "dev/my-repo").iterdir()) == []


async def test_last_months_bill(shell, tmp_path):
    desk = Desk("HARD=none")
    desk.now = bounds("month", now_ms(), desk.rules.zone)[0] - DAY_MS
    desk.read(3, "a", model="m", folder="/a", project="example.org/acme/app")
    desk.read(4, "b", model="m", folder="/b", project="example.org/other/app")
    desk.now = now_ms()
    desk.read(9, "a")
    desk.flush()
    assert await shell(*blocks("Last month's bill for one client")) == 0
    (row,) = csv.DictReader((tmp_path / "acme.csv").read_text().splitlines())
    assert (row["project"], float(row["deltaCost"])) == ("example.org/acme/app", 3)
    assert '<p class="total">$3.00</p>' in (tmp_path / "acme.html").read_text()


async def test_the_status_line_of_tmux(home, shell, tmp_path):
    store_spend(home, "s", 6)
    (tmp_path / "inner.conf").write_text("".join([*blocks("tmux"), "set -g destroy-unattached on"]))
    inner = [shutil.which("tmux"), "-S", "inner.socket", "-f", "inner.conf", "new-session"]
    with Terminal(tmp_path, inner) as terminal:
        await terminal.shows("$6.00/$10.00 soft")


async def test_backing_up_restoring_and_erasing(daemon, shell):
    program("sqlite3")
    back_up, restore, erase = blocks("Backing up and erasing", "ledger")
    client = await daemon.start()
    await client.ask(await client.begin(), "spend 2")
    await daemon.in_state_file(2)
    assert await shell(back_up) == 0
    await daemon.stop_guard()
    daemon.home.ledger.write_text("damaged")
    assert await shell(restore) == 0
    await daemon.start_guard()
    assert (status()["spent"], daemon.status()["events"]) == (2, [])
    await daemon.stop_guard()
    assert await shell(erase) == 0
    assert list(daemon.home.path.glob("budgeter*")) == []
    await daemon.start_guard()
    await client.ask(await client.begin(), "spend 1")
    await daemon.expect(spent=1)
