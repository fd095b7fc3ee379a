"""One run of `budgeter hook`: the agent's input to its guard, and the guard's word to the agent."""

import json
import math
import os
import select
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

from hydra_budgeter import agents
from hydra_budgeter.agents.common.answers import Answer
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.hooks import signs, wire
from hydra_budgeter.hooks.hook_input import read_request
from hydra_budgeter.hooks.launcher import SILENCE_SECONDS, Launcher
from hydra_budgeter.hooks.wire import HookRequest, Reply

if TYPE_CHECKING:
    from hydra_budgeter.hooks.agent_process import AgentProcess

PATIENCE_SECONDS = 20.0
"""How long a hook waits for its answer. Its agent waits a little longer for the hook."""
USUAL_TIMEOUT_SECONDS = 30
"""How long an agent waits for a hook that has no `--timeout`."""
_MARGIN_SECONDS = 5
"""A waiting prompt's verdict is due this long before its hook gives up, and the hook gives up this
long before its agent would pass it over and send the prompt."""
_LOOK_SECONDS = 0.1
"""Between two looks at whether the agent still wants a waiting prompt."""
_HOLD_SECONDS = 0.25
"""Between two looks at whether a tool call that is held has room."""
_ENDING_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)
_TRIES = 3
"""A guard may be leaving, or be killed, just as it is asked."""


def run(home: Home, agent: str, timeout_seconds: int = 0) -> None:
    """After a fault the agent goes on, unless its prompt was waiting. Its user is told."""
    request = HookRequest()
    try:
        request = read_request()
        reply = Hook(home, agent, request, timeout_seconds).reply()
    except Exception as error:
        reply = Reply(signs.unguarded(f"Its hook has failed. {_cause_of(error)}"))
    if not reply.is_for_another_agent:
        signs.note_fired(home, agent)
    if reply.told or reply.refusal or reply.stop:
        answer = Answer(request.event, reply.told, reply.refusal, reply.stop, request.details)
        print(agents.named(agent).hooks.output_for(answer))


