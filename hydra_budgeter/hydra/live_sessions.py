"""The live sessions: joining their chains, attaching to them, and letting them go."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote

from hydra_budgeter.acp.shapes import member
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.session.events import Closed, Described, Event
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.remedies import SHELL_COMMAND
from hydra_budgeter.guard.guard import Guard, Host
from hydra_budgeter.hydra.endpoint import Endpoint, RestError
from hydra_budgeter.hydra.wire import METHOD_NOT_FOUND, CallError, Wire
from hydra_budgeter.records.meta import Record, find_record, record_from
from hydra_budgeter.tasks import Tasks

log = logging.getLogger(__name__)

_KILL_PAUSES_SECONDS = (0, 0.2, 1, 3)


class Live(NamedTuple):
    """A session as the running daemon describes it."""

    record: Record
    is_running_here: bool
    is_busy: bool
    clients: int
    is_unattended: bool


def live_from(body: object, session_id: str) -> Live:
    clients = member(body, "attachedClients")
    # A newer daemon also lists other machines' sessions, which are those machines' to guard.
    is_remote = member(body, "remote") not in (None, False, "")
    return Live(
        record_from(body, session_id),
        member(body, "status") != "cold" and not is_remote,
        member(body, "busy") is True,
        clients if isinstance(clients, int) else 1,
        member(body, "interactive") is False,
    )


def _path_of(session_id: str) -> str:
    return f"/v1/sessions/{quote(session_id, safe='', errors='replace')}"


@dataclass(eq=False)
class Followed:
    """What this connection knows of one session. The guard keeps its turns and its money."""

    key: SessionKey
    order: asyncio.Lock = field(default_factory=asyncio.Lock)
    """The lock is fair, so a session's events are handled in the order they were sent."""
    queued: int = 0
    events: int = 0
    """Counts the session's events, which shows when an answer from REST is out of date."""
    waiting_readings: int = 0
    waiting_gates: int = 0
    cancels: int = 0
    """Counts the cancels that its clients have sent."""
    cancelled_at: float = 0.0
    """The monotonic time of the guard's last cancel, until hydra has echoed that cancel."""
    is_known: bool = False
    is_joined: bool = False
    is_attached: bool = False
    is_greeted: bool = False
    is_closed: bool = False
    is_gone: bool = False
    is_script: bool = False
    """True if `hydra cat` made the session, and no person has taken it over."""
    has_no_person: bool = False
    is_sent_by_script: bool | None = None
    """Whether a script sent its latest prompt. Only an attached client is told this."""
    lost_a_client: bool = False
    clients: int | None = None
    """How many it had at the last count, without the guard. None before the first count."""
    upstream: str = ""
    """The agent's own id of the session, which names its log."""

    @property
    def id(self) -> str:
        return self.key.id

    @property
    def is_for_script(self) -> bool:
        return self.is_script if self.is_sent_by_script is None else self.is_sent_by_script

    def other_clients(self, live: Live) -> int:
        return live.clients - self.is_attached

    @property
    def is_unattended(self) -> bool:
        return self.has_no_person or self.is_for_script


