"""Relays between a client on stdio and an agent, until the agent has gone."""

import asyncio
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, Protocol

from hydra_budgeter import logs
from hydra_budgeter.acp.shapes import Json
from hydra_budgeter.agents.common.acp_messages import FAILURE_WORDS
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.wrap.child import Child
from hydra_budgeter.wrap.inspector import Arrival, ClientInspector, Inspector, Passed
from hydra_budgeter.wrap.relay import Relay
from hydra_budgeter.wrap.supervisor import PASSED_ON, exit_as

GRACE_SECONDS = 2.0
"""An agent has this long between being asked to stop and being killed."""
_LEFTOVER_SECONDS = 0.3
_IDLE_SECONDS = 5.0
"""How long an agent with nothing to answer may outlive its client."""

OWN_ID = "hydra-budgeter:"
"""Starts the id of each request that the proxy itself sends to the client."""
# JSON can spell any letter as an escape, so a client's line that has one is looked at too.
_CLIENT_KEYWORDS = (b'"method"', b"\\u00", OWN_ID.encode())
_AGENT_KEYWORDS = (
    b'"result"',
    b'"error"',
    b"usage_update",
    b"model_update",
    b"option_update",
    b"state_update",
    *(word.encode() for word in FAILURE_WORDS),
)


class Listener(Protocol):
    """Handles a proxy's messages. The two handlers must finish in the order they were called."""

    edits_updates: bool
    gates_prompts: bool

    async def start(self) -> None: ...
    async def from_client(self, message: Json, arrival: Arrival) -> Passed: ...
    async def from_agent(self, message: Json, arrival: Arrival) -> Passed: ...
    async def client_left(self) -> None: ...
    async def stop(self) -> None: ...
    def is_answering(self) -> bool: ...


class Proxy:
    """Runs the two relays and the agent's process, and ends them in the right order."""

    def __init__(self, child: Child) -> None:
        logs.start("budgeter:")
        self.child = child
        self.to_agent = Relay(sys.stdin.fileno(), child.stdin, _CLIENT_KEYWORDS)
        self.to_client = Relay(child.stdout, sys.stdout.fileno(), _AGENT_KEYWORDS)
        self.exit_code: int | None = None
        """If this is set, the proxy exits with it and not with the agent's code."""
        self.loop = asyncio.new_event_loop()
        self._exited, self._drained = asyncio.Event(), asyncio.Event()
        self._is_told_to_go = False
        self._judging = Tasks()

    def run(self, listener: Listener) -> NoReturn:
        self.loop.run_until_complete(self._run(listener))
        code = self.child.process.returncode if self.exit_code is None else self.exit_code
        sys.stderr.flush()
        exit_as(code)

    def end_agent(self) -> None:
        self.child.signal(signal.SIGTERM)
        self.loop.call_later(GRACE_SECONDS, self.child.signal, signal.SIGKILL)

    async def _run(self, listener: Listener) -> None:
        for number in PASSED_ON:
            self.loop.add_signal_handler(number, self._pass_signal, number)
        await listener.start()

        def soon(work: Callable[[], object]) -> Callable[[], object]:
            return lambda: self.loop.call_soon_threadsafe(work)

        def client_ended() -> None:
            self.to_agent.close()
            self.loop.call_soon_threadsafe(self._judging.spawn, listener.client_left())
            self.loop.call_soon_threadsafe(self._outlive_client, listener, False)

        def wait() -> None:
            self.child.process.wait()
            self.loop.call_soon_threadsafe(self._exited.set)

        loop, judging = self.loop, self._judging
        of_client = Inspector(loop, judging, listener.from_client, edits_updates=False)
        if listener.gates_prompts:
            of_client = ClientInspector(loop, judging, listener.from_client, self.to_client.insert)
        of_agent = Inspector(loop, judging, listener.from_agent, listener.edits_updates)
        self.to_agent.start(of_client, client_ended, lambda: None)
        self.to_client.start(of_agent, soon(self._drained.set), soon(self.end_agent))
        threading.Thread(target=wait, daemon=True).start()
        self.loop.add_reader(self.child.supervisor_pipe, self._supervisor_gone)
        await self._exited.wait()
        self.child.signal(signal.SIGTERM)
        await self._drain()
        await self._judging.finish(GRACE_SECONDS)
        await listener.stop()
        self.child.clear_away()
        await asyncio.wait(
            [self.loop.run_in_executor(None, self.to_client.flush)], timeout=GRACE_SECONDS
        )

    async def _drain(self) -> None:
        """Passes on all that the agent wrote, but does not wait for a stray process's pipe."""
        while not self._drained.is_set():
            blocks = self.to_client.blocks
            with suppress(TimeoutError):
                await asyncio.wait_for(self._drained.wait(), _LEFTOVER_SECONDS)
            self.child.signal(signal.SIGKILL)
            if self.to_client.blocks == blocks and (
                self.to_client.is_waiting or self._is_told_to_go
            ):
                return

    def _supervisor_gone(self) -> None:
        self.loop.remove_reader(self.child.supervisor_pipe)
        self._pass_signal(signal.SIGKILL)

    def _pass_signal(self, number: int) -> None:
        self._is_told_to_go |= number not in (signal.SIGUSR1, signal.SIGUSR2)
        self.child.signal(number)

    def _outlive_client(self, listener: Listener, was_idle: bool) -> None:
        is_idle = not listener.is_answering() and self.to_client.is_waiting
        if is_idle and was_idle:
            self.end_agent()
        else:
            self.loop.call_later(_IDLE_SECONDS, self._outlive_client, listener, is_idle)
