"""Registers the transformer, in hydra's config and in a daemon that is running."""

import shlex
import time

from hydra_budgeter.acp.shapes import member
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import NAME, Home
from hydra_budgeter.hydra.endpoint import Endpoint, RestError
from hydra_budgeter.setup import registration
from hydra_budgeter.setup.edits import EditedFile, about_backup, about_kept
from hydra_budgeter.setup.registration import ENTRY, REST_SECONDS, path_fix, running_entry
from hydra_budgeter.setup.steps import Remarks, ToDo
from hydra_budgeter.store.runs import hydra_run, read_runs

CONNECT_SECONDS = 10.0


def install(home: Home, is_dry: bool) -> Remarks:
    path, command = home.hydra_config, registration.own_command()
    before = registration.read_config(path)
    after, earlier = registration.registered(before, command), registration.entry_in(before)
    if earlier is not None and (old := registration.command_of(earlier)) != command:
        yield f"hydra: {'would take' if is_dry else 'taking'} over from `{shlex.join(old)}`."
    if after == before:
        yield f"hydra: the guard is already registered in {path}."
    elif is_dry:
        yield f"hydra: would register the guard in {path}."
    else:
        backup = EditedFile(home, path).write(registration.encoded(after))
        yield f"hydra: registered the guard in {path}.{about_backup(backup)}"
    if not home.has_hydra:
        yield "hydra is not installed, so that has no effect yet."
        if not home.hooked_agents:
            yield ToDo("No agent is guarded yet. To guard them all, run `budgeter setup --all`.")
        return
    yield from _start(home, registration.entry_in(after) or {}, after != before, is_dry)
    if fix := path_fix():
        yield ToDo(f"For `hydra budgeter …` to work: {fix}")


def remove(home: Home, is_dry: bool) -> Remarks:
    path = home.hydra_config
    before, kept = registration.read_config(path), []
    if not is_dry:
        kept = EditedFile(home, path).take_back(
            registration.without_own, registration.is_customised
        )
    if registration.unregistered(before) != before:
        yield f"{'Would remove' if is_dry else 'Removed'} the guard's registration from {path}."
    yield from about_kept(kept)
    if (daemon := Endpoint.of_running_daemon(home)) and running_entry(daemon) is not None:
        if not is_dry:
            _ask(daemon, ENTRY, "DELETE")
        yield f"{'Would stop' if is_dry else 'Stopped'} the guard of hydra's sessions."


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


def _start(home: Home, entry: registration.Config, has_changed: bool, is_dry: bool) -> Remarks:
    daemon = Endpoint.of_running_daemon(home)
    if daemon is None:
        yield ToDo("To guard hydra's sessions, start it: `hydra-acp daemon start`.")
        return
    running = running_entry(daemon)
    if not has_changed and member(running, "status") == "running" and _is_connected(home):
        yield "hydra: the guard is running."
        return
    if is_dry:
        yield "hydra: would start the guard in the running daemon."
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
    yield "hydra: the guard is running, and covers the sessions that are already open."
