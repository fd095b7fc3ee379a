"""Follows the agents' own logs of a guard's sessions, and hands it their calls."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from hydra_budgeter.agents.common.agent import Agent, Log, LogLocation
from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import LogProgress
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call, LogCursor, LoggedTotal, largest
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.home import now_ms
from hydra_budgeter.tasks import Tasks

log = logging.getLogger(__name__)

BUSY_SECONDS = 0.025
"""How often a log is looked at during a turn, and while its subagents are at work."""
IDLE_SECONDS = 2.0
"""How often any other is."""
AFTER_TURN_SECONDS = 3.0
AFTER_SUBAGENT_SECONDS = 120.0
"""With `AFTER_TURN_SECONDS`, how long a log stays busy after each."""
LINGER_SECONDS = 600.0
"""A closed session's log is followed until it is this quiet, as subagents can outlive it."""
PATIENCE_SECONDS = 0.5
"""How long an event waits for the log. On a slow disk, the calls then come after it."""
_STUCK_SECONDS = 30.0
"""A read that takes longer is no longer only slow, and its log counts as one that has failed."""
_RETRY_SECONDS = 1.0
_FIRST_SEARCH_SECONDS = 0.5
_LONGEST_SEARCH_SECONDS = 30.0


class LogSource(NamedTuple):
    """Where a session's log is, and from when on its calls are the session's own."""

    agent: Agent
    name: str
    """What that agent is called. After a swap, `labels` has the session's present one."""
    location: LogLocation
    labels: SpendLabels
    since_ms: int
    has_past: bool = True
    counted_until_ms: int | None = None
    """Set by hooks, which take over from other guards. A reported cost covers earlier calls."""


@dataclass(eq=False)
class _Watch:
    """One log that is followed. Its times are by the monotonic clock, except those in ms."""

    session: SessionKey
    source: LogSource
    is_catch_up: bool = False
    log: Log | None = None
    """None until it is first read, and while the settings have no use for it."""
    is_priced: bool = True
    """False while it is read only for its quota."""
    stored: LogProgress | None = None
    since_ms: int = 0
    is_first_read: bool = True
    is_closed: bool = False
    closed_ms: int = 0
    has_reopened: bool = False
    """A late call has opened its closed session again, which no front end will then close."""
    is_prompted: bool = False
    busy_until: float = 0.0
    last_call_at: float = field(default_factory=time.monotonic)
    search_at: float = 0.0
    """When a log that is not in its place is next searched for, if it is busy then."""
    search_pause: float = _FIRST_SEARCH_SECONDS
    retry_at: float = 0.0
    """Set while an internal error keeps its calls from being charged."""

    def go_back(self) -> None:
        """Read on from the ledger's cursor, which moves only with the entries of its calls."""
        self.log, self.search_at = None, 0.0
        self.retry_at = time.monotonic() + (_RETRY_SECONDS if self.retry_at else 0)

    def stay_busy(self, seconds: float) -> None:
        self.busy_until = max(self.busy_until, time.monotonic() + seconds)


