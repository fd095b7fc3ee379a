"""Which session an agent's log belongs to, and how much of it is counted in another way.

A call has an id, and so is never charged twice. But a cost that an agent has reported, or an
estimate, stands for calls without naming them.
"""

from collections import defaultdict
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.agents.common.agent import Agent, LogLocation
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.metering.calls import LOG_LAG_MS
from hydra_budgeter.core.periods import LAST_MS, MINUTE_MS
from hydra_budgeter.home import Home, real_folder
from hydra_budgeter.records.meta import readable_records
from hydra_budgeter.store import spend
from hydra_budgeter.store.database import Database

_SLACK_MS = MINUTE_MS
"""How long before a session's first entry its first call may have been made."""


class Owner(NamedTuple):
    """The session that a log's calls are charged to."""

    key: SessionKey
    agent: str
    counted_until_ms: int = 0
    """A cost that is on record covers the calls until then."""


class Overlaps:
    """What hydra's records and the ledger say, as an import begins."""

    def __init__(self, home: Home, database: Database) -> None:
        records = readable_records(home.sessions)
        recorded = {record.id for record in records}
        self._lives = {life.id: (each, life) for each in records for life in each.lives}
        self._spans = {span.session: span for span in spend.spans_without_calls(database)}
        self._known = spend.guarded_logs(database)
        self._unnamed: defaultdict[str, list[spend.SessionSpan]] = defaultdict(list)
        """By folder, the sessions that hydra has deleted. Their records named their logs."""
        for span in self._spans.values():
            if span.session.owner == HYDRA and span.session.id not in recorded:
                self._unnamed[span.folder].append(span)

    def owner_of(self, agent: Agent, location: LogLocation) -> Owner:
        if found := self._lives.get(location.id):
            record, life = found
            if record.lifetime:
                # The subagents that its cost leaves out stand apart, or they would pass for it.
                return Owner(SessionKey(HYDRA, life.id), life.agent, LAST_MS)
            return self._counted(SessionKey(HYDRA, record.id), life.agent)
        if known := self._known.get(location.id):
            return self._counted(*known)
        if span := self._deleted_session_of(agent, location):
            return self._counted(span.session, span.agent)
        return self._counted(SessionKey.in_terminal(agent.name, location.id), agent.name)

    def _counted(self, key: SessionKey, agent: str) -> Owner:
        span = self._spans.get(key)
        return Owner(key, agent, span.last_ms + LOG_LAG_MS if span else 0)

    def _deleted_session_of(self, agent: Agent, location: LogLocation) -> spend.SessionSpan | None:
        """One of the same agent, in the same folder, that was running at the log's first call."""
        spans = self._unnamed.get(real_folder(location.folder), []) if self._unnamed else []
        spans = [span for span in spans if agents.agent_of(span.agent) in (None, agent)]
        if not spans:
            return None
        log = agent.log(location, ())
        while not (calls := log.read(is_thorough=False)) and log.has_more:
            continue
        first_ms = min((call.at_ms for call in calls), default=0)
        running = (each for each in spans if each.first_ms - _SLACK_MS <= first_ms <= each.last_ms)
        return max(running, key=lambda span: span.last_ms, default=None)
