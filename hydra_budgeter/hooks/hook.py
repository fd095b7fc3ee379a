"""One run of `budgeter hook`: the agent's input to its guard, and the guard's word to the agent."""

import json
import os
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

from hydra_budgeter import agents
from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.answers import Answer
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.hooks import signs, wire
from hydra_budgeter.hooks.launcher import Launcher
from hydra_budgeter.hooks.wire import HookRequest, Reply

if TYPE_CHECKING:
    from hydra_budgeter.hooks.agent_process import AgentProcess

MAX_INPUT_BYTES = 256 * 2**20
_MAX_FIELD_LENGTH = 4096
_OPENING_LENGTH = 32
_DETAILS_DEPTH = 2
_MAX_DETAILS = 50
_MAX_DETAIL_LENGTH = 256
_PATHS = ("cwd", "transcript_path")
PATIENCE_SECONDS = 20.0
"""How long a hook waits for its answer. Its agent waits a little longer for the hook."""
_HOLD_SECONDS = 0.25
"""Between two looks at whether a tool call that is held has room."""
_TRIES = 3
"""A guard may be leaving, or be killed, just as it is asked."""


def run(home: Home, agent: str) -> int:
    """Gives the exit code. Whatever goes wrong, the agent goes on, and its user is told."""
    request = HookRequest()
    try:
        signs.note_fired(home, agent)
        request = _read_request()
        reply = Hook(home, agent, request).reply()
    except Exception as error:
        cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}."
        reply = Reply(signs.unguarded(f"Its hook has failed. {clipped(cause, 300)}"))
    if not (reply.told or reply.refusal or reply.stop):
        return 0
    answer = Answer(request.event, reply.told, reply.refusal, reply.stop, request.details)
    output = agents.named(agent).hooks.output_for(answer)
    for text, stream in (output.stdout, sys.stdout), (output.stderr, sys.stderr):
        if text:
            print(text, file=stream)
    return output.exit_code


class Hook:
    """The one that this process was started for. It loads an adapter only if it has to."""

    def __init__(self, home: Home, agent: str, request: HookRequest) -> None:
        self._home, self._launcher = home, Launcher(home)
        self._request = request._replace(
            agent=agent, parent_pid=os.getppid(), environment=dict(os.environ)
        )
        if request.subagent == request.session and (find := agents.named(agent).hooks.session_of):
            self._request = self._request._replace(session=find(request.details, os.environ))
        if request.has_no_log:
            is_aside = agents.named(agent).hooks.has_side_threads and not self._is_headless()
            self._request = self._request._replace(is_aside=is_aside)

    def reply(self) -> Reply:
        reply = self._ask(self._request)
        said = "\n".join(filter(None, (reply.told, reply.refusal, reply.stop)))
        if said and self._is_headless():
            self._agent_process.show(said)
        if not reply.is_held:
            return reply
        if self._is_headless():
            self._agent_process.interrupt()
            return Reply(reply.stop, signs.END_THE_TURN)
        hooks = agents.named(self._request.agent).hooks
        hook = self._agent_process.with_hook(self._request)
        if hooks.end_turn and hooks.end_turn(hook):
            return Reply(reply.stop)
        if hooks.shows_output_at_once:
            pause = Answer(self._request.event, f"{reply.stop}\n{signs.PAUSED}", "", "")
            print(hooks.output_for(pause).stdout, flush=True)
        began = time.monotonic()
        return self._hold(reply, lambda: time.monotonic() - began >= hooks.hold_seconds(hook))

    @cached_property
    def _agent_process(self) -> "AgentProcess":
        from hydra_budgeter.hooks.agent_process import AgentProcess

        return AgentProcess.above_hook(self._request.parent_pid, self._request.agent)

    def _is_headless(self) -> bool:
        hooks = agents.named(self._request.agent).hooks
        return hooks.is_headless(self._agent_process.command_line())

    def _hold(self, first: Reply, is_over: Callable[[], bool]) -> Reply:
        """Give no answer until there is room, or until it is plain that this holds nothing."""
        request, reply, told = self._request._replace(held_ms=now_ms()), first, [first.told]
        while reply.is_held:
            has_gone = os.getppid() != request.parent_pid or not self._agent_process.is_alive()
            if has_gone or is_over():
                return Reply(first.stop, signs.END_THE_TURN)
            time.sleep(_HOLD_SECONDS)
            reply = self._ask(request)
            told.append(first.stop if reply.refusal else reply.told)
        return reply._replace(told="\n".join(filter(None, told)))

    def _ask(self, request: HookRequest) -> Reply:
        # A claim alone is not enough: an editor may have a session open that goes on in a terminal.
        if request.has_host and _is_claimed(self._home, request.session):
            return Reply()
        deadline = time.monotonic() + PATIENCE_SECONDS
        for _ in range(_TRIES):
            if (found := self._launcher.find()) is None and request.is_left_to_host:
                return Reply()
            with found or self._launcher.start() as connection, suppress(ConnectionError):
                connection.sendall(wire.encoded(request))
                return self._await_reply(connection, deadline)
        raise UserError(f"Its guard ended without an answer. See {self._home.hooks_log}.")

    def _await_reply(self, connection: socket.socket, deadline: float) -> Reply:
        """Raises ConnectionError once the guard has gone, or has been ended as stuck."""
        received = b""
        while not received.lstrip().endswith(b"\n"):
            if time.monotonic() > deadline:
                self._launcher.dismiss()
                raise UserError(f"Its guard did not answer in {PATIENCE_SECONDS:g} s.")
            try:
                if not (more := connection.recv(2**16)):
                    raise ConnectionResetError
                received += more
            except TimeoutError:
                self._launcher.end_stuck_guard()
        return Reply(**json.loads(received))


def _is_claimed(home: Home, session: str) -> bool:
    from hydra_budgeter.store.claims import is_claimed

    return is_claimed(home, session)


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
    has_no_log = body.get("transcript_path", "") is None
    opening = text_at(body, "prompt")[:_OPENING_LENGTH]
    details = _details_of(body, _DETAILS_DEPTH)
    request = HookRequest(event, session, folder, log, subagent, model, opening)
    return request._replace(has_no_log=has_no_log, details=details)


def _details_of(body: dict[str, object], depth: int) -> dict[str, object]:
    """Leaves out lists, long texts and deep objects, which is where a conversation's text is."""
    details: dict[str, object] = {}
    for key, value in islice(body.items(), _MAX_DETAILS):
        longest = _MAX_FIELD_LENGTH if key in _PATHS else _MAX_DETAIL_LENGTH
        is_long = isinstance(value, str) and len(value) > longest
        if isinstance(value, dict) and depth > 1:
            details[key[:_MAX_DETAIL_LENGTH]] = _details_of(value, depth - 1)
        elif not (is_long or isinstance(value, (dict, list))):
            details[key[:_MAX_DETAIL_LENGTH]] = value
    return details
