"""One run of `budgeter hook`: the agent's input to its guard, and the guard's word to the agent."""

import json
import os
import socket
import sys
import time
from contextlib import suppress

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.text import clipped
from hydra_budgeter.home import HYDRAS_AGENT, WRAPPED_AGENT, Home
from hydra_budgeter.hooks import process, signs, wire
from hydra_budgeter.hooks.launcher import PATIENCE_SECONDS, Launcher

MAX_INPUT_BYTES = 256 * 2**20
_MAX_FIELD_LENGTH = 4096
_EDGES = ("SessionStart", "SessionEnd")
"""These may come before a guard has claimed the session, or after it has let it go."""
_HOLD_SECONDS = 0.25
"""Between two looks at whether a tool call that is held has room."""
_TRIES = 2
"""A guard may be leaving, or be killed, just as it is asked."""


def run(home: Home, agent: str) -> None:
    """Whatever goes wrong, the agent gets an answer that lets it go on, and its user is told."""
    try:
        reply = _reply_to(_read_request(), home, agent)
    except Exception as error:
        cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}."
        reply = wire.Reply(signs.unguarded(f"The budgeter's hook failed. {clipped(cause, 300)}"))
    answer: dict[str, object] = {"systemMessage": reply.told} if reply.told else {}
    if reply.refusal:
        answer |= {"decision": "block", "reason": reply.refusal}
    if reply.stop:
        answer |= {"continue": False, "stopReason": reply.stop}
    if answer:
        print(json.dumps(answer))


def is_under_another_guard(home: Home, session: str) -> bool:
    """A claim alone is not enough: an editor may have a session open that goes on in a terminal."""
    if not _has_host():
        return False
    from hydra_budgeter.store.claims import is_claimed

    return is_claimed(home, session)


def _has_host() -> bool:
    return bool(os.environ.get(HYDRAS_AGENT) or os.environ.get(WRAPPED_AGENT))


def _read_request() -> wire.Request:
    data = sys.stdin.buffer.read(MAX_INPUT_BYTES + 1)
    if len(data) > MAX_INPUT_BYTES:
        raise UserError(f"Its input is over {MAX_INPUT_BYTES // 2**20} MB.")
    try:
        body = json.loads(data.decode("utf-8-sig", "replace"), strict=False)
    except (ValueError, RecursionError):
        raise UserError("Its input is not JSON.") from None
    names = "hook_event_name", "session_id", "cwd", "transcript_path", "agent_id", "model"
    event, session, folder, log, subagent, model = (
        text_at(body, name)[:_MAX_FIELD_LENGTH] for name in names
    )
    if not (event and session):
        raise UserError("Its input lacks hook_event_name or session_id.")
    has_log = body.get("transcript_path", "") is not None
    is_slash = text_at(body, "prompt").startswith("/")
    return wire.Request(event, session, folder, log if has_log else None, subagent, model, is_slash)


def _reply_to(request: wire.Request, home: Home, agent: str) -> wire.Reply:
    signs.note_fired(home, agent)
    if is_under_another_guard(home, request.session):
        return wire.Reply()
    starter = process.starter()
    if request.log is None and agent == "codex" and not process.is_codex_exec(starter):
        # This is the thread that writes a title, whose one call no log has.
        return wire.Reply()
    launcher, told = Launcher(home, agent, starter), []
    while (reply := _from_guard(request, launcher, home)).is_held:
        told.append(reply.told)
        if process.is_codex_exec(starter):
            process.interrupt(starter, reply.stop)
            return reply
        time.sleep(_HOLD_SECONDS)
        if not process.is_alive(starter) or is_under_another_guard(home, request.session):
            break
    else:
        told.append(reply.told)
    return reply._replace(told="\n".join(filter(None, told)))


def _from_guard(request: wire.Request, launcher: Launcher, home: Home) -> wire.Reply:
    may_be_hosts = _has_host() and request.event in _EDGES
    for _ in range(_TRIES):
        if (connection := launcher.find()) is None and may_be_hosts:
            return wire.Reply()
        try:
            with connection or launcher.start() as connection, suppress(ConnectionError):
                return _ask(connection, request)
        except TimeoutError:
            launcher.dismiss()
            raise UserError(f"Its guard did not answer in {PATIENCE_SECONDS:g} s.") from None
    raise UserError(f"Its guard ended without an answer. See {home.hooks_log}.")


def _ask(connection: socket.socket, request: wire.Request) -> wire.Reply:
    connection.sendall(wire.encoded(request))
    with connection.makefile("rb") as lines:
        if not (line := lines.readline()).endswith(b"\n"):
            raise ConnectionResetError
    return wire.Reply(**json.loads(line))