class LiveSessions:
    """The sessions that one connection follows."""

    def __init__(self, guard: Guard, host: Host, wire: Wire, endpoint: Endpoint) -> None:
        self._guard, self._host, self.wire, self.endpoint = guard, host, wire, endpoint
        self.tasks = Tasks()
        self.followed: dict[str, Followed] = {}
        self.joining: set[str] = set()
        self.uses_attach = False
        self.slash = ""
        """How a slash command starts, where the daemon has them."""

    def get(self, session_id: str) -> Followed:
        if (followed := self.followed.get(session_id)) is None:
            followed = self.followed[session_id] = Followed(SessionKey(HYDRA, session_id))
        followed.events += 1
        return followed

    def in_order(
        self, followed: Followed, work: Callable[[Followed], Awaitable[object]]
    ) -> asyncio.Task[object]:
        async def run() -> None:
            try:
                async with followed.order:
                    await work(followed)
            finally:
                followed.queued -= 1

        followed.queued += 1
        return self.tasks.spawn(run())

    async def report(self, event: Event) -> None:
        for effect in await self._guard.handle(event):
            self._host.carry_out(effect)

    def command_for(self, followed: Followed) -> str:
        return self.slash if self.slash and not followed.is_for_script else SHELL_COMMAND

    async def fetch(self, path: str) -> object:
        """Gives the daemon's answer over REST, or None if there is none."""
        try:
            return await asyncio.to_thread(self.endpoint.request, path)
        except RestError as error:
            log.debug("%s", error)
            return None

    async def ask(self, session_id: str) -> Live | None:
        body = await self.fetch(_path_of(session_id))
        return None if body is None else live_from(body, session_id)

    async def count_clients(self, followed: Followed) -> bool:
        """Whether it has gained one, which hydra tells nobody. Run this in the session's order."""
        before, live = followed.clients, await self.ask(followed.id)
        followed.clients = followed.other_clients(live) if live else before
        return before is not None and (followed.clients or 0) > before

    async def kill(self, followed: Followed) -> None:
        """End a session's agent. The session keeps its history, and wakes at its next prompt."""
        path = f"{_path_of(followed.id)}/kill"
        for pause_seconds in _KILL_PAUSES_SECONDS:
            await asyncio.sleep(pause_seconds)
            try:
                await asyncio.to_thread(self.endpoint.request, path, "POST")
                return
            except RestError as error:
                reason = str(error)
        fact = f"hydra did not close this session, and its agent may still be spending: {reason}."
        self._guard.notice(
            followed.key, Message(fact, f"Run `hydra-acp sessions kill {followed.id}`.")
        )

    async def on_disk(self, session_id: str) -> Record | None:
        return await asyncio.to_thread(find_record, self._guard.home.sessions, session_id)

    async def join(self, followed: Followed) -> None:
        """Adds this transformer to the session's chain, as not every session starts with it."""
        if not followed.is_joined:
            followed.is_joined = await self.try_to_join(followed.id)

    async def try_to_join(self, session_id: str) -> bool:
        """Gives False if the join failed and is worth another try."""
        self.joining.add(session_id)
        try:
            await self.wire.call("hydra-acp/transformer/attach", {"sessionId": session_id})
        except CallError as error:
            log.debug("%s", error)
            return error.code == METHOD_NOT_FOUND
        finally:
            self.joining.discard(session_id)
        return True

    async def attach(self, followed: Followed) -> Live | None:
        """Receive a session's updates. Only for a live one: attaching wakes a closed one."""
        if not self.uses_attach or followed.is_attached or followed.is_closed:
            return None
        try:
            result = await self.wire.call(
                "session/attach", {"sessionId": followed.id, "historyPolicy": "none"}
            )
        except CallError as error:
            log.warning("Can't follow %s (%s); its spend is read from disk.", followed.id, error)
            await self.learn(followed)
            return None
        followed.is_attached = True
        live = live_from(member(result, "_meta", "hydra-acp"), followed.id)
        await self.learn(followed, live)
        return live

    async def learn(self, followed: Followed, live: Live | None = None) -> bool:
        """Find out whose session this is, and count what it spent unseen. False if nobody knows."""
        live = live or await self.ask(followed.id)
        # The session is opened first, so that what its records say describes it.
        await self.report(Described(followed.key))
        record = await self._guard.read_records(followed.key, live.record if live else None)
        followed.is_known = True
        if record:
            followed.is_script, followed.upstream = record.is_script, record.upstream
            followed.has_no_person = bool(live and live.is_unattended)
        await self.report(Described(followed.key, command=self.command_for(followed)))
        return record is not None

    async def lifetime(self, followed: Followed) -> Reading | None:
        """Gives hydra's total for a session, and how much of it earlier agents spent."""
        live, stored = await asyncio.gather(self.ask(followed.id), self.on_disk(followed.id))
        on_disk = stored.lifetime if stored else None
        if live is None:
            # The file lags, so it can disprove a fall in the total, but can't confirm one.
            counted = self._guard.view(followed.key).counted.total_micro_cents
            return on_disk if on_disk and on_disk.total_micro_cents > counted else None
        banked = on_disk.banked_micro_cents if on_disk else 0
        lifetime = live.record.lifetime
        return lifetime._replace(banked_micro_cents=banked) if lifetime else None

    async def detach(self, followed: Followed) -> None:
        if followed.is_attached and not followed.is_closed:
            followed.is_attached, followed.is_sent_by_script = False, None
            with suppress(CallError):
                await self.wire.call("session/detach", {"sessionId": followed.id})

    async def leave_if_last(self, followed: Followed) -> None:
        """Detaches after the last client has left, so as not to keep a one-shot session alive."""
        may_be_last = followed.lost_a_client and followed.is_attached
        if not may_be_last or self._guard.view(followed.key).has_turn:
            return
        followed.lost_a_client = False
        # The record is asked, as REST only guesses whether a session is interactive.
        stored = await self.on_disk(followed.id)
        if stored and stored.is_interactive:
            return
        live = await self.ask(followed.id)
        if live and live.clients <= 1:
            followed.lost_a_client = live.is_busy
            if not live.is_busy:
                await self.detach(followed)

    def close(self, followed: Followed) -> None:
        """Closes a session after its queued events. If it wakes, it is followed afresh."""
        followed.is_closed = True

        async def finish(_: Followed) -> None:
            await self.report(Closed(followed.key))
            was_attached = followed.is_attached
            followed.is_known = followed.is_joined = followed.is_attached = False
            followed.is_closed = followed.is_greeted = False
            if followed.events == events:
                followed.is_gone = True
                del self.followed[followed.id]
                if not was_attached:
                    await self._guard.read_records(followed.key)

        events = followed.events = followed.events + 1
        self.in_order(followed, finish)