class Follower:
    """Polls in a thread, and makes one pass at a time so that calls keep their order."""

    def __init__(
        self, ledger: Ledger, sessions: Sessions, take: Callable[[events.Event], Awaitable[None]]
    ) -> None:
        self._ledger, self._sessions, self._take = ledger, sessions, take
        self._watches: dict[SessionKey, dict[str, _Watch]] = {}
        self._catching_up: set[_Watch] = set()
        self._reading, self._woken, self._tasks = asyncio.Lock(), asyncio.Event(), Tasks()
        self._overdue: asyncio.Task[object] | None = None
        self._overdue_at = 0.0
        self._round_at = 0.0
        """When the idle logs are next looked at."""

    @property
    def is_behind(self) -> bool:
        """Whether a read is taking long, as on a busy machine while the price list is loading."""
        is_reading = self._overdue is not None and not self._overdue.done()
        return is_reading and time.monotonic() < self._overdue_at + _STUCK_SECONDS

    async def follow(self, session: SessionKey, source: LogSource) -> None:
        """Returns once what the log held before has been charged, or is taking long."""
        if not _is_file_name(source.location.id):
            return
        watches = self._watches.setdefault(session, {})
        for name, earlier in watches.items():
            is_present = name == source.location.id
            # A session that opens again has to hear anew that its log is followed.
            earlier.is_first_read |= earlier.is_closed and is_present
            earlier.is_closed, earlier.closed_ms = not is_present, now_ms()
            earlier.has_reopened = False
        if source.location.id not in watches:
            watches[source.location.id] = _Watch(session, source)
        self._woken.set()
        await self._read_now([watches[source.location.id]])

    async def catch_up(self, session: SessionKey, source: LogSource) -> bool:
        """Read a log to its end, once, unless it is followed. False after an internal error."""
        if not _is_file_name(source.location.id) or source.location.id in self._watches.get(
            session, {}
        ):
            return True
        self._catching_up.add(watch := _Watch(session, source, is_catch_up=True))
        try:
            await self._read_to_end([watch])
        finally:
            self._catching_up.discard(watch)
        return not watch.retry_at

    def go_back(self, session: SessionKey) -> None:
        """Have a session's calls read again, as an internal error has kept some uncharged."""
        for watch in (*self._all(), *self._catching_up):
            if watch.session == session:
                watch.go_back()
        self._woken.set()

    def repeats(self, session: SessionKey, subagent: str) -> int:
        return max((each.repeats(subagent) for each in self._logs_of(session)), default=0)

    def note_unread(self, session: SessionKey, log_id: str) -> None:
        """Record the session of a log that is not followed, for `import` and for later guards."""
        is_known = log_id in self._ledger.facts.log_progress.get(session, {})
        if self._ledger.is_loaded(session) and not is_known:
            self._ledger.post(LogProgress(session, log_id, None))

    async def read(self, session: SessionKey | None = None) -> None:
        """Look at one session's log now, or at all."""
        await self._read_now([each for each in self._all() if session in (None, each.session)])

    def cursors_of(self, session: SessionKey) -> tuple[LogCursor, ...]:
        """How far its logs have been read. The ledger has that only as of their last calls."""
        return tuple(cursor for each in self._logs_of(session) for cursor in each.cursors.values())

    def _logs_of(self, session: SessionKey) -> list[Log]:
        return [watch.log for watch in self._watches.get(session, {}).values() if watch.log]

    async def read_before(self, event: events.Event) -> None:
        """A verdict, an estimate, a cost and a turn's end each need the calls before them."""
        if not (self._watches and isinstance(event, _NEED_CALLS)):
            return
        if isinstance(event, events.SessionEvent):
            watches = list(self._watches.get(event.session, {}).values())
        else:
            watches = self._all()
        is_last = isinstance(event, (events.Closed, events.Stopping))
        for watch in watches:
            if isinstance(event, (events.PromptArrived, events.TurnEnded)):
                watch.stay_busy(AFTER_TURN_SECONDS)
            if isinstance(event, events.PromptArrived):
                watch.is_prompted, watch.has_reopened = True, False
                watch.search_pause = _FIRST_SEARCH_SECONDS
                watch.search_at = time.monotonic() + watch.search_pause
                self._woken.set()
        is_last_chance = is_last or isinstance(event, events.LogAwaited)
        is_thorough = is_last_chance and any(watch.is_prompted for watch in watches)
        is_cost = isinstance(event, events.UsageReported) and event.update.has_cost
        may_end_turn = is_cost or is_last or isinstance(event, events.TurnEnded)
        await self._read_now(watches, may_end_turn, is_thorough)
        for watch in watches if is_last else ():
            watch.is_closed, watch.closed_ms, watch.last_call_at = True, now_ms(), time.monotonic()
        if isinstance(event, events.Stopping):
            # Nothing could be stopped now. The next connection, or load, catches up.
            self._watches.clear()

    def wake(self) -> None:
        """Look at every log now, as the settings have changed."""
        self._round_at = 0.0
        self._woken.set()

    async def run(self) -> None:
        while True:
            now, watches = time.monotonic(), self._all()
            busy = [watch for watch in watches if self._is_busy(watch, now)]
            is_round = now >= self._round_at
            if is_round:
                self._round_at = now + IDLE_SECONDS
            self._woken.clear()
            try:
                await self._read(watches if is_round else busy)
                for watch in watches if is_round else ():
                    if watch.is_closed and now > watch.last_call_at + LINGER_SECONDS:
                        await self._let_go(watch)
            except Exception:
                log.exception("Internal error; the guard carries on.")
            if any(watch.log and watch.log.has_more for watch in watches):
                await asyncio.sleep(0)
            elif any(self._is_busy(watch, now) for watch in watches):
                await asyncio.sleep(BUSY_SECONDS)
            else:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._woken.wait(), IDLE_SECONDS if watches else None)

    def _all(self) -> list[_Watch]:
        return [watch for watches in self._watches.values() for watch in watches.values()]

    def _is_busy(self, watch: _Watch, now: float) -> bool:
        if watch.log is None:
            return False
        session = self._sessions.live.get(watch.session)
        return now < watch.busy_until or watch.log.has_more or bool(session and session.turn)

    async def _let_go(self, watch: _Watch) -> None:
        of_session = self._watches.get(watch.session, {})
        if of_session.pop(watch.source.location.id, None) and not of_session:
            del self._watches[watch.session]
            if watch.has_reopened:
                await self._take(events.Closed(watch.session))

    async def _read_now(
        self, watches: list[_Watch], may_end_turn: bool = False, is_thorough: bool = False
    ) -> None:
        watches = [watch for watch in watches if self._log_of(watch)]
        # A disk that hangs delays one event, and not each of those that follow.
        if watches and (self._overdue is None or self._overdue.done()):
            reading = self._tasks.spawn(self._read_to_end(watches, may_end_turn, is_thorough))
            await asyncio.wait([reading], timeout=PATIENCE_SECONDS)
            if not reading.done():
                self._overdue, self._overdue_at = reading, time.monotonic()

    async def _read_to_end(
        self, watches: list[_Watch], may_end_turn: bool = False, is_thorough: bool = False
    ) -> None:
        while watches:
            await self._read(watches, may_end_turn, is_thorough)
            watches = [watch for watch in watches if watch.log and watch.log.has_more]

    async def _read(
        self, watches: list[_Watch], may_end_turn: bool = False, is_thorough: bool = False
    ) -> None:
        if not watches:
            return
        async with self._reading:
            logs = {watch: each for watch in watches if (each := self._log_of(watch))}
            work = [
                (each, is_thorough or self._is_search_due(watch)) for watch, each in logs.items()
            ]
            states = [(each.is_found, each.version) for each in logs.values()]
            found = await asyncio.to_thread(_read_all, work) if work else []
            for (watch, read), state, calls in zip(logs.items(), states, found, strict=True):
                if calls is None:
                    await self._after_failed_read(watch)
                if calls is None or watch.log is not read:
                    continue
                was_first_read, totals = watch.is_first_read, read.take_totals()
                has_changed = was_first_read or (read.is_found, read.version) != state
                if not watch.is_priced:
                    watch.is_first_read &= read.has_more
                elif calls or totals or has_changed:
                    await self._hand_over(watch, read, calls, totals, may_end_turn)
                is_watched_only = not (watch.is_priced or was_first_read)
                await self._hand_over_quota(watch, read, calls if is_watched_only else [])

    async def _after_failed_read(self, watch: _Watch) -> None:
        """Its session has to know that the log is followed, so that hooks and updates check it."""
        is_first_failure = not watch.retry_at
        watch.go_back()
        if is_first_failure and watch.is_priced and not (watch.is_closed or watch.is_catch_up):
            await self._take(
                events.CallsLogged(watch.session, watch.source.labels, agent=watch.source.name)
            )

    def _log_of(self, watch: _Watch) -> Log | None:
        """It goes on from where the ledger says that it was last read."""
        source, facts = watch.source, self._ledger.facts
        stored = facts.log_progress.get(watch.session, {}).get(source.location.id)
        rules = self._ledger.rules
        if time.monotonic() < watch.retry_at:
            return None
        if (is_priced := rules.is_metered(source.name)) != watch.is_priced:
            watch.log, watch.is_priced = None, is_priced
        if not is_priced:
            # What is spent while its calls are not priced is not charged later.
            watch.source = source._replace(since_ms=now_ms())
            if stored and stored.since_ms is not None:
                self._ledger.post(stored._replace(since_ms=None))
            if not (source.agent.logs_quota and rules.has_quota):
                watch.log = None
            elif watch.log is None:
                watch.log = source.agent.log(source.location, stored.cursors if stored else ())
                watch.is_first_read = True
        elif watch.log is None and self._ledger.is_loaded(watch.session):
            watch.stored = stored or LogProgress(watch.session, source.location.id, None)
            since_ms = watch.stored.since_ms
            since_ms = source.since_ms if since_ms is None else since_ms
            watch.since_ms = max(since_ms, facts.recovered.until_ms)
            if source.counted_until_ms is not None:
                watch.since_ms = max(watch.since_ms, source.counted_until_ms)
            elif watch.session.owner == HYDRA:
                watch.since_ms = max(watch.since_ms, facts.caught_up.logs_from_ms or now_ms())
            watch.log = source.agent.log(source.location, watch.stored.cursors)
            # Calls that are read again after an error still belong to the running turn.
            watch.is_first_read |= not watch.retry_at
        return watch.log

    def _is_search_due(self, watch: _Watch) -> bool:
        """A new session has no log yet, and so is not searched for until its turn has run a bit."""
        now = time.monotonic()
        if watch.is_first_read:
            return bool(watch.stored and watch.stored.cursors) or watch.source.has_past
        if now < watch.search_at or not self._is_busy(watch, now):
            return False
        watch.search_pause = min(2 * watch.search_pause, _LONGEST_SEARCH_SECONDS)
        watch.search_at = now + watch.search_pause
        return True

    async def _hand_over_quota(self, watch: _Watch, agents_log: Log, unpriced: list[Call]) -> None:
        quotas, agents_log.quotas = agents_log.quotas, []
        of_subagents = [call for call in unpriced if call.subagent]
        if of_subagents:
            watch.last_call_at = time.monotonic()
            watch.stay_busy(AFTER_SUBAGENT_SECONDS)
        if quotas or of_subagents:
            name = watch.source.name
            await self._take(events.QuotaLogged(watch.session, name, quotas, of_subagents))

    async def _hand_over(
        self,
        watch: _Watch,
        agents_log: Log,
        calls: list[Call],
        totals: list[LoggedTotal],
        may_end_turn: bool,
    ) -> None:
        assert watch.stored is not None
        now = now_ms()
        if watch.since_ms > now:
            # The clock has been set back, and must hide no new call.
            watch.since_ms = now - LOG_LAG_MS
        is_missed = watch.is_first_read
        watch.is_first_read = is_missed and agents_log.has_more
        # A call without a time is old if it was there from the start of a log that is new to us.
        undated_ms = 0 if is_missed and not watch.stored.read_ms else now
        own = [call for call in calls if (call.at_ms or undated_ms) >= watch.since_ms]
        totals = [total for total in totals if total.first_call_ms >= watch.since_ms]
        if watch.is_closed and any(_is_taken_up(call, watch.closed_ms) for call in own):
            # It goes on elsewhere, as in a terminal. If it is opened here again, that is caught up.
            await self._let_go(watch)
            return
        if own and not is_missed:
            watch.last_call_at = time.monotonic()
            has_subagent = any(call.subagent for call in own)
            watch.stay_busy(AFTER_SUBAGENT_SECONDS if has_subagent else AFTER_TURN_SECONDS)
            self._woken.set()
        if not (own or totals) and watch.is_closed:
            return
        watch.has_reopened |= watch.is_closed and watch.session not in self._sessions.live
        cursors = tuple(agents_log.cursors.values())
        watch.stored = watch.stored._replace(since_ms=watch.since_ms, read_ms=now, cursors=cursors)
        logged = events.CallsLogged(watch.session, watch.source.labels, largest(own), watch.stored)
        await self._take(
            logged._replace(
                agent=watch.source.name,
                is_found=agents_log.is_found,
                is_missed=is_missed,
                is_catch_up=watch.is_catch_up,
                may_end_turn=may_end_turn,
                totals=totals,
                version=agents_log.version,
            )
        )
        if watch.log is None:
            watch.is_first_read = is_missed
        else:
            watch.retry_at = 0.0


_NEED_CALLS = (
    events.PromptArrived,
    events.CallAhead,
    events.UsageReported,
    events.TurnEnded,
    events.LogAwaited,
    events.Closed,
    events.Stopping,
)


def _read_all(work: list[tuple[Log, bool]]) -> list[list[Call] | None]:
    """Blocks. A log gives None after an internal error, which keeps no other from being read."""
    found: list[list[Call] | None] = []
    for agents_log, is_thorough in work:
        try:
            was_found, calls = agents_log.is_found, agents_log.read(is_thorough)
            if was_found and not agents_log.is_found:
                # It may only have moved, as when its session goes to a worktree.
                calls += agents_log.read(is_thorough=True)
            found.append(calls)
        except Exception:
            log.exception("Internal error in the log of %r.", agents_log.location.id)
            found.append(None)
    return found


def _is_taken_up(call: Call, closed_ms: int) -> bool:
    """Only subagents outlive a session, so a call of its own is another process's."""
    return not call.subagent and call.at_ms > closed_ms + LOG_LAG_MS


def _is_file_name(session_id: str) -> bool:
    """An id becomes part of paths, and must lead nowhere else."""
    return bool(session_id) and session_id not in (".", "..") and not {"/", "\0"} & set(session_id)
