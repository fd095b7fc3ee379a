"""Registers the transformer, in hydra's config and in a daemon that is running."""

import shlex
import time
from collections.abc import Iterator
from contextlib import suppress

from hydra_budgeter.acp.shapes import member, text_at
from hydra_budgeter.commands.setting import set_keys
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import MICRO_CENTS, exact
from hydra_budgeter.home import NAME, Home
from hydra_budgeter.hydra.endpoint import Endpoint, RestError
from hydra_budgeter.settings import lines
from hydra_budgeter.settings.load import load, settings_from
from hydra_budgeter.setup import registration
from hydra_budgeter.setup.registration import ENTRY, REST_SECONDS, path_fix, running_entry
from hydra_budgeter.store import files
from hydra_budgeter.store.database import NewerError
from hydra_budgeter.store.migrations.old_state import OldState
from hydra_budgeter.store.runs import hydra_run, read_runs
from hydra_budgeter.store.state_file import state_file

CONNECT_SECONDS = 10.0

STARTER_ASK_MICRO_CENTS = 5 * MICRO_CENTS
STARTER = """\
# hydra-budgeter. Saved changes apply at once; `budgeter doctor` checks them.

# Warn at SOFT, refuse prompts at HARD, and start again every PERIOD.
SOFT={soft}
HARD={hard}
PERIOD={period}

# Set money aside for running turns, and cancel them at the limit.
STRICT=true

# A prompt waits this long for running turns to end, or for a budget to reopen.
WAIT=10m

# At the hard limit, ask a person whether to allow this much more. Scripts are refused.
ASK={ask}

# Each section is one more budget, such as:
# [one-question]
# PER=turn
# HARD=2
"""


def install(home: Home, limits: dict[str, str], is_dry: bool) -> Iterator[str]:
    """Yields what it has done, or would do. Bad input stops it before any change."""
    before = registration.read_config(home)
    command = registration.own_command()
    earlier = registration.entry_in(before)
    yield from write_limits(home, limits, earlier, "prompts will be refused", is_dry)
    after = registration.registered(before, command)
    if after == before:
        yield f"{NAME} is already registered in {home.hydra_config}."
    else:
        if earlier is not None and (old := registration.command_of(earlier)) != command:
            yield f"{'Would take' if is_dry else 'Taking'} over from `{shlex.join(old)}`."
        verb = "Would register" if is_dry else "Registering"
        yield f"{verb} `{shlex.join(command)}` in {home.hydra_config}."
        yield from _save(home, after, is_dry)
    yield from _start(home, registration.entry_in(after) or {}, after != before, is_dry)
    if fix := path_fix():
        yield f"To do, for `hydra budgeter …` to work: {fix}"
    if not home.hooked_agents:
        yield "To guard agents that you run in a terminal too: `budgeter setup --terminal`."


def write_limits(
    home: Home,
    limits: dict[str, str],
    earlier: registration.Config | None,
    if_bad: str,
    is_dry: bool,
) -> Iterator[str]:
    """In budgeter.conf, or in a new one.

    `earlier` is the entry that hydra's config has, and `if_bad` what comes of an error in the file.
    """
    has_conf = home.conf.exists() or home.conf.is_symlink()
    if has_conf and limits:
        yield from set_keys(home, limits, "", registration.guards_environment(home), is_dry)
    elif has_conf:
        yield f"Kept {home.conf}."
        try:
            load(home)
        except UserError as error:
            yield f"To do: {if_bad} until this is fixed. {error}"
    else:
        starter = _starter(home, limits, earlier)
        if not is_dry:
            files.make_folder(home.conf.parent)
            files.replace(home.conf, starter.encode())
        keys = ", ".join(line for line in starter.splitlines() if line[:1].isupper())
        yield f"{'Would write' if is_dry else 'Wrote'} {home.conf}: {keys}."
        if "PERIOD=none" not in keys and _has_npm_spend(home):
            yield "Spend counted by the npm package falls in no period. PERIOD=none keeps it."


