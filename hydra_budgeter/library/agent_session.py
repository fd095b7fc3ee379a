"""Runs an ACP agent under a cap, on the same engine as `budgeter wrap`."""

import os
import shlex
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from hydra_budgeter import extras
from hydra_budgeter.core.money import reported, units
from hydra_budgeter.library.amounts import (
    AgentError,
    Amount,
    BudgetExceededError,
    CostSnapshot,
    optional_limit,
)
from hydra_budgeter.library.tracker import Callback, CostPool, SessionTracker

if TYPE_CHECKING:
    from hydra_budgeter.library.agent_process import AgentProcess

Command = str | Sequence[str | os.PathLike[str]]


class Answer(NamedTuple):
    """What an agent has said to one prompt, and what its session has cost so far."""

    text: str
    cost: CostSnapshot


class AgentSession:
    """One conversation with an agent, for one event loop. Its prompts are taken in turn.

    The agent is started by the first prompt, and again by the first after it has ended.
    """

    def __init__(
        self,
        command: Command,
        max_cost_usd: Amount | None = None,
        on_cost_update: Callback | None = None,
        *,
        pool: CostPool | None = None,
        agent: str | None = None,
        use_budgets: bool = False,
        permissions: Callable[[Any, list[Any]], object] | None = None,
        cwd: str | os.PathLike[str] = ".",
        env: Mapping[str, str] | None = None,
    ) -> None:
        import asyncio

        if not extras.is_installed("acp"):
            raise ImportError(f"Can't run an agent: {extras.lack_of('acp')}.")
        words = shlex.split(command) if isinstance(command, str) else command
        self._command = [os.fspath(word) for word in words]
        if not self._command:
            raise ValueError("command must name the agent's program")
        if not (permissions is None or callable(permissions)):
            raise TypeError("permissions must be a function of the tool call and its options")
        self._tracker = SessionTracker(max_cost_usd, on_cost_update, agent, pool)
        self._uses_budgets, self._policy = use_budgets, permissions
        self._cwd, self._environment = os.path.abspath(cwd), env or {}
        self._process: AgentProcess | None = None
        self._turn = asyncio.Lock()
        self._error: Exception | None = None
        """Why the agent was ended, until that has been raised."""
        self._prompt_cap: tuple[int, int] | None = None
        """What was spent before the running prompt, and what that may add, in micro-cents."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def cost(self) -> CostSnapshot:
        """Over all its prompts, and all the processes that it has had."""
        return self._tracker.snapshot()

    async def ask(self, prompt: str, max_cost_usd: Amount | None = None) -> Answer:
        """`max_cost_usd` caps this prompt alone. Past any limit, the agent is ended."""
        if not isinstance(prompt, str):
            raise TypeError(f"prompt must be a str, not {type(prompt).__name__}")
        cap = optional_limit(max_cost_usd, "max_cost_usd")
        async with self._turn:
            text = ""
            if self._process and not self._process.is_usable:
                await self.close()
            self._check_limits()
            if self._tracker.left_micro_cents == 0:
                self._fail(self._tracker.exceeded())
            if self._error is None:
                text = await self._run(prompt, cap)
            return self._answer(text)

    async def close(self) -> None:
        """End the agent, and count its last calls. The next prompt starts a new conversation."""
        if process := self._process:
            await process.close()
            self._process = None

    async def _run(self, prompt: str, cap: int | None) -> str:
        text, spent = "", reported(self.cost.total_usd)
        self._prompt_cap = None if cap is None else (spent, cap)
        try:
            process = self._process or await self._start()
            try:
                reason = await process.prompt(prompt)
                if reason != "end_turn" and self._error is None:
                    warnings.warn(f"The agent has stopped early: {reason}.", stacklevel=3)
            finally:
                text = process.text
                self._count_turn()
        except AgentError as error:
            # The guard may have ended it, and then its own reason is the better one.
            await self.close()
            self._fail(error)
        except BaseException:
            # A task that is cancelled must not leave an agent spending.
            if self._process:
                self._process.end_now()
            await self.close()
            raise
        if self._error:
            await self.close()
        self._prompt_cap = None
        return text

    async def _start(self) -> "AgentProcess":
        import asyncio

        # The protocol's models take most of a second to import, and must not stall the loop.
        await asyncio.to_thread(import_module, "hydra_budgeter.library.agent_process")
        from hydra_budgeter.library.agent_process import AgentProcess, Client

        self._tracker.start_process()
        left = self._tracker.left_micro_cents
        terms = "none" if left is None else str(left), "budgets" if self._uses_budgets else "alone"
        client = Client(self._heard, self._policy, self._fail)
        process = self._process = await AgentProcess.spawn(
            [*terms, *self._command], self._cwd, self._environment, client
        )
        await process.open_session(self._cwd)
        return process

    def _answer(self, text: str) -> Answer:
        """Raises why the agent was ended, if it was."""
        error, self._error = self._error, None
        if isinstance(error, (BudgetExceededError, AgentError)):
            error.text, error.cost = text, self.cost
        if error:
            raise error
        return Answer(text, self.cost)

    def _count_turn(self) -> None:
        try:
            self._tracker.update(None)
        except Exception as error:
            self._fail(error)

    def _heard(self, kind: str, params: dict[str, Any]) -> None:
        """What a callback or a warning's filter raises here reaches the caller of `ask`."""
        try:
            if kind == "cost":
                names = "microCents", "input", "output", "cache_creation", "cache_read"
                self._tracker.follow(*(params[name] for name in names))
                self._check_limits()
            elif kind == "stop":
                self._fail(self._error_for(params))
            elif kind == "warning":
                warnings.warn(params["message"], stacklevel=1)
        except Exception as error:
            self._fail(error)

    def _error_for(self, stop: dict[str, Any]) -> Exception:
        if stop.get("isOfRun"):
            return self._tracker.exceeded()
        if "spent" not in stop:
            return AgentError(stop["message"])
        error = BudgetExceededError(stop["spent"], stop["limit"] or 0)
        error.reason = stop["message"]
        return error

    def _check_limits(self) -> None:
        try:
            self._tracker.check_budget()
        except BudgetExceededError as error:
            self._fail(error)
        if self._prompt_cap:
            before, cap = self._prompt_cap
            if (spent := reported(self.cost.total_usd) - before) > cap:
                self._fail(BudgetExceededError(units(spent), units(cap)))

    def _fail(self, error: Exception) -> None:
        """End the agent. The first reason is the one that is raised."""
        self._error = self._error or error
        if self._process:
            self._process.end_now()


async def ask(
    command: Command,
    prompt: str,
    max_cost_usd: Amount | None = None,
    on_cost_update: Callback | None = None,
    **options: Any,
) -> Answer:
    """One prompt to a new agent, which is then ended. The options are `AgentSession`'s."""
    async with AgentSession(command, max_cost_usd, on_cost_update, **options) as session:
        text = (await session.ask(prompt)).text
    # A call can reach its agent's log after the answer, and may be the one that passes the limit.
    return session._answer(text)
