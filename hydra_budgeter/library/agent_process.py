"""One agent behind `wrap`, driven by the `agent-client-protocol` package."""

import asyncio
import inspect
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Self

import acp
from acp import schema
from pydantic import ValidationError

from hydra_budgeter.library.amounts import AgentError

EXIT_SECONDS = 2.0
"""How long an agent has for each way of ending it, before the next and harder one."""
SAVE_SECONDS = 35.0
"""The longest that its guard takes to write the last charge."""
_LINE_BYTES = 2**24

Heard = Callable[[str, dict[str, Any]], None]
"""Gets each of the guard's notifications: its kind, and its params."""
Policy = Callable[[Any, list[Any]], object]


class Client:
    """What the agent may call. It offers no files and no terminal."""

    def __init__(
        self, heard: Heard, policy: Policy | None, failed: Callable[[Exception], None]
    ) -> None:
        """`failed` gets what the policy raises."""
        self._heard, self._policy, self._failed = heard, policy, failed
        self.session_id = ""
        self.texts: list[str] = []

    async def session_update(self, session_id: str, update: object, **_: object) -> None:
        if session_id != self.session_id or not isinstance(update, schema.AgentMessageChunk):
            return
        if isinstance(update.content, schema.TextContentBlock):
            self.texts.append(update.content.text)

    async def ext_notification(self, method: str, params: dict[str, Any]) -> None:
        owner, _, kind = method.partition("/")
        if owner == "hydra-budgeter":
            self._heard(kind, params)

    async def request_permission(
        self, tool_call: schema.ToolCallUpdate, options: list[schema.PermissionOption], **_: object
    ) -> schema.RequestPermissionResponse:
        choice: object = False
        try:
            choice = self._policy(tool_call, options) if self._policy else False
            choice = await choice if inspect.isawaitable(choice) else choice
        except Exception as error:
            self._failed(error)
            # That ends the agent, so no answer could be written. Closing cancels this wait.
            await asyncio.Event().wait()
        # A plain yes or no is for this call only, and is never one that the agent remembers.
        kind = "allow_once" if choice is True else "reject_once"
        named = [option for option in options if choice in (option, option.option_id)]
        for option in named or [option for option in options if option.kind == kind]:
            chosen = schema.AllowedOutcome(outcome="selected", option_id=option.option_id)
            return schema.RequestPermissionResponse(outcome=chosen)
        return schema.RequestPermissionResponse(outcome=schema.DeniedOutcome(outcome="cancelled"))


class AgentProcess:
    """Has one session. Its methods raise AgentError for whatever goes wrong with the agent."""

    def __init__(self, process: asyncio.subprocess.Process, client: Client) -> None:
        self._process, self._client = process, client
        self._agent = acp.connect_to_agent(client, process.stdin, process.stdout)  # type: ignore[arg-type]
        self._ending: asyncio.Task[None] | None = None

    @classmethod
    async def spawn(
        cls, arguments: Sequence[str], cwd: str, environment: Mapping[str, str], client: Client
    ) -> Self:
        command = sys.executable, "-P", "-m", "hydra_budgeter.wrap.capped", *arguments
        pipe = asyncio.subprocess.PIPE
        for_agent = json.dumps({name: os.fspath(value) for name, value in environment.items()})
        try:
            process = await asyncio.create_subprocess_exec(
                *command,
                stdin=pipe,
                stdout=pipe,
                cwd=cwd,
                # The guard's own environment stays the caller's, which says whose budgets apply.
                env={**os.environ, "HYDRA_BUDGETER_AGENT_ENV": for_agent},
                limit=_LINE_BYTES,
            )
        except OSError as error:
            raise AgentError(f"Can't start the agent in {cwd}: {error.strerror}.") from None
        return cls(process, client)

    @property
    def is_usable(self) -> bool:
        assert self._process.stdout is not None
        return self._ending is None and not self._process.stdout.at_eof()

    @property
    def text(self) -> str:
        """The answer to the last prompt, as far as it has come."""
        return "".join(self._client.texts)

    async def open_session(self, cwd: str) -> None:
        with _as_agent_error():
            await self._agent.initialize(1)
            opened = await self._agent.new_session(cwd, mcp_servers=[])
        self._client.session_id = opened.session_id

    async def prompt(self, text: str) -> str:
        """Gives the reason for which the turn has stopped."""
        self._client.texts = []
        with _as_agent_error():
            block = schema.TextContentBlock(type="text", text=text)
            return (await self._agent.prompt(self._client.session_id, [block])).stop_reason

    def end_now(self) -> None:
        """Without the moment that an agent at rest is given to exit by itself."""
        with suppress(ProcessLookupError):
            self._process.terminate()
        self._ending = self._ending or asyncio.create_task(self._end())

    async def close(self) -> None:
        """Returns once its last cost has been heard. The ending goes on if this is cancelled."""
        self._ending = self._ending or asyncio.create_task(self._end())
        await asyncio.shield(self._ending)

    async def _end(self) -> None:
        process = self._process
        assert process.stdin is not None and process.stdout is not None
        process.stdin.close()
        for harder in (process.terminate, process.kill):
            with suppress(TimeoutError):
                await asyncio.wait_for(process.wait(), EXIT_SECONDS)
            with suppress(ProcessLookupError):
                harder()
        # The guard outlives a kill, which ends only the agent and the process in front of it.
        with suppress(TimeoutError):
            async with asyncio.timeout(SAVE_SECONDS):
                while not process.stdout.at_eof():
                    await asyncio.sleep(0.01)
        await asyncio.sleep(0)
        with suppress(ConnectionError):
            await self._agent.close()


@contextmanager
def _as_agent_error() -> Iterator[None]:
    try:
        yield
    except acp.RequestError as error:
        raise AgentError(f"The agent has failed: {error}") from error
    except ValidationError as error:
        raise AgentError(f"The agent's answer breaks the protocol: {error}") from error
    except ConnectionError as error:
        raise AgentError("The agent has exited before it answered.") from error
