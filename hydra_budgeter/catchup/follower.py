"""Follows the logs of a guard's live sessions, and hands it their calls as they come."""

import asyncio
import logging
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field

from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.catchup.reader import Batch, LogReader, Take
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import LogProgress
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.home import now_ms
from hydra_budgeter.tasks import Tasks

log = logging.getLogger(__name__)

IDLE_SECONDS = 2.0
"""How often a log is looked at while its session has no turn."""
AFTER_TURN_SECONDS = 3.0
AFTER_SUBAGENT_SECONDS = 120.0
"""These two say how long a log is looked at as during a turn, after a call of each kind."""
LINGER_SECONDS = 600.0
"""A closed session's log is followed until it is this quiet, as subagents can outlive it."""
PATIENCE_SECONDS = 0.5
"""How long an event waits for the log. On a slow disk, the calls then come after it."""
_STUCK_SECONDS = 30.0
"""A read that takes longer is no longer only slow, and its log counts as one that has failed."""
_RETRY_SECONDS = 1.0
_FIRST_SEARCH_SECONDS = 0.5
_LONGEST_SEARCH_SECONDS = 30.0
_THREADS = 64
"""A log that hangs keeps two threads at most, so many can hang before any other has to wait."""
_NEED_CALLS = (
    events.PromptArrived,
    events.CallAhead,
    events.UsageReported,
    events.TurnEnded,
    events.LogAwaited,
    events.Closed,
    events.Stopping,
)


@dataclass(eq=False)
class _Reading:
    """A reader, and the batches that threads have read with it and that are not yet charged."""

    reader: LogReader
    batches: deque[Batch | None] = field(default_factory=deque)
    lock: threading.Lock = field(default_factory=threading.Lock)
    last_seen: tuple[bool, str] = (False, "")
    """Whether the log was found, and its agent's version, as the session last heard."""

    def read(self, is_thorough: bool, may_wait: bool) -> None:
        """Blocks. The lock keeps the batches in the order of the log."""
        if self.lock.acquire(blocking=may_wait):
            try:
                self.batches.append(self.reader.read(is_thorough))
            finally:
                self.lock.release()


@dataclass(eq=False)
class _Watch:
    """One log that is followed. Its times are by the monotonic clock, except those in ms."""

    session: SessionKey
    source: LogSource
    reading: _Reading | None = None
    """None until it is first read, after an error, and while the settings have no use for it."""
    charging: asyncio.Lock = field(default_factory=asyncio.Lock)
    overdue: asyncio.Task[object] | None = None
    overdue_at: float = 0.0
    is_priced: bool = True
    """False while it is read only for its quota."""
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

    @property
    def is_overdue(self) -> bool:
        return self.overdue is not None and not self.overdue.done()

    def go_back(self) -> None:
        """Read on from the ledger's cursor, which moves only with the entries of its calls."""
        self.reading, self.search_at = None, 0.0
        self.retry_at = time.monotonic() + (_RETRY_SECONDS if self.retry_at else 0)

    def stay_busy(self, seconds: float) -> None:
        self.busy_until = max(self.busy_until, time.monotonic() + seconds)