def remove(home: Home, is_dry: bool) -> Iterator[str]:
    before = registration.read_config(home)
    after = registration.unregistered(before)
    if after == before:
        yield f"{NAME} is not registered in {home.hydra_config}."
    else:
        yield f"{'Would remove' if is_dry else 'Removing'} {NAME} from {home.hydra_config}."
        yield from _save(home, after, is_dry)
    if (daemon := Endpoint.of_running_daemon(home)) and running_entry(daemon) is not None:
        if not is_dry:
            _ask(daemon, ENTRY, "DELETE")
        yield "Would stop the guard." if is_dry else "Stopped the guard: sessions are unguarded."
    yield "The settings and the spend counted so far are kept."


def _starter(home: Home, limits: dict[str, str], earlier: registration.Config | None) -> str:
    """A limit that the guard's environment sets is written too, so that the two can't conflict."""
    for key in ("SOFT", "HARD"):
        variable = lines.PREFIX + key
        if value := text_at(earlier, "env", variable) or home.environment.get(variable, "").strip():
            limits = {key: value} | limits
    entries = [lines.Entry(key, value, 0) for key, value in ({"PERIOD": "day"} | limits).items()]
    flags = lines.Conf(None, [lines.Section(None, 0, entries)], [])
    total = settings_from(flags, {}).rules.budgets[0]
    soft, hard = total.soft_micro_cents, total.hard_micro_cents
    if hard is not None and "SOFT" not in limits:
        soft = hard * 4 // 5
    # One yes adds at most half the limit, so that it can't dwarf a small one.
    ask = min(STARTER_ASK_MICRO_CENTS, (hard or 0) // 2) or STARTER_ASK_MICRO_CENTS
    amounts = {"soft": soft, "hard": hard, "ask": ask}
    spelled = {key: "none" if each is None else exact(each) for key, each in amounts.items()}
    return STARTER.format(**spelled, period=total.period or "none")


def _has_npm_spend(home: Home) -> bool:
    with suppress(OSError, NewerError):
        state = state_file.read(home).content
        return isinstance(state, OldState) and state.version == 1 and bool(state.rows)
    return False


def _save(home: Home, after: registration.Config, is_dry: bool) -> Iterator[str]:
    if not is_dry and (backup := registration.write_config(home, after)):
        yield f"The file as it was is {backup}."


def _ask(daemon: Endpoint, path: str, method: str, body: object = None) -> None:
    try:
        daemon.request(path, method, body, REST_SECONDS)
    except RestError as error:
        raise UserError(
            f"The config is saved, but the daemon did not follow ({error}). "
            "Run `hydra-acp daemon restart`."
        ) from None


def _is_connected(home: Home) -> bool:
    run = hydra_run(read_runs(home))
    return run is not None and run.is_connected


def _start(
    home: Home, entry: registration.Config, has_changed: bool, is_dry: bool
) -> Iterator[str]:
    daemon = Endpoint.of_running_daemon(home)
    if daemon is None:
        yield "To do: start hydra (`hydra-acp daemon start`), then run `budgeter doctor`."
        return
    running = running_entry(daemon)
    if not has_changed and member(running, "status") == "running" and _is_connected(home):
        yield "The guard is running."
        return
    if is_dry:
        yield "Would start the guard in the running daemon."
        return
    if running is not None:
        _ask(daemon, ENTRY, "DELETE")
    _ask(daemon, "/v1/transformers", "POST", {"name": NAME, **entry})
    deadline = time.monotonic() + CONNECT_SECONDS
    while not _is_connected(home):
        if time.monotonic() > deadline:
            raise UserError(
                "hydra started the guard, but it has not connected. "
                f"See `hydra-acp transformers log {NAME}`."
            )
        time.sleep(0.02)
    run = hydra_run(read_runs(home))
    if run and run.report and run.report.refusing:
        raise UserError(run.report.refusing)
    yield "The guard is running, and covers the sessions that are already open."
