"""What front ends tell a guard. A `SessionEvent` goes to its own session."""

from collections.abc import Sequence
from typing import NamedTuple

from hydra_budgeter.core.budgets.quotas import QuotaReport
from hydra_budgeter.core.identity import AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.metering.calls import Call, LoggedTotal
from hydra_budgeter.core.metering.dialects import Dialect, Result, Update
from hydra_budgeter.core.metering.history import History
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.wording.messages import Message


class Created(NamedTuple):
    """The agent has made a session. Its counter is at zero, even if its id was used before."""

    session: SessionKey
    labels: SpendLabels


class Loaded(NamedTuple):
    """A session with a past has been opened, and may first report what it spent then."""

    session: SessionKey
    labels: SpendLabels
    forked_from: SessionKey | None = None


class Described(NamedTuple):
    """More is known of a session, or something about it has changed. Empty parts are unchanged."""

    session: SessionKey
    labels: SpendLabels = SpendLabels()
    command: str = ""
    """How its user gives the budgeter a command: in a shell, or as a slash command."""
    context_tokens: int = 0
    context_at_ms: int = 0
    tier: str | None = None
    """The tier of prices that its options select. Empty is the standard one."""
    title: str = ""
    is_interactive: bool = False
    branch: str | None = None
    workspace: str | None = None
    """Where its agent works, if that is one of hydra's workspaces and not its folder."""
    version: str = ""
    """Its agent's version. A version in the agent's log overrules this."""
    sign: Sign | None = None
    """What its agent's hooks say of its calls. Without this, usage updates are the signs."""
    calls_read_elsewhere: int = 0
    """How many recent calls this guard will see no row of, though their hooks may still come."""
    next_model: str = ""
    """The model that it is expected to call. The next call in its log overrules this."""


class ClientJoined(NamedTuple):
    """Someone has a session in front of them, which has just opened unless they are a newcomer."""

    session: SessionKey
    is_newcomer: bool = False
    """They have joined a session that was open already, and have seen none of its messages."""
    awaits_history: bool = False
    """Its past may yet be replayed over what is said now. They are then reported again."""


class PromptArrived(NamedTuple):
    """A prompt waits for its verdict. If it is admitted, `TurnEnded` must follow."""

    session: SessionKey
    is_steering: bool = False
    """It is put into a running turn, if there is one, and has no end of its own."""
    has_audience: bool = True
    """A person will see what the session is told."""
    command: str = ""
    is_slash_command: bool = False
    """The agent may answer it without a model."""
    may_wait: bool = False
    """The front end can keep it, and hears if its sender cancels it meanwhile."""
    may_ask: bool = False
    """Its sender is a person, who can be shown a dialog while it waits."""
    longest_wait_ms: int | None = None
    """Set if the front end can keep it only this long, whatever WAIT is."""


class WaitReviewed(NamedTuple):
    """A waiting prompt is judged again."""

    session: SessionKey
    ticket: str


class Answered(NamedTuple):
    """A dialog is over. Anything but its sender's own yes is a no."""

    session: SessionKey
    ticket: str
    is_yes: bool
    was_shown: bool = True
    """False if the client answered with an error, as one without dialogs does."""


class Cancelled(NamedTuple):
    """A session's user has cancelled, which withdraws its waiting prompts."""

    session: SessionKey


class Leaving(NamedTuple):
    """The front end can't keep prompts much longer, so those that wait are refused."""


class TurnStarted(NamedTuple):
    """A turn has started without passing the gate. It is cut off where a prompt is refused."""

    session: SessionKey


class TurnFound(NamedTuple):
    """A turn was already running when this guard first saw its session."""

    session: SessionKey


class CallAhead(NamedTuple):
    """The agent waits in a hook, and goes on to its next call unless it is told to halt."""

    session: SessionKey
    subagent: str = ""
    is_unasked: bool = False
    """The agent has prompted itself, and is halted at any hard limit, as a prompt is refused."""
    sign: Sign | None = None
    """Set for a hook that stands between two calls."""
    can_end_turn: bool = True
    """False where a halt may only pause the turn, which is then not said to be cut off."""


class SideCallAsked(NamedTuple):
    """The user has asked for a call that is no turn, such as a compaction. It may be refused."""

    session: SessionKey


class UsageReported(NamedTuple):
    """The agent has sent a context size, a running total, or both."""

    session: SessionKey
    update: Update
    reading: Reading | None = None
    subagent: str = ""
    """The id of the child session that sent it, if one did."""
    quotas: Sequence[QuotaReport] = ()


class QuotaLogged(NamedTuple):
    """An agent's own log tells of its subscription. The session need not be open."""

    session: SessionKey
    agent: str
    quotas: Sequence[QuotaReport]
    unpriced_calls: Sequence[Call] = ()
    """Its subagents' new calls, where no `CallsLogged` has them. They show if a cancel worked."""


