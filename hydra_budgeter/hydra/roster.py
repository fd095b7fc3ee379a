"""The live sessions: joining their chains, attaching to them, and letting them go."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote

from hydra_budgeter.core.accounts import Session
from hydra_budgeter.core.counting import Reading, Tally, member
from hydra_budgeter.core.history import History
from hydra_budgeter.core.rules import Who
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.guard.tasks import Tasks
from hydra_budgeter.home import now_ms
from hydra_budgeter.hydra.catch_up import catch_up, read_missed, who_of
from hydra_budgeter.hydra.endpoint import Endpoint, RestError
from hydra_budgeter.hydra.wire import METHOD_NOT_FOUND, CallError, Wire
from hydra_budgeter.records.meta import Record, find_record, record_from

log = logging.getLogger(__name__)


class Live(NamedTuple):
    """A session as the running daemon describes it."""

    record: Record
    is_warm: bool
    is_busy: bool
    clients: int
    is_unattended: bool


def live_from(body: object, session_id: str) -> Live:
    clients = member(body, "attachedClients")
    return Live(
        record_from(body, session_id),
        member(body, "status") != "cold",
        member(body, "busy") is True,
        clients if isinstance(clients, int) else 1,
        member(body, "interactive") is False,
    )


@dataclass(eq=False)
class Followed:
    session: Session
    order: asyncio.Lock = field(default_factory=asyncio.Lock)
    """First come, first served, so a session's events are handled in the order they were sent."""
    queued: int = 0
    events: int = 0
    """Counts them, so that an answer from REST can be told to be out of date."""
    waiting_readings: int = 0
    waiting_gates: int = 0
    is_known: bool = False
    is_joined: bool = False
    is_attached: bool = False
    is_closed: bool = False
    is_gone: bool = False
    is_script: bool = False
    """Made by `hydra cat`, and never taken over by a person."""
    has_no_person: bool = False
    is_sent_by_script: bool | None = None
    """Of its latest prompt, which only an attached client is told of."""
    is_in_own_turn: bool = False
    lost_a_client: bool = False
    greeting: str | None = None

    @property
    def id(self) -> str:
        return self.session.id

    @property
    def is_for_script(self) -> bool:
        return self.is_script if self.is_sent_by_script is None else self.is_sent_by_script

    @property
    def is_unattended(self) -> bool:
        return self.has_no_person or self.is_for_script


