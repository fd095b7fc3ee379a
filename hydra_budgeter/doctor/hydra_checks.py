"""Checks the guard under hydra: is it registered and connected, and how are agents started?"""

import re
import shlex
import shutil
from collections.abc import Iterator

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.core.wording.text import counted
from hydra_budgeter.doctor.findings import FAIL, OK, WARN, Finding
from hydra_budgeter.home import NAME, Home
from hydra_budgeter.hydra.endpoint import Endpoint
from hydra_budgeter.records.meta import readable_records
from hydra_budgeter.report.status import Status
from hydra_budgeter.setup import registration

BEYOND_REACH = (
    "While the guard is not connected, hydra lets every prompt through, and only an agent's own "
    "hooks can refuse one. That spend is counted when the guard is back.",
    "hydra sends transcripts to an agent without asking any transformer for `/hydra title`, "
    "`compact`, `restart`, `agent` and `workspace start`, for `/btw`, for a fork's synopsis, and "
    "to wake a session that its agent can't load. It never reports what title and compaction "
    "workers cost. A cheap synopsisModel keeps that small.",
)


def registered(home: Home, hydra_config: registration.Config) -> Finding:
    entry, fix = registration.entry_in(hydra_config), "run `budgeter setup`."
    if entry is None:
        return Finding(FAIL, f"{NAME} is not registered in {home.hydra_config}.", fix)
    command = registration.command_of(entry)
    if entry.get("enabled") is False:
        return Finding(FAIL, f"{NAME} is disabled in {home.hydra_config}.", fix)
    if not shutil.which(command[0]):
        return Finding(FAIL, f"The registered command, {command[0]}, can't be run.", fix)
    if NAME not in hydra_config.get("defaultTransformers", []):
        return Finding(
            WARN, f"{NAME} is not in defaultTransformers, so it joins sessions late.", fix
        )
    return Finding(OK, f"hydra starts the guard as `{shlex.join(command)}`.")


def guard(home: Home, status: Status) -> Iterator[Finding]:
    daemon = Endpoint.of_running_daemon(home)
    if fault := status.guard_fault:
        outcome = "" if status.is_connected else " hydra's sessions are unguarded."
        yield Finding(FAIL, fault.fact + outcome, fault.advice)
    elif status.is_connected:
        yield Finding(OK, "The guard is connected to hydra.")
    elif daemon is None:
        yield Finding(FAIL, "hydra is not running.", "run `hydra-acp daemon start`.")
    else:
        state = text_at(registration.running_entry(daemon), "status") or "unknown to it"
        yield Finding(
            FAIL,
            f"hydra is running with no guard connected ({NAME} is {state}): it is unguarded.",
            f"run `budgeter setup --hydra`. The cause is in `hydra-acp transformers log {NAME}`.",
        )


def command_on_path() -> Finding:
    fix = registration.path_fix()
    found = "does not find" if fix else "finds"
    return Finding(FAIL if fix else OK, f"`hydra budgeter` {found} this command on PATH.", fix)


def without_hydra(home: Home, status: Status) -> Iterator[Finding]:
    if status.guard_fault:
        yield Finding(FAIL, status.guard_fault.fact, "restart that agent, or its editor.")
    elif status.wraps:
        yield Finding(OK, f"`budgeter wrap` is guarding {counted(status.wraps, 'agent')} now.")
    if home.has_hydra:
        yield Finding(OK, "hydra has never run in this home, so its guard is not checked.")


def wrapped_twice(hydra_config: registration.Config) -> Iterator[Finding]:
    for agent, entry in sorted(_configured(hydra_config).items()):
        line = " ".join(registration.command_of(entry)) if isinstance(entry, dict) else ""
        if re.search(r"budgeter['\"]?\s+wrap\b", line):
            yield Finding(
                FAIL,
                f"The agent {agent} runs through `budgeter wrap` inside hydra, so it counts twice.",
                "in hydra's config.json, remove the wrap, or use `budgeter meter`.",
            )


def agents_in_use(home: Home, hydra_config: registration.Config) -> set[str]:
    """Names the agents that hydra is configured with, or has run."""
    agents = {*_configured(hydra_config), *(each.agent for each in readable_records(home.sessions))}
    return (agents | {text_at(hydra_config, "defaultAgent")}) - {""}


def _configured(hydra_config: registration.Config) -> dict[str, object]:
    entries = hydra_config.get("agents")
    return entries if isinstance(entries, dict) else {}
