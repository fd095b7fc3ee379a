"""The checks of `doctor`: am I protected right now?"""

import json
import os
import re
import shlex
import shutil
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hydra_budgeter import pricing
from hydra_budgeter.acp.shapes import list_at, text_at
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.alerts import delivery
from hydra_budgeter.cli import hook_checks, installing
from hydra_budgeter.cli.findings import FAIL, NOTE, OK, WARN, Finding
from hydra_budgeter.core import gap_wording
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.rows import Incident
from hydra_budgeter.core.rules import Rules, is_project_of, matches
from hydra_budgeter.core.text import clipped, inert
from hydra_budgeter.home import NAME, Home, now_ms
from hydra_budgeter.hydra import config
from hydra_budgeter.hydra.endpoint import Endpoint
from hydra_budgeter.records.meta import find_record, session_folders
from hydra_budgeter.report import status_forms
from hydra_budgeter.report.status import Status, gather
from hydra_budgeter.settings import team_url
from hydra_budgeter.settings.lines import PREFIX, peek
from hydra_budgeter.settings.load import load
from hydra_budgeter.store import sums
from hydra_budgeter.store.bookkeeper import Bookkeeper

STALE_PRICES_DAYS = 90

BEYOND_REACH = (
    "While the guard is not connected, hydra lets every prompt through, and only an agent's own "
    "hooks can refuse one. That spend is counted when the guard is back.",
    "hydra sends transcripts to an agent without asking any transformer for `/hydra title`, "
    "`compact`, `restart`, `agent` and `workspace start`, for `/btw`, for a fork's synopsis, and "
    "to wake a session that its agent can't load. It never reports what title and compaction "
    "workers cost. A cheap synopsisModel keeps that small.",
)


def examine(home: Home, sends_alert: bool) -> Iterator[Finding]:
    named = "from HYDRA_ACP_HOME" if home.environment.get("HYDRA_ACP_HOME") else "the default"
    yield Finding(OK, f"Home: {home.path} ({named})")
    yield from _other_home(home)
    status = gather(home, is_thorough=True)
    yield from _settings(home, status)
    hydra_config: config.Config = {}
    if status.is_wrap_only:
        yield _wrap(status)
        yield _state(home)
    else:
        try:
            hydra_config = config.read_config(home)
            yield _registration(home, hydra_config)
        except UserError as error:
            yield Finding(FAIL, "hydra's config can't be read.", str(error))
        yield from _guard(home, status)
        yield _state(home)
        fix = installing.path_fix()
        found = "does not find" if fix else "finds"
        yield Finding(FAIL if fix else OK, f"`hydra budgeter` {found} this command on PATH.", fix)
    yield from hook_checks.examine(home)
    in_use = agents_in_use(home, hydra_config)
    yield from _selectors(home, status.rules, in_use)
    yield from _team(home, status, hydra_config)
    yield from _price_list(status.rules)
    yield from _counting(status)
    for name, agents in status.unbound.items():
        for agent in agents:
            text = f"[{name}] doesn't bind the agent {clipped(agent)}, which reports no quota."
            yield Finding(WARN, text, "give it a budget in money or in TURNS.")
    yield from _entries(status, hydra_config, in_use)
    if status.is_refusing and not status.settings_error:
        line = status_forms.as_line(status)
        yield Finding(WARN, f"A budget is at its limit: {line}", "see `budgeter status`.")
    if sends_alert:
        yield from _test_alert(home, status.rules)
    yield from (Finding(NOTE, text) for text in BEYOND_REACH)


def _test_alert(home: Home, rules: Rules) -> Iterator[Finding]:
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


def _other_home(home: Home) -> Iterator[Finding]:
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (path := folder / ".hydra-acp.json").is_file():
            if b'"home"' in path.read_bytes():
                yield Finding(
                    WARN,
                    f"{path} gives hydra a home for this folder, and each home has its own guard.",
                    f"if it is not {home.path}, run `hydra budgeter doctor` here.",
                )
            return