class Roster:
    def __init__(self, guard: Guard, wire: Wire, endpoint: Endpoint, tasks: Tasks) -> None:
        self._guard, self.wire, self._endpoint, self.tasks = guard, wire, endpoint, tasks
        self.followed: dict[str, Followed] = {}
        self.joining: set[str] = set()
        self.uses_attach = False
        self.slash = ""
        """How a slash command starts, where the daemon has them."""

    def get(self, session_id: str) -> Followed:
        if (followed := self.followed.get(session_id)) is None:
            followed = Followed(self._guard.ledger.open(session_id, Who()))
            self.followed[session_id] = followed
        followed.events += 1
        return followed

    def in_order(self, followed: Followed, work: Callable[[Followed], Awaitable[object]]) -> None:
        async def run() -> None:
            try:
                async with followed.order:
                    await work(followed)
            finally:
                followed.queued -= 1

        followed.queued += 1
        self.tasks.spawn(run())

    async def ask(self, session_id: str) -> Live | None:
        path = f"/v1/sessions/{quote(session_id, safe='')}"
        try:
            return live_from(await asyncio.to_thread(self._endpoint.request, path), session_id)
        except RestError as error:
            log.debug("%s", error)
            return None

    async def on_disk(self, session_id: str) -> Record | None:
        return await asyncio.to_thread(find_record, self._guard.home.sessions, session_id)

    async def join(self, followed: Followed) -> None:
        """Not every session has this transformer in its chain."""
        if not followed.is_joined:
            followed.is_joined = await self.try_to_join(followed.id)

    async def try_to_join(self, session_id: str) -> bool:
        """False if it is worth another try."""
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
        guard = self._guard
        await guard.fresh()
        tally, horizon_ms = (
            guard.ledger.facts.tallies.get(followed.id),
            guard.ledger.facts.horizon_ms,
        )

        def read() -> tuple[Record, Who, History | None] | None:
            stored = find_record(guard.home.sessions, followed.id)
            if stored is None:
                # Without its dates, what a session spent before the guard knew it can't be told.
                return (
                    (live.record, who_of(live.record), _bare(live.record, tally)) if live else None
                )
            record = _merged(stored, live.record) if live else stored
            return record, who_of(record), read_missed(record, tally, horizon_ms)

        found = await asyncio.to_thread(read)
        followed.is_known = True
        if found:
            record, who, history = found
            followed.is_script = record.is_script
            followed.has_no_person = bool(live and live.is_unattended)
            self.describe(followed, who)
            guard.metering.gauge(followed.session).resume(record.context_tokens, record.updated_ms)
            if history:
                guard.carry(guard.ledger.catch_up(followed.id, who, history, now_ms()))
        self.note_sender(followed, followed.is_sent_by_script)
        return found is not None

    def note_sender(self, followed: Followed, is_script: bool | None) -> None:
        followed.is_sent_by_script = is_script
        followed.session.command = (
            "budgeter" if followed.is_for_script else self.slash or "budgeter"
        )

    def describe(self, followed: Followed, told: Who) -> None:
        self._guard.metering.describe(followed.session, told)

    async def lifetime(self, followed: Followed) -> Reading | None:
        """hydra's own figure, and how much of it earlier agents spent."""
        live, stored = await asyncio.gather(self.ask(followed.id), self.on_disk(followed.id))
        on_disk = stored.lifetime if stored else None
        if live is None:
            # The file lags, so it can show that a fall is none, but not confirm one.
            counted = self._guard.ledger.tally(followed.id).total_micro_cents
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
        """An attachment would keep a one-shot session alive, and the last detach ends it."""
        if not (followed.lost_a_client and followed.is_attached) or followed.session.turn:
            return
        followed.lost_a_client = False
        stored = await self.on_disk(followed.id)  # REST only guesses `interactive`
        if stored and stored.is_interactive:
            return
        live = await self.ask(followed.id)
        if live and live.clients <= 1:
            followed.lost_a_client = live.is_busy
            if not live.is_busy:
                await self.detach(followed)

    def close(self, followed: Followed) -> None:
        """Its attachment ends with it. If it wakes it is followed afresh, behind what is queued."""
        followed.is_closed = True

        async def finish(_: Followed) -> None:
            self._guard.close(followed.session)
            was_attached = followed.is_attached
            followed.is_known = followed.is_joined = followed.is_attached = False
            followed.is_closed, followed.greeting = False, None
            if followed.events == events:
                followed.is_gone = True
                del self.followed[followed.id]
                if not was_attached:
                    await catch_up(self._guard, followed.id)
            else:
                followed.session = self._guard.ledger.open(followed.id, followed.session.who)

        events = followed.events = followed.events + 1
        self.in_order(followed, finish)


def _bare(live: Record, tally: Tally | None) -> History | None:
    return History(0, [], live.lifetime, 0, now_ms()) if tally else None


def _merged(stored: Record, live: Record) -> Record:
    """The daemon's figures are newer; only the file has dates, import and banked part."""
    record = stored._replace(agent=live.agent or stored.agent, model=live.model or stored.model)
    record = record._replace(is_script=stored.is_script and not live.is_interactive)
    before = stored.lifetime or Reading(0)
    if live.lifetime and live.lifetime.total_micro_cents != before.total_micro_cents:
        lifetime = live.lifetime._replace(banked_micro_cents=before.banked_micro_cents)
        record = record._replace(lifetime=lifetime, updated_ms=now_ms())
    return record