class CallsLogged(NamedTuple):
    """The agent's own log has been looked at. From the first of these on, it is followed."""

    session: SessionKey
    labels: SpendLabels
    calls: Sequence[Call] = ()
    agent: str = ""
    """Whose log it is, where that is an agent which the session had earlier."""
    is_found: bool = True
    is_missed: bool = False
    """The calls were there at the log's first read. They keep their own times, and stop nothing."""
    is_catch_up: bool = False
    """The log is read once with hydra's records, and not followed. `RecordsDone` warns of it."""
    may_end_turn: bool = False
    """It was read because the agent has sent its cost, or its turn's end."""
    budgets_from_ms: int = 0
    """Missed calls from before this are for reports, and count toward no budget."""
    totals: Sequence[LoggedTotal] = ()
    version: str = ""
    """The agent's version, if its log has one."""
    dialect: Dialect | None = None
    """The dialect of the agent that wrote the log. The session's name may suggest another."""
    prompts_ms: Sequence[int] = ()
    """When the log's turns began, in order. They name the turns that no guard has seen."""
    title: str = ""
    """The session's title, if the log has just given it one."""

    @property
    def has_anything_to_store(self) -> bool:
        return bool(self.calls or self.totals or self.title)

    @property
    def ids(self) -> set[str]:
        """The ids of its calls and totals, each of which is charged only once."""
        own_ids = {call.own_id.id for call in self.calls if call.own_id}
        return {call.id for call in self.calls} | own_ids | {total.id for total in self.totals}


class LogAwaited(NamedTuple):
    """A turn has been over for long enough that its last row would have come."""

    session: SessionKey
    turn: str


class TurnFailed(NamedTuple):
    """The agent has met an error, and may yet end the turn as if it had answered."""

    session: SessionKey


class TurnEnded(NamedTuple):
    """The running turn is over, however it ended."""

    session: SessionKey
    result: Result = Result()
    only_unprompted: bool = False
    """It is the end of a turn that the agent started, which a prompt may have taken over from."""
    sign: Sign | None = None
    """Set for a hook that follows the turn's last call."""


class GraceEnded(NamedTuple):
    """A turn that is over a limit was given a moment to end by itself."""

    session: SessionKey
    turn: str


class CancelIgnored(NamedTuple):
    """A turn of a run that has reached its ceiling has had its time to end."""

    session: SessionKey
    turn: str


class SilenceChecked(NamedTuple):
    """A turn that no prompt will answer for is asked whether it has shown life."""

    session: SessionKey
    turn: str
    updates: int


class WarningMissed(NamedTuple):
    """No person saw a warning, so it waits for the next one who sends a prompt."""

    session: SessionKey
    account: AccountKey
    level: str
    text: str


class RecordsRead(NamedTuple):
    """hydra's records of a session may hold spend that was not seen. `RecordsDone` warns of it."""

    session: SessionKey
    labels: SpendLabels
    history: History
    title: str = ""
    is_interactive: bool = False


class Closed(NamedTuple):
    """A session has ended. If it comes back, it starts from what the ledger has of it."""

    session: SessionKey
    is_guard_leaving: bool = False
    """Only this guard is done with the session, whose turn may run on without it."""


class RecordsDone(NamedTuple):
    """All the records that were to be read have been, so the totals are final."""


class Stopping(NamedTuple):
    """The front end has lost all its sessions, or is about to exit."""


class LedgerChanged(NamedTuple):
    """Another process's spend, the team's figures or new settings have been taken in."""

    is_from_team: bool = False


class GateChecks(NamedTuple):
    """What the guard has found out about a prompt, beyond the ledger."""

    obstacle: Message | None = None
    """Why no prompt can be admitted now, whatever has been spent."""
    fits_team: bool | None = None
    """The team's server's word on the holds and turns of shared budgets, if it gave one."""
    team_failure: str = ""
    """Why it gave none, where that is a reason to refuse."""


SessionEvent = (
    Created
    | Loaded
    | Described
    | ClientJoined
    | PromptArrived
    | TurnStarted
    | TurnFound
    | CallAhead
    | SideCallAsked
    | UsageReported
    | CallsLogged
    | LogAwaited
    | TurnFailed
    | TurnEnded
    | GraceEnded
    | SilenceChecked
    | RecordsRead
    | Closed
)
QueueEvent = WaitReviewed | Answered | Cancelled
"""About a live session's waiting prompts. They need nothing that the store has yet to load."""
Event = (
    SessionEvent
    | QueueEvent
    | Leaving
    | QuotaLogged
    | CancelIgnored
    | WarningMissed
    | RecordsDone
    | Stopping
    | LedgerChanged
)