def _settings(home: Home, status: Status) -> Iterator[Finding]:
    try:
        settings = load(home)
    except UserError as error:
        yield Finding(FAIL, "The settings have an error.", str(error))
        return
    source = home.conf if home.conf.exists() else f"the defaults, as there is no {home.conf}"
    names = ", ".join(budget.name for budget in settings.rules.budgets)
    yield Finding(OK, f"Settings: {source} (budgets: {names})")
    yield from (Finding(WARN, warning) for warning in settings.warnings)
    if status.settings_error:
        yield Finding(FAIL, "The guard's own settings have an error.", status.settings_error)
    for problem in status.problems:
        if problem.fact not in settings.warnings:
            yield Finding(FAIL, *problem)
    if settings.feed == "intercept":
        is_lost = settings.rules.strict and not status.is_connected
        yield Finding(
            WARN,
            "FEED=intercept can hang a streaming session"
            + (", and turns STRICT off." if is_lost else "."),
            "remove FEED from budgeter.conf.",
        )
    rules = status.rules
    if (
        status.is_connected
        and rules.budgets != settings.rules.budgets
        and not status.settings_error
    ):
        yield Finding(
            WARN,
            "The running guard's limits are not the ones that this shell reads.",
            "look for HYDRA_ACP_BUDGETER_ variables here, in the daemon's environment and in the "
            "transformer's env in config.json. `budgeter status` shows the limits in force.",
        )
    limited = any(
        each.hard_micro_cents is not None or each.turns is not None for each in rules.budgets
    )
    if not limited and not status.settings_error:
        yield Finding(WARN, "No budget has a hard limit, so nothing is ever refused.", "set HARD.")


def _registration(home: Home, hydra_config: config.Config) -> Finding:
    entry, fix = config.entry_in(hydra_config), "run `budgeter setup`."
    if entry is None:
        return Finding(FAIL, f"{NAME} is not registered in {home.hydra_config}.", fix)
    command = config.command_of(entry)
    if entry.get("enabled") is False:
        return Finding(FAIL, f"{NAME} is disabled in {home.hydra_config}.", fix)
    if not shutil.which(command[0]):
        return Finding(FAIL, f"The registered command, {command[0]}, can't be run.", fix)
    if NAME not in hydra_config.get("defaultTransformers", []):
        return Finding(
            WARN, f"{NAME} is not in defaultTransformers, so it joins sessions late.", fix
        )
    return Finding(OK, f"Registered: {shlex.join(command)}")


def _wrap(status: Status) -> Finding:
    if status.guard_fault:
        return Finding(FAIL, status.guard_fault.fact, "see that editor's log, and restart it.")
    with_hooks = "have its hooks or " if status.hooked else ""
    return Finding(
        OK,
        f"hydra has never run in this home. Agents that {with_hooks}are started through "
        f"`budgeter wrap` are guarded ({status.wraps} running), and no others.",
    )


def _guard(home: Home, status: Status) -> Iterator[Finding]:
    daemon = Endpoint.of_running_daemon(home)
    if fault := status.guard_fault:
        outcome = "" if status.is_connected else " hydra's sessions are unguarded."
        yield Finding(FAIL, fault.fact + outcome, fault.advice)
    elif status.is_connected:
        yield Finding(OK, "The guard is connected to hydra.")
    elif daemon is None:
        yield Finding(FAIL, "hydra is not running, and so no guard is.", "`hydra-acp daemon start`")
    else:
        state = text_at(installing.running_entry(daemon), "status") or "unknown to it"
        yield Finding(
            FAIL,
            f"hydra is running with no guard connected ({NAME} is {state}): it is unguarded.",
            f"run `budgeter setup`; `hydra-acp transformers log {NAME}` says what went wrong.",
        )


def _state(home: Home) -> Finding:
    folder = next(each for each in (home.path, *home.path.parents) if each.exists())
    if not os.access(folder, os.W_OK) or shutil.disk_usage(folder).free < 2**20:
        fix = "free some room, or make the folder writable."
        return Finding(FAIL, f"{folder} is full or read-only, so spend can't be saved.", fix)
    return Finding(OK, f"Ledger: {home.ledger}, shown in {home.state.name}")


def _team(home: Home, status: Status, hydra_config: config.Config) -> Iterator[Finding]:
    rules = status.rules
    if status.team.has_answered:
        published = [budget.name for budget in rules.budgets if budget.is_of_policy]
        policy = f"Its policy has: {', '.join(published)}." if published else "It has no policy."
        who = f"{rules.member} in team {rules.team}"
        yield Finding(OK, f"The team's server answers; this is {who}. {policy}")
    yield from (Finding(WARN, *caution) for caution in status.team.cautions)
    in_config = text_at(config.entry_in(hydra_config), "env", PREFIX + "TEAM_URL")
    in_conf = peek(Home(home.path, {PREFIX + "CONF": home.named_conf}), "TEAM_URL")
    for path, url in (home.conf, in_conf), (home.hydra_config, in_config):
        with suppress(ValueError, OSError):
            if team_url.parse(url).secrets and path.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH):
                text = f"{path} holds the team's password, and is readable by other users."
                yield Finding(WARN, text, f"chmod 600 {shlex.quote(str(path))}")


