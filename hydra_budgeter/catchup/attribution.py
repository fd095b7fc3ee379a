"""Whose the calls in a log are, from when they are charged, and from when they count in budgets.

A call has an id, so it is never charged twice as a call. But a cost that an agent has reported, or
an estimate, stands for calls without naming them. Most of the rules here keep such calls out.
Nothing here reads a file or a clock.
"""

from enum import Enum, auto
from typing import NamedTuple

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.facts import Facts
from hydra_budgeter.core.ledger.rows import LogProgress
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call


class Purpose(Enum):
    """Why a log is read."""

    HOSTED = auto()
    """Its session runs under this guard, over ACP, and so also brings its own readings."""
    HOOKED = auto()
    SWEEP = auto()
    IMPORT = auto()


class Owner(NamedTuple):
    """A session that calls are charged to, and the name that its agent has there."""

    session: SessionKey
    agent: str


class Evidence(NamedTuple):
    """What hydra's records and the ledger say about one log."""

    recorded: Owner | None = None
    """The session of hydra's whose record names the log."""
    recorded_cost_ms: int = 0
    """When that record last got a cost for this log. Zero if it has no cost."""
    has_tally: bool = False
    """Whether the ledger has ever counted that session."""
    counted: Owner | None = None
    """The session under which the ledger last charged the log."""
    charged_without_calls_ms: int = 0
    """When a reading or an estimate was last charged for either session."""
    covered_ids: frozenset[int] = frozenset()
    """The `likeness` of each call that other sessions' costs hold, as a fork repeats those."""
    totalled_ms: int = 0
    """When a total in the log was last charged for more than its calls."""


class LogSource(NamedTuple):
    """A log, and what its reader knows about it."""

    agent: Agent
    name: str
    """What that agent is called. After a swap, `labels` has the session's present agent."""
    location: LogLocation
    labels: SpendLabels
    since_ms: int
    """When the session was opened here, or when its agent got its hooks."""
    has_past: bool = True
    purpose: Purpose = Purpose.HOSTED
    evidence: Evidence = Evidence()
    unmetered: tuple[tuple[int, int], ...] = ()
    """The spans of time in which its agent was in UNMETERED, as `LogFolder` has them."""

    @property
    def is_live(self) -> bool:
        return self.purpose in (Purpose.HOSTED, Purpose.HOOKED)


class Attribution(NamedTuple):
    """How the calls in one log are to be charged."""

    progress: LogProgress
    """Names the session, and has the cursors to read on from."""
    covered_until_ms: int = 0
    """A cost that is on record holds the calls until then, if they are part of readings."""
    budgets_from_ms: int = 0
    """Earlier calls are charged for the reports, and count toward no budget."""
    left_out: tuple[tuple[int, int], ...] = ()
    """Spans of time whose calls are not charged."""

    @property
    def from_ms(self) -> int:
        """Earlier calls are another session's, or are from before anything was counted."""
        return self.progress.since_ms or 0

    def is_charged(self, at_ms: int) -> bool:
        is_left_out = any(start_ms <= at_ms < end_ms for start_ms, end_ms in self.left_out)
        return at_ms >= self.from_ms and not is_left_out


def likeness(call: Call) -> int:
    """The same for a call and its copies. Its id is not enough, as a relay may have only one."""
    return hash((call.id, call.call_usage.context_tokens if call.own_id else 0))


def owner_of(source: LogSource) -> Owner:
    """For a log that no front end has brought with its session."""
    evidence, log = source.evidence, source.location.id
    if (recorded := evidence.recorded) is None:
        is_in_terminal_now = source.purpose is Purpose.HOOKED
        if evidence.counted and not is_in_terminal_now:
            return evidence.counted
        return Owner(SessionKey.in_terminal(source.agent.name, log), source.agent.name)
    # Reports take an uncounted session's cost from its record, and take the session's calls for
    # part of that. Calls that the record will never hold therefore get a session of their own.
    is_record_final = source.purpose is Purpose.IMPORT or (
        source.purpose is Purpose.SWEEP and evidence.recorded_cost_ms < source.since_ms
    )
    if evidence.recorded_cost_ms and is_record_final and not evidence.has_tally:
        return Owner(SessionKey(HYDRA, log), recorded.agent)
    return recorded


def attribute(source: LogSource, session: SessionKey, facts: Facts, now_ms: int) -> Attribution:
    """The ledger must have loaded the session's facts."""
    evidence, log = source.evidence, source.location.id
    stored = facts.log_progress.get(session, {}).get(log)
    progress = stored or LogProgress(session, log, source.since_ms)
    covered_ms = evidence.charged_without_calls_ms
    met_ms = source.location.opened_ms if source.is_live else now_ms
    # UNMETERED goes by name, so its spans say nothing of the same agent under another name. A log
    # is charged only while its agent is metered, so a span that is still open has ended by now.
    spans = source.unmetered if source.name == source.agent.name else ()
    unmetered = tuple((start_ms, min(end_ms, met_ms)) for start_ms, end_ms in spans)
    if source.purpose is Purpose.IMPORT:
        # Where a guard has read the log, two kinds of call are paid for and have no id on record:
        # those that only the agent's own total has covered, and those that have since been folded.
        paid_ms = max(evidence.totalled_ms, min(progress.read_ms, facts.folded.until_ms + 1))
        paid_for = ((progress.since_ms, paid_ms),) if progress.since_ms else ()
        if not (stored and stored.since_ms == 0):
            # A cursor that has passed over earlier calls is of no use to an import.
            progress = LogProgress(session, log, 0, is_imported=not evidence.counted)
        covered_ms = max(covered_ms, evidence.recorded_cost_ms)
        covered_ms = covered_ms and covered_ms + LOG_LAG_MS
        budgets_from_ms = max(source.since_ms, facts.caught_up.first_start_ms)
        return Attribution(progress, covered_ms, budgets_from_ms, unmetered + paid_for)
    from_ms = progress.since_ms
    if from_ms is None:
        # A guard has had the session, and left its calls out. Where its cost was not charged
        # either, the agent was unmetered, and what it spent then is not charged later.
        from_ms = max(source.since_ms, 0 if covered_ms else met_ms)
    if source.purpose is not Purpose.HOSTED:
        # Its folder may have been without hooks for a time since the cursor was stored.
        from_ms = max(from_ms, source.since_ms)
        if facts.folded.until_ms < now_ms:
            # Calls that old were counted long ago, and a fold has dropped the ids that say so.
            from_ms = max(from_ms, facts.folded.until_ms + 1)
    elif session.owner == HYDRA:
        from_ms = max(from_ms, facts.caught_up.logs_from_ms or now_ms)
    if evidence.recorded_cost_ms:
        # A rebuilt ledger leaves what was spent before the last reset to hydra's records.
        covered_ms = max(covered_ms, facts.recovered.from_ms)
    # A clock that has been set back must hide no new call.
    from_ms = from_ms if from_ms <= now_ms else now_ms - LOG_LAG_MS
    progress = progress._replace(since_ms=from_ms)
    return Attribution(progress, min(covered_ms, now_ms), left_out=unmetered)
