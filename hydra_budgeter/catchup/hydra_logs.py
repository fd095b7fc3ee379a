"""Finds, by hydra's records, the logs that its sessions' agents have kept."""

import asyncio

from hydra_budgeter import agents
from hydra_budgeter.agents.common.environment import environment_of
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.catchup.follower import Follower
from hydra_budgeter.catchup.hydra_records import labels_of
from hydra_budgeter.catchup.log_catch_up import LogCatchUp, ReadResult
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.metering.calls import LOG_LAG_MS
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms, real_folder
from hydra_budgeter.records.config import agent_entry
from hydra_budgeter.records.meta import Life, Record

_UNRECORDED_MS = DAY_MS
"""How long an agent may have gone on working after hydra last changed its session's record."""


class HydraLogs:
    """Has those logs caught up, and followed."""

    def __init__(self, logs: LogCatchUp, follower: Follower) -> None:
        self._logs, self._follower = logs, follower
        self._home, self._ledger = logs.home, logs.ledger

    def keep_up_with_settings(self) -> None:
        """What was spent before logs were first read, or under another UNMETERED, stays out."""
        rules, before = self._ledger.rules, self._ledger.facts.caught_up
        # A ledger that has just been rebuilt doesn't know what UNMETERED was.
        is_just_rebuilt = before.started_ms and not before.has_baselines
        is_as_before = before.logs_from_ms and (
            is_just_rebuilt or before.unmetered == rules.unmetered
        )
        from_ms = min(before.logs_from_ms, now_ms()) if is_as_before else now_ms()
        after = before._replace(logs_from_ms=from_ms, unmetered=rules.unmetered)
        if after != before:
            self._ledger.post(after)

    async def catch_up(self, session: SessionKey, record: Record) -> None:
        """Count the calls that each of the session's agents made while no guard was looking."""
        facts = self._ledger.facts
        for life in record.lives if facts.caught_up.logs_from_ms else ():
            known = facts.log_progress.get(session, {}).get(life.id)
            read_ms = max(facts.caught_up.logs_from_ms, known.read_ms if known else 0)
            may_have_more = (life.ended_ms or record.updated_ms) + _UNRECORDED_MS > read_ms
            is_wanted = self._ledger.rules.is_metered(life.agent) and not self._follower.follows(
                life.id
            )
            if (
                may_have_more
                and is_wanted
                and (source := await asyncio.to_thread(self._source, record, life))
            ):
                await self._logs.read_one(session, source, ReadResult())

    async def follow(self, session: SessionKey, record: Record) -> None:
        """The log of the agent which a live session has now."""
        if not record.lives:
            return
        if source := await asyncio.to_thread(self._source, record, record.lives[-1]):
            await self._follower.follow(session, source)
        self._follower.note_unread(session, record.upstream)

    def _source(self, record: Record, life: Life) -> LogSource | None:
        """Blocks."""
        command, variables = agent_entry(self._home, life.agent)
        if (agent := agents.agent_of(life.agent, command)) is None:
            return None
        inherited = {**self._home.environment, **variables, **dict(record.variables)}
        environment = environment_of(command, inherited)
        location = LogLocation(life.id, real_folder(record.agent_cwd), environment, life.started_ms)
        has_past = now_ms() - life.started_ms > LOG_LAG_MS
        return LogSource(agent, life.agent, location, labels_of(record), life.started_ms, has_past)
