"""What the core asks to have done."""

from enum import Enum, auto
from typing import NamedTuple

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session.events import Event, WarningMissed
from hydra_budgeter.core.wording.messages import Message, Question
from hydra_budgeter.core.wording.text import joined


class Lack(Enum):
    """What a refused prompt lacks, which decides whether waiting or a grant could help it."""

    ROOM = auto()
    HOLDS = auto()
    """There is room, and running turns have set it aside."""
    OTHER = auto()


class Refuse(NamedTuple):
    """Keep the prompt from the agent. A prompt whose effects have no refusal is admitted."""

    session: SessionKey
    message: Message
    account: Account | None = None
    hint: str = ""
    """For the person, beyond the message that programs get."""
    lack: Lack = Lack.OTHER
    aside: str = ""
    """Also for the person. It stands before the advice, which ends with a command to copy."""

    @property
    def shown(self) -> str:
        return joined(self.message.fact, self.aside, self.message.advice, self.hint)


class Warn(NamedTuple):
    """Say that an account has reached its soft or its hard limit."""

    session: SessionKey
    level: str
    message: Message
    account: Account
    is_shown: bool = True
    """False where a cut-off says the same. It is still put on record."""

    def as_missed(self) -> WarningMissed:
        return WarningMissed(self.session, self.account.key, self.level, self.message.text)


class Wait(NamedTuple):
    """Neither admit the prompt nor refuse it yet. The guard has its verdict later."""

    session: SessionKey
    ticket: str


class Delay(NamedTuple):
    """Say why a prompt waits."""

    session: SessionKey
    message: Message
    account: Account


class Ask(NamedTuple):
    """Show a waiting prompt's sender a dialog, and report what comes of it as `Answered`."""

    session: SessionKey
    ticket: str
    question: Question


class Granted(NamedTuple):
    """Say that a person's yes has raised a limit."""

    session: SessionKey
    message: Message
    account: Account


class Withdraw(NamedTuple):
    """Keep a prompt that was waiting from the agent, and answer it as cancelled."""

    session: SessionKey


class CutOff(NamedTuple):
    """Say why, and cancel what the session is doing."""

    session: SessionKey
    message: Message
    account: Account | None


class Halt(NamedTuple):
    """Keep the agent from the call that is ahead. Only the turn's `CutOff` is put on record."""

    session: SessionKey
    message: Message


class CancelAgain(NamedTuple):
    """Cancel once more, without a word: the agent has begun a call since the cut-off."""

    session: SessionKey


class EndAgent(NamedTuple):
    """Say why, and end the session's agent, which goes on making calls after a cancel."""

    session: SessionKey
    message: Message
    account: Account | None


class Charged(NamedTuple):
    """For a front end that reports a session's total in place of making entries: it has risen."""

    session: SessionKey


class Notice(NamedTuple):
    """Say that some spend is not being counted, or not exactly."""

    session: SessionKey
    message: Message


class Tell(NamedTuple):
    """Show something that is on record already, and that this session's user should know."""

    session: SessionKey
    text: str


class EndRun(NamedTuple):
    """End the agent: the run has spent what it was allowed."""

    message: Message


class Remind(NamedTuple):
    """Hand this event back later. The guard does it, so no front end ever gets one."""

    after_ms: int
    event: Event


class Decided(NamedTuple):
    """A waiting prompt's own effects. The guard hands them to whoever waits for its verdict."""

    wait: Wait
    effects: "Effects"


Effect = (
    Refuse
    | Warn
    | Wait
    | Delay
    | Ask
    | Granted
    | Withdraw
    | CutOff
    | Halt
    | CancelAgain
    | EndAgent
    | Charged
    | Notice
    | Tell
    | EndRun
)
Effects = list[Effect | Remind | Decided]