def _price_list(rules: Rules) -> Iterator[Finding]:
    if rules.currency != pricing.BUNDLED_CURRENCY:
        return
    today = local(now_ms(), rules.zone).date()
    newest = pricing.newest_change(today)
    if (today - newest).days > STALE_PRICES_DAYS:
        yield Finding(
            WARN,
            f"The bundled prices are over {STALE_PRICES_DAYS} days old: their last change is "
            f"from {newest}.",
            "upgrade hydra-budgeter, and genai-prices with it.",
        )


def _counting(status: Status) -> Iterator[Finding]:
    for agent, counted, gap in status.agents:
        if gap:
            yield Finding(FAIL, *gap_wording.uncounted(gap, status.rules))
        else:
            how = status_forms.HOW_COUNTED.get(counted, counted)
            yield Finding(OK, f"The agent {clipped(agent)} is {how}.")
    for code, micro_cents in status.other_currencies.items():
        amount, own = spell(micro_cents, inert(code), as_code=True), status.rules.currency
        fix = "set CURRENCY to what the agents report, as amounts are never converted."
        yield Finding(WARN, f"{amount} of spend counts toward no limit in {own}.", fix)
    for gap in status.unpriced:
        if all(gap != each.gap for each in status.agents):
            message = gap_wording.uncounted(gap, status.rules)
            yield Finding(WARN if dialect_of(gap.agent).reports_cost else FAIL, *message)


def _entries(status: Status, hydra_config: config.Config, in_use: set[str]) -> Iterator[Finding]:
    configured = hydra_config.get("agents")
    entries = configured if isinstance(configured, dict) else {}
    for agent in sorted(in_use):
        entry = entries.get(agent)
        line = " ".join(config.command_of(entry)) if isinstance(entry, dict) else ""
        proxy = re.search(r"budgeter['\"]?\s+(wrap|meter)\b", line)
        is_costless = any(dialect_of(name).reports_cost is False for name in (agent, *line.split()))
        is_counted = bool(proxy) or status.rules.estimate or not is_costless
        if proxy and proxy[1] == "wrap":
            yield Finding(
                FAIL,
                f"The agent {agent} runs through `budgeter wrap` inside hydra, so it counts twice.",
                "in hydra's config.json, remove the wrap, or use `budgeter meter`.",
            )
        elif not is_counted and status.rules.is_metered(agent):
            yield Finding(
                WARN,
                f"The agent {agent} reports no cost, so its spend is not counted.",
                "set ESTIMATE=true, to count each call from its own log.",
            )


def agents_in_use(home: Home, hydra_config: config.Config) -> set[str]:
    """Those that hydra is configured with, or has run."""
    configured = hydra_config.get("agents")
    agents = set(configured) if isinstance(configured, dict) else set()
    for path in session_folders(home.sessions):
        if record := find_record(home.sessions, os.path.basename(path)):
            agents.add(record.agent)
    return (agents | {text_at(hydra_config, "defaultAgent")}) - {""}


def known_agents(home: Home, in_use: set[str]) -> set[str]:
    """Also those that hydra offers, and those that have spent through `wrap`."""
    try:
        offered = list_at(json.loads((home.path / "registry.json").read_bytes()), "data", "agents")
    except (OSError, ValueError):
        offered = []
    agents = {text_at(agent, "id") for agent in offered}
    with Bookkeeper(home, Rules(budgets=()), may_write=False) as bookkeeper:
        agents |= bookkeeper.look_up(sums.agents)
    return (agents | in_use | {*home.hooked_agents}) - {""}


def _known_projects(home: Home) -> set[str]:
    with Bookkeeper(home, Rules(budgets=()), may_write=False) as bookkeeper:
        return bookkeeper.look_up(sums.projects)


def _selectors(home: Home, rules: Rules, in_use: set[str]) -> Iterator[Finding]:
    agents = known_agents(home, in_use) if any(b.agents for b in rules.budgets) else set()
    projects = _known_projects(home) if any(b.projects for b in rules.budgets) else set()
    for budget in rules.budgets:
        if budget.projects and not any(is_project_of(each, budget.projects) for each in projects):
            text = f"[{budget.name}] PROJECT matches no project that has been used yet."
            yield Finding(WARN, text, "check it against `budgeter usage --by project`.")
        for folder in budget.folders:
            if not os.path.isdir(folder):
                yield Finding(
                    WARN, f"[{budget.name}] DIR {folder} doesn't exist.", "check the path."
                )
        for glob in budget.agents:
            if not any(matches(agent, [glob]) for agent in agents):
                known = ", ".join(sorted(agents)[:20]) or "none yet"
                text = f"[{budget.name}] AGENT {glob} matches no known agent."
                yield Finding(WARN, text, f"check it against these: {known}.")
