"""Checks the home itself: its settings, its disk, its team and its alerts."""

import os
import shlex
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.alerts import delivery
from hydra_budgeter.catchup import listed
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.budgets.scopes import is_within
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.doctor.findings import FAIL, OK, WARN, Finding
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.report.status import Status
from hydra_budgeter.settings import team_url
from hydra_budgeter.settings.lines import PREFIX, peek
from hydra_budgeter.settings.load import load
from hydra_budgeter.setup import registration

_NETWORK_FILE_SYSTEMS = {
    *("nfs", "nfs4", "cifs", "smb3", "smbfs", "afpfs", "webdav", "davfs", "afs", "9p", "virtiofs"),
    *("ceph", "glusterfs", "lustre", "gpfs", "beegfs", "sshfs", "rclone", "s3fs", "gcsfuse"),
}


def location(home: Home, here: Path) -> Iterator[Finding]:
    named = "from HYDRA_ACP_HOME" if home.environment.get("HYDRA_ACP_HOME") else "the default"
    yield Finding(OK, f"Home: {home.path} ({named})")
    for folder in (here, *here.parents):
        if (path := folder / ".hydra-acp.json").is_file():
            if b'"home"' in path.read_bytes():
                yield Finding(
                    WARN,
                    f"{path} gives hydra a home for this folder, and each home has its own guard.",
                    f"if it is not {home.path}, run `hydra budgeter doctor` here.",
                )
            return


def settings(home: Home, status: Status) -> Iterator[Finding]:
    try:
        loaded = load(home)
    except UserError as error:
        yield Finding(FAIL, "The settings have an error.", str(error))
        return
    source = home.conf if home.conf.exists() else f"the defaults, as there is no {home.conf}"
    names = ", ".join(budget.name for budget in loaded.rules.budgets)
    budgets = "" if loaded.rules.sole_budget else f" (budgets: {names})"
    yield Finding(OK, f"Settings: {source}{budgets}")
    yield from (Finding(WARN, warning) for warning in loaded.warnings)
    yield from map(_listed_folder, loaded.rules.log_folders)
    if status.settings_error:
        yield Finding(FAIL, "The guard's own settings have an error.", status.settings_error)
    for problem in status.problems:
        if problem.fact not in loaded.warnings:
            yield Finding(FAIL, *problem)
    if loaded.feed == "intercept":
        is_lost = loaded.rules.strict and not status.is_connected
        yield Finding(
            WARN,
            "FEED=intercept can hang a streaming session"
            + (", and turns STRICT off." if is_lost else "."),
            "remove FEED from budgeter.conf.",
        )
    rules = status.rules
    if status.is_connected and rules.budgets != loaded.rules.budgets and not status.settings_error:
        yield Finding(
            WARN,
            "The running guard's limits are not the ones that this shell reads.",
            "look for HYDRA_ACP_BUDGETER_ variables here, in the daemon's environment and in the "
            "transformer's env in config.json. `budgeter status` shows the limits in force.",
        )


def _listed_folder(path: str) -> Finding:
    if problem := listed.problem_of(path):
        return Finding(WARN, *problem)
    titles = ", ".join(agent.title for agent, _ in listed.agents_in(path))
    gap = "In a terminal, that account is refused only if it has hooks of its own."
    return Finding(OK, f"LOGS: {path} has logs of {titles}, which count. {gap}")


def disk(home: Home) -> Finding:
    folder = next(each for each in (home.path, *home.path.parents) if each.exists())
    if not os.access(folder, os.W_OK) or shutil.disk_usage(folder).free < 2**20:
        fix = "free some room, or make the folder writable."
        return Finding(FAIL, f"{folder} is full or read-only, so spend can't be saved.", fix)
    return Finding(OK, f"Spend is recorded in {home.ledger}")


def file_system(home: Home) -> Iterator[Finding]:
    folder = os.path.realpath(home.own)
    try:
        mounts = psutil.disk_partitions(all=True)
    except OSError:
        return
    # The folder is on the deepest mount. Of two at the same path, the later one wins.
    holding = [mount for mount in reversed(mounts) if is_within(folder, mount.mountpoint)]
    mount = max(holding, key=lambda mount: len(mount.mountpoint), default=None)
    if mount and mount.fstype.removeprefix("fuse.") in _NETWORK_FILE_SYSTEMS:
        yield Finding(
            WARN,
            f"The ledger is on a network file system ({mount.fstype} at {mount.mountpoint}), where "
            "SQLite's write-ahead log is unsafe: spend can be lost, or the ledger damaged.",
            "set HYDRA_ACP_HOME to a folder on a local disk. To share a budget, use a team.",
        )


def team(home: Home, status: Status, hydra_config: registration.Config) -> Iterator[Finding]:
    rules = status.rules
    if status.team.has_answered:
        published = [budget.name for budget in rules.budgets if budget.is_of_policy]
        policy = f"Its policy has: {', '.join(published)}." if published else "It has no policy."
        labels = f"{rules.member} in team {rules.team}"
        yield Finding(OK, f"The team's server answers; this is {labels}. {policy}")
    yield from (Finding(WARN, *caution) for caution in status.team.cautions)
    in_config = text_at(registration.entry_in(hydra_config), "env", PREFIX + "TEAM_URL")
    in_conf = peek(Home(home.path, {PREFIX + "CONF": home.named_conf}), "TEAM_URL")
    for path, url in (home.conf, in_conf), (home.hydra_config, in_config):
        with suppress(ValueError, OSError):
            if team_url.parse(url).secrets and path.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH):
                text = f"{path} holds the team's password, and is readable by other users."
                yield Finding(WARN, text, f"chmod 600 {shlex.quote(str(path))}")


def alerts(home: Home, rules: Rules) -> Iterator[Finding]:
    results = delivery.send_now(
        home, Incident("", now_ms(), "test", "A test of the budgeter's alerts."), rules
    )
    if not results:
        yield Finding(FAIL, "There is nowhere to send an alert.", "set ON_ALERT or NOTIFY.")
    for label, failure in results.items():
        if failure:
            yield Finding(FAIL, failure, "check it in budgeter.conf.")
        else:
            yield Finding(OK, f"{label} took a test alert.")