class Follower:
    """Polls the logs in threads. Each log is read and charged apart, so none delays another."""

    def __init__(self, ledger: Ledger, sessions: Sessions, take: Take, poll_ms: int) -> None:
        """`poll_ms` says how often a log is looked at during a turn."""
        self._ledger, self._sessions, self._take, self._poll_ms = ledger, sessions, take, poll_ms
        self._watches: dict[SessionKey, dict[str, _Watch]] = {}
        self._woken, self._tasks = asyncio.Event(), Tasks()
        self._threads = ThreadPoolExecutor(_THREADS)
        self._round_at = 0.0
        """When the idle logs are next looked at."""

    async def follow(self, session: SessionKey, source: LogSource) -> None:
        """Returns once what the log held before has been charged, or is taking long."""
        if not source.location.is_safe:
            return
        watches = self._watches.setdefault(session, {})
        for name, earlier in watches.items():
            is_present = name == source.location.id
            # A session that opens again has to hear anew that its log is followed.
            earlier.is_first_read |= earlier.is_closed and is_present
            earlier.is_closed, earlier.closed_ms = not is_present, now_ms()
            earlier.has_reopened = False
        watch = watches.setdefault(source.location.id, _Watch(session, source))
        self._woken.set()
        await self._read_now([watch])

    def follows(self, log_id: str) -> bool:
        """Whether this log's session is open in this guard."""
        found = (watches.get(log_id) for watches in self._watches.values())
        return any(watch and not watch.is_closed for watch in found)

    def is_behind(self, session: SessionKey) -> bool:
        """Whether a read is taking long, as on a busy machine while the price list is loading."""
        now = time.monotonic()
        return any(
            each.is_overdue and now < each.overdue_at + _STUCK_SECONDS for each in self._of(session)
        )

    def repeats(self, session: SessionKey, subagent: str) -> int:
        logs = (watch.reading.reader.log for watch in self._of(session) if watch.reading)
        return max((each.repeats(subagent) for each in logs), default=0)

    def note_unread(self, session: SessionKey, log_id: str) -> None:
        """Record the session of a log that is not followed, for any later catch-up."""
        is_known = log_id in self._ledger.facts.log_progress.get(session, {})
        is_read = any(
            each.is_priced and each.source.location.id == log_id for each in self._of(session)
        )
        if self._ledger.is_loaded(session) and not (is_known or is_read):
            self._ledger.post(LogProgress(session, log_id, None))

    async def read(self, session: SessionKey | None = None) -> None:
        """Look at one session's log now, or at all."""
        await self._read_now(self._of(session) if session else self._all())

    async def read_before(self, event: events.Event) -> None:
        """A verdict, an estimate, a cost and a turn's end each need the calls before them."""
        if not (self._watches and isinstance(event, _NEED_CALLS)):
            return
        watches = self._of(event.session) if isinstance(event, events.SessionEvent) else self._all()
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
            is_round = now >= self._round_at
            if is_round:
                self._round_at = now + IDLE_SECONDS
            self._woken.clear()
            try:
                await self._poll([each for each in watches if is_round or self._is_busy(each, now)])
                for watch in watches if is_round else ():
                    if watch.is_closed and now > watch.last_call_at + LINGER_SECONDS:
                        await self._let_go(watch)
            except Exception:
                log.exception("Internal error; the guard carries on.")
            if any(self._is_busy(watch, now) for watch in watches):
                await asyncio.sleep(self._poll_ms / 1000)
            else:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._woken.wait(), IDLE_SECONDS if watches else None)

    def _of(self, session: SessionKey) -> list[_Watch]:
        return list(self._watches.get(session, {}).values())

    def _all(self) -> list[_Watch]:
        return [watch for watches in self._watches.values() for watch in watches.values()]

    def _is_busy(self, watch: _Watch, now: float) -> bool:
        session = self._sessions.live.get(watch.session)
        return watch.reading is not None and (
            now < watch.busy_until or bool(session and session.turn)
        )

    async def _let_go(self, watch: _Watch) -> None:
        watch.reading, of_session = None, self._watches.get(watch.session, {})
        if of_session.pop(watch.source.location.id, None) and not of_session:
            del self._watches[watch.session]
            if watch.has_reopened:
                await self._take(events.Closed(watch.session))

    # Reading

    async def _poll(self, watches: list[_Watch]) -> None:
        """Most looks find nothing, so one thread takes them all. It passes over a log in use."""
        free = [each for each in watches if not each.charging.locked() and self._reading_of(each)]
        work = [(each.reading, self._is_search_due(each)) for each in free if each.reading]

        def read_each() -> None:
            for reading, is_thorough in work:
                reading.read(is_thorough, may_wait=False)

        if work:
            reads = asyncio.get_running_loop().run_in_executor(self._threads, read_each)
            await asyncio.wait([reads], timeout=PATIENCE_SECONDS)
        for watch in free:
            if watch.reading and self._has_news(watch, watch.reading):
                self._tasks.spawn(self._read_to_end(watch, has_read=True))

    def _has_news(self, watch: _Watch, reading: _Reading) -> bool:
        """Also drops the batches that have nothing to tell."""
        while reading.batches and (batch := reading.batches[0]) and not watch.is_first_read:
            has_rows = batch.calls or batch.totals or batch.quotas or batch.title or batch.has_more
            if has_rows or (batch.is_found, batch.version) != reading.last_seen:
                break
            reading.batches.popleft()
        return bool(reading.batches)

    async def _read_now(
        self, watches: list[_Watch], may_end_turn: bool = False, is_thorough: bool = False
    ) -> None:
        # A log that hangs or is huge delays one event, and not each of those that follow.
        reads = {
            watch: self._tasks.spawn(self._read_to_end(watch, False, may_end_turn, is_thorough))
            for watch in watches
            if not watch.is_overdue and self._reading_of(watch)
        }
        if reads:
            await asyncio.wait(reads.values(), timeout=PATIENCE_SECONDS)
        for watch, read in reads.items():
            if not (read.done() or watch.is_overdue):
                watch.overdue, watch.overdue_at = read, time.monotonic()

    async def _read_to_end(
        self, watch: _Watch, has_read: bool, may_end_turn: bool = False, is_thorough: bool = False
    ) -> None:
        async with watch.charging:
            has_more = not has_read
            while (reading := watch.reading) and (has_more or self._has_news(watch, reading)):
                if has_more:
                    how = is_thorough or self._is_search_due(watch), True
                    await asyncio.get_running_loop().run_in_executor(
                        self._threads, reading.read, *how
                    )
                    has_more = False
                while watch.reading is reading and self._has_news(watch, reading):
                    batch = reading.batches.popleft()
                    await self._hand_over(watch, reading, batch, may_end_turn)
                    has_more = batch is not None and batch.has_more

    def _reading_of(self, watch: _Watch) -> _Reading | None:
        """Starts at the ledger's cursor, if there is no reading yet."""
        ledger, source = self._ledger, watch.source
        if time.monotonic() < watch.retry_at:
            return None
        is_priced = ledger.rules.is_metered(source.name)
        if is_priced != watch.is_priced or (watch.reading and watch.reading.reader.is_outdated):
            watch.reading, watch.is_priced, watch.is_first_read = None, is_priced, True
        if not is_priced:
            # What is spent while its calls are not priced is not charged later.
            watch.source = source._replace(since_ms=now_ms())
            stored = ledger.facts.log_progress.get(watch.session, {}).get(source.location.id)
            if stored and stored.since_ms is not None:
                ledger.post(stored._replace(since_ms=None))
            if not (source.agent.logs_quota and ledger.rules.has_quota):
                watch.reading = None
                return None
        if watch.reading is None and ledger.is_loaded(watch.session):
            watch.reading = _Reading(LogReader(ledger, watch.session, watch.source))
        return watch.reading

    def _is_search_due(self, watch: _Watch) -> bool:
        """A new session has no log yet, and so is not searched for until its turn has run a bit."""
        now = time.monotonic()
        if watch.is_first_read:
            return watch.source.has_past or bool(watch.reading and watch.reading.reader.log.cursors)
        if now < watch.search_at or not self._is_busy(watch, now):
            return False
        watch.search_pause = min(2 * watch.search_pause, _LONGEST_SEARCH_SECONDS)
        watch.search_at = now + watch.search_pause
        return True

    # Charging

    async def _hand_over(
        self, watch: _Watch, reading: _Reading, batch: Batch | None, may_end_turn: bool
    ) -> None:
        session, source = watch.session, watch.source
        if batch is None:
            is_first_failure = not watch.retry_at
            watch.go_back()
            if is_first_failure and watch.is_priced and not watch.is_closed:
                # Its session has to know that the log is followed, so that hooks check it.
                await self._take(events.CallsLogged(session, source.labels, agent=source.name))
            return
        is_missed, reading.last_seen = watch.is_first_read, (batch.is_found, batch.version)
        watch.is_first_read = is_missed and batch.has_more
        unpriced = [] if watch.is_priced or is_missed else batch.calls
        if of_subagents := [call for call in unpriced if call.subagent]:
            self._note_calls(watch, of_subagents)
        if watch.is_priced:
            logged = reading.reader.event_for(batch, is_missed)._replace(may_end_turn=may_end_turn)
            if await self._charge(watch, reading.reader, batch, logged):
                watch.retry_at = 0.0
            else:
                # Calls that are read again after an error still belong to the running turn.
                watch.is_first_read = is_missed or reading.reader.is_outdated
                watch.go_back()
        if batch.quotas or of_subagents:
            await self._take(events.QuotaLogged(session, source.name, batch.quotas, of_subagents))

    async def _charge(
        self, watch: _Watch, reader: LogReader, batch: Batch, logged: events.CallsLogged
    ) -> bool:
        if watch.is_closed and any(_is_taken_up(call, watch.closed_ms) for call in logged.calls):
            # It goes on elsewhere. A sweep counts that, or this guard when it opens here again.
            await self._let_go(watch)
            return True
        if watch.is_closed and not logged.ids:
            return True
        if logged.calls and not logged.is_missed:
            self._note_calls(watch, list(logged.calls))
        watch.has_reopened |= watch.is_closed and watch.session not in self._sessions.live
        return await reader.charge(batch, logged, self._take)

    def _note_calls(self, watch: _Watch, calls: list[Call]) -> None:
        has_subagent = any(call.subagent for call in calls)
        watch.last_call_at = time.monotonic()
        watch.stay_busy(AFTER_SUBAGENT_SECONDS if has_subagent else AFTER_TURN_SECONDS)
        self._woken.set()


def _is_taken_up(call: Call, closed_ms: int) -> bool:
    """Only subagents outlive a session, so a call of its own is another process's."""
    return not call.subagent and call.at_ms > closed_ms + LOG_LAG_MS
