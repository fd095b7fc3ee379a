"""One run of `budgeter hook`: the agent's input to its guard, and the guard's word to the agent."""

import json
import os
import socket
import sys
import time
from contextlib import suppress

from hydra_budgeter import agents
from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import HYDRAS_AGENT, WRAPPED_AGENT, Home, now_ms
from hydra_budgeter.hooks import signs, wire
from hydra_budgeter.hooks.launcher import PATIENCE_SECONDS, Launcher
from hydra_budgeter.hooks.starter import Starter
from hydra_budgeter.hooks.wire import HookRequest, Reply

MAX_INPUT_BYTES = 256 * 2**20
_MAX_FIELD_LENGTH = 4096
_OPENING_LENGTH = 32
_EDGES = ("SessionStart", "SessionEnd")
"""These may come before a guard has claimed the session, or after it has let it go."""
_HOLD_SECONDS = 0.25
"""Between two looks at whether a tool call that is held has room."""
_TRIES = 2
"""A guard may be leaving, or be killed, just as it is asked."""


def run(home: Home, agent: str) -> None:
    """Whatever goes wrong, the agent gets an answer that lets it go on, and its user is told."""
    try:
        signs.note_fired(home, agent)
        reply = Hook(home, agent).reply()
    except Exception as error:
        cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}."
        reply = Reply(signs.unguarded(f"Its hook has failed. {clipped(cause, 300)}"))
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


class Hook:
    """The one that this process was started for."""

    def __init__(self, home: Home, agent: str) -> None:
        self._home, self._starter = home, Starter.of_this_process()
        self._launcher = Launcher(home, agent, self._starter)
        self._agent = agent
        self._request = _read_request()
        if self._request.is_aside:
            is_aside = agents.named(agent).hooks.has_side_threads and not self._is_headless()
            self._request = self._request._replace(is_aside=is_aside)

    def _is_headless(self) -> bool:
        """This loads the agent's adapter, so a hook that has nothing to say does not ask."""
        return agents.named(self._agent).hooks.is_headless(self._starter.command_line())

    def reply(self) -> Reply:
        reply = self._ask(self._request)
        said = "\n".join(filter(None, (reply.told, reply.refusal, reply.stop)))
        if said and self._is_headless():
            self._starter.show(said)
        if not reply.is_held:
            return reply
        if self._is_headless():
            self._starter.interrupt()
            return Reply(reply.stop, signs.END_THE_TURN)
        return self._hold(reply)

    def _hold(self, first: Reply) -> Reply:
        """Give no answer until there is room, or until it is plain that this holds nothing."""
        request, reply, told = self._request._replace(held_ms=now_ms()), first, [first.told]
        parent = os.getppid()
        while reply.is_held:
            time.sleep(_HOLD_SECONDS)
            if os.getppid() != parent or not self._starter.is_alive():
                return Reply(first.stop, signs.END_THE_TURN)
            reply = self._ask(request)
            told.append(first.stop if reply.refusal else reply.told)
        return reply._replace(told="\n".join(filter(None, told)))

    def _ask(self, request: HookRequest) -> Reply:
        if is_under_another_guard(self._home, request.session):
            return Reply()
        is_left_to_host = _has_host() and (request.event in _EDGES or request.is_aside)
        for _ in range(_TRIES):
            if (found := self._launcher.find()) is None and is_left_to_host:
                return Reply()
            try:
                with found or self._launcher.start() as connection, suppress(ConnectionError):
                    return _exchange(connection, request)
            except TimeoutError:
                self._launcher.dismiss()
                raise UserError(f"Its guard did not answer in {PATIENCE_SECONDS:g} s.") from None
        raise UserError(f"Its guard ended without an answer. See {self._home.hooks_log}.")


def _has_host() -> bool:
    return bool(os.environ.get(HYDRAS_AGENT) or os.environ.get(WRAPPED_AGENT))


def _read_request() -> HookRequest:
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
    is_aside = body.get("transcript_path", "") is None
    opening = text_at(body, "prompt")[:_OPENING_LENGTH]
    return HookRequest(event, session, folder, log, subagent, model, opening, is_aside)


def _exchange(connection: socket.socket, request: HookRequest) -> Reply:
    connection.sendall(wire.encoded(request))
    with connection.makefile("rb") as lines:
        if not (line := lines.readline()).endswith(b"\n"):
            raise ConnectionResetError
    return Reply(**json.loads(line))
