"""Reads one log on from the ledger's cursor, has its calls charged, and then moves the cursor."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from hydra_budgeter.agents.common.log import Log
from hydra_budgeter.catchup import listed
from hydra_budgeter.catchup.attribution import LogSource, Purpose, attribute, likeness
from hydra_budgeter.core.budgets.quotas import QuotaReport
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call, LogCursor, LoggedTotal, largest
from hydra_budgeter.core.session import events
from hydra_budgeter.home import now_ms

log = logging.getLogger(__name__)

Take = Callable[[events.Event], Awaitable[bool]]
"""Hands an event to the session machine. False if it could not be handled."""

_CALLS_AT_ONCE = 250
"""Pricing this many takes a few hundredths of a second, and then other sessions get their turn."""


class Batch(NamedTuple):
    """What one read has found."""

    calls: list[Call]
    totals: list[LoggedTotal]
    quotas: list[QuotaReport]
    cursors: tuple[LogCursor, ...]
    is_found: bool
    version: str
    has_more: bool
    prompts_ms: list[int]
    title: str
    """Empty unless it is new to this reader."""


class LogReader:
    """One pass over one log. After any failure it is dropped, and another starts at the cursor."""

    def __init__(
        self, ledger: Ledger, session: SessionKey, source: LogSource, is_from_start: bool = False
    ) -> None:
        """The ledger must have loaded the session. A reader from the start is only for looking."""
        self.session, self.source = session, source
        self._ledger, self._facts = ledger, ledger.facts
        self.attribution = attribute(source, session, ledger.facts, now_ms())
        cursors = () if is_from_start else self.attribution.progress.cursors
        self.log = source.agent.log(source.location, cursors)
        self._elsewhere: dict[str, Log] = {}
        """By each folder in LOGS, the log as it would be there."""
        self.covered_ids: set[int] = set()
        """The `likeness` of each call that a cost covers. A fork's reader shares it."""
        self.has_covered_calls = False
        self._prompts_ms = [self.attribution.progress.prompt_ms]
        """All those read so far, as a subagent's file may come after its parent's later turns."""
        self._title = ""

    @property
    def is_outdated(self) -> bool:
        """The database has been replaced, and may lack calls that this reader has passed."""
        return self._ledger.facts is not self._facts

    def read(self, is_thorough: bool) -> Batch | None:
        """Blocks. None after an internal error."""
        agents_log = self.log
        try:
            was_found, calls = agents_log.is_found, agents_log.read(is_thorough)
            if was_found and not agents_log.is_found:
                # It may only have moved, as when its session goes to a worktree.
                calls += agents_log.read(is_thorough=True)
            if not agents_log.is_found:
                calls += self._read_elsewhere(is_thorough)
                agents_log = self.log
        except Exception:
            where = {"session": self.session}
            log.exception("Internal error in the log of %r.", agents_log.location.id, extra=where)
            return None
        quotas, agents_log.quotas = agents_log.quotas, []
        if agents_log.prompts_ms:
            self._prompts_ms = sorted({*self._prompts_ms, *agents_log.prompts_ms})
            agents_log.prompts_ms = []
        is_title_new, self._title = agents_log.title != self._title, agents_log.title
        return Batch(
            largest(calls),
            agents_log.take_totals(),
            quotas,
            tuple(agents_log.cursors.values()),
            agents_log.is_found,
            agents_log.version,
            agents_log.has_more,
            self._prompts_ms,
            self._title if is_title_new else "",
        )

    def _read_elsewhere(self, is_thorough: bool) -> list[Call]:
        """A script that the guard can't see may have sent the agent to a folder in LOGS."""
        agent, location = self.source.agent, self.source.location
        for path in () if location.files else self._ledger.rules.log_folders:
            if path not in self._elsewhere:
                there = listed.in_folder(path, agent, location)
                self._elsewhere[path] = agent.log(there, self.log.cursors.values())
            calls = self._elsewhere[path].read(is_thorough)
            if self._elsewhere[path].is_found:
                self.log, self._elsewhere = self._elsewhere[path], {}
                return calls
        return []

    def event_for(self, batch: Batch, is_missed: bool) -> events.CallsLogged:
        """The calls and totals that are to be charged. `is_missed` is as in `CallsLogged`."""
        source, now = self.source, now_ms()
        progress, covered_ms = self.attribution.progress, self.attribution.covered_until_ms
        if self.attribution.from_ms > now:
            # The clock has been set back while the log was followed.
            progress = progress._replace(since_ms=now - LOG_LAG_MS)
            self.attribution = self.attribution._replace(progress=progress)
        calls = batch.calls
        if source.purpose is Purpose.IMPORT:
            changed_ms = source.location.opened_ms
            calls = [call if call.at_ms else call._replace(at_ms=changed_ms) for call in calls]
        # A call without a time is old if it was there from the start of a log that is new to us.
        undated_ms = 0 if is_missed and not progress.read_ms else now
        for call in calls if covered_ms else ():
            if call.is_in_readings and (call.at_ms or undated_ms) < covered_ms:
                self.covered_ids.add(likeness(call))
        own = calls
        if self.attribution.from_ms or self.attribution.left_out:
            own = [call for call in calls if self.attribution.is_charged(call.at_ms or undated_ms)]
        free = own
        if self.covered_ids or source.evidence.covered_ids:
            free = [call for call in own if not self._is_covered(call)]
        self.has_covered_calls |= len(free) < len(own)
        totals = [each for each in batch.totals if self._is_charged(each)]
        return events.CallsLogged(
            self.session,
            source.labels,
            free,
            agent=source.name,
            is_found=batch.is_found,
            is_missed=is_missed,
            budgets_from_ms=self.attribution.budgets_from_ms,
            totals=totals,
            version=batch.version,
            dialect=source.agent.dialect if batch.is_found else None,
            prompts_ms=batch.prompts_ms,
            title=batch.title,
        )

    def _is_covered(self, call: Call) -> bool:
        alike = likeness(call)
        return alike in self.covered_ids or alike in self.source.evidence.covered_ids

    def _is_charged(self, total: LoggedTotal) -> bool:
        first_ms = total.first_call_ms
        return first_ms >= self.attribution.covered_until_ms and self.attribution.is_charged(
            first_ms
        )

    async def charge(self, batch: Batch, logged: events.CallsLogged, take: Take) -> bool:
        """False if any of it is not charged.

        Nothing waits between the last call's entry and the cursor, so one commit has both.
        """
        calls = logged.calls
        while len(calls) > _CALLS_AT_ONCE:
            if not await take(logged._replace(calls=calls[:_CALLS_AT_ONCE], totals=())):
                return False
            calls = calls[_CALLS_AT_ONCE:]
            await asyncio.sleep(0)
        if not await take(logged._replace(calls=calls)) or self.is_outdated:
            return False
        self.move_cursor(batch)
        return True

    def move_cursor(self, batch: Batch) -> None:
        progress = self.attribution.progress._replace(
            read_ms=now_ms(), cursors=batch.cursors, prompt_ms=batch.prompts_ms[-1]
        )
        if progress.cursors != self.attribution.progress.cursors or not self._is_stored:
            self.attribution = self.attribution._replace(progress=progress)
            self._ledger.post(progress)

    @property
    def _is_stored(self) -> bool:
        progress = self.attribution.progress
        return self._facts.log_progress.get(self.session, {}).get(progress.log) == progress