class Hook:
    """The one that this process was started for. It loads an adapter only if it has to."""

    def __init__(self, home: Home, agent: str, request: HookRequest, timeout_seconds: int) -> None:
        self._home, self._launcher = home, Launcher(home)
        usable_seconds = (timeout_seconds or USUAL_TIMEOUT_SECONDS) - _MARGIN_SECONDS
        self._gives_up_at = time.monotonic() + usable_seconds
        self._began_ms = now_ms()
        self._is_waiting = False
        """Its prompt has been found to lack room, so no fault may admit it any more."""
        self._is_told_to_end = False
        self._request = request._replace(
            agent=agent,
            parent_pid=os.getppid(),
            environment=dict(os.environ),
            knows_timeout=bool(timeout_seconds),
        )
        if request.subagent == request.session and (find := agents.named(agent).hooks.session_of):
            self._request = self._request._replace(session=find(request.details, os.environ))
        if request.has_no_log:
            is_aside = agents.named(agent).hooks.has_side_threads and not self._is_headless()
            self._request = self._request._replace(is_aside=is_aside)

    def reply(self) -> Reply:
        try:
            reply = self._ask(self._request)
        except Exception as error:
            if not self._is_waiting:
                raise
            reply = Reply(refusal=signs.no_longer_waiting(_cause_of(error)))
        if self._is_waiting:
            # It must live to print its verdict and exit with 0. A mask outlasts Python's handlers.
            signal.pthread_sigmask(signal.SIG_BLOCK, _ENDING_SIGNALS)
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
            print(signs.as_output(hooks, f"{reply.stop}\n{signs.TURN_WAITS}"), flush=True)
        began = time.monotonic()
        return self._hold(reply, lambda: time.monotonic() - began >= hooks.hold_seconds(hook))

    @cached_property
    def _agent_process(self) -> "AgentProcess":
        from hydra_budgeter.hooks.agent_process import AgentProcess

        return AgentProcess.above_hook(self._request.parent_pid, self._request.agent)

    def _is_headless(self) -> bool:
        hooks = agents.named(self._request.agent).hooks
        return hooks.is_headless(self._agent_process.command_line())

    def _is_abandoned(self) -> bool:
        """Whether the agent has ended, or has ended the shell that runs this hook."""
        return os.getppid() != self._request.parent_pid or not self._agent_process.is_alive()

    def _was_cancelled(self) -> bool:
        was_cancelled = agents.named(self._request.agent).hooks.was_cancelled
        return was_cancelled(self._request.details, self._began_ms)

    def _hold(self, first: Reply, is_over: Callable[[], bool]) -> Reply:
        """Give no answer until there is room, or until it is plain that this holds nothing."""
        request, reply, told = self._request._replace(held_ms=now_ms()), first, [first.told]
        while reply.is_held:
            if self._is_abandoned() or is_over():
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
            wait_seconds = max(0, round(self._gives_up_at - time.monotonic()) - _MARGIN_SECONDS)
            with found or self._launcher.start() as connection, suppress(ConnectionError):
                connection.sendall(wire.encoded(request._replace(wait_ms=1000 * wait_seconds)))
                return self._await_reply(connection, deadline)
            if self._is_waiting:
                # A new guard would admit it, as the running turns' holds went with the old one.
                break
        raise UserError(f"Its guard ended without an answer. See {self._home.hooks_log}.")

    def _await_reply(self, connection: socket.socket, deadline: float) -> Reply:
        for line in self._lines_from(connection):
            if line and not (reply := Reply(**json.loads(line))).is_waiting:
                return reply
            if line:
                self._wait(reply.told)
                deadline = math.inf
            if self._is_waiting and (self._is_abandoned() or self._was_cancelled()):
                return Reply(refusal=signs.WITHDRAWN)
            if self._is_told_to_end:
                raise UserError("Its hook was told to end.")
            if self._is_waiting and time.monotonic() > self._gives_up_at:
                raise UserError("Its hook has run out of time.")
            if time.monotonic() > deadline:
                self._launcher.dismiss()
                raise UserError(f"Its guard did not answer in {PATIENCE_SECONDS:g} s.")
        raise ConnectionResetError

    def _lines_from(self, connection: socket.socket) -> Iterator[bytes]:
        """Ends when the guard has gone, or has been ended as stuck. A silence gives empty lines."""
        received, heard_at = b"", time.monotonic()
        while True:
            if select.select([connection], [], [], _LOOK_SECONDS)[0]:
                if not (more := connection.recv(2**16)):
                    return
                *lines, received = (received + more).split(b"\n")
                heard_at = time.monotonic()
                yield from lines
            elif time.monotonic() > heard_at + SILENCE_SECONDS:
                self._launcher.end_stuck_guard()
                heard_at = time.monotonic()
            yield b""

    def _wait(self, why: str) -> None:
        """Tells the user why the prompt waits, where the agent has a way."""
        self._is_waiting = True
        signal.alarm(0)
        # An agent that is itself about to end may still send a prompt whose hook has been killed.
        for number in _ENDING_SIGNALS:
            signal.signal(number, self._note_ending_signal)
        hooks = agents.named(self._request.agent).hooks
        if why and (self._is_headless() or hooks.lacks_screen(self._agent_process.command_line())):
            self._agent_process.show(why)
        elif why and hooks.plugin:
            print(f"waiting: {why}", file=sys.stderr, flush=True)

    def _note_ending_signal(self, *_: object) -> None:
        """It raises nothing, as that could happen anywhere, and then admit the prompt."""
        self._is_told_to_end = True


def _cause_of(error: Exception) -> str:
    cause = str(error) if isinstance(error, UserError) else f"{type(error).__name__}: {error}."
    return clipped(cause, 300)


def _is_claimed(home: Home, session: str) -> bool:
    from hydra_budgeter.store.claims import is_claimed

    return is_claimed(home, session)
