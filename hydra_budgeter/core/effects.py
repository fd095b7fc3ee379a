"""What the core asks to have done."""

from typing import NamedTuple

from hydra_budgeter.core.accounts import Account
from hydra_budgeter.core.events import Event, WarningMissed
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.messages import Message


class Refuse(NamedTuple):
    """Keep the prompt from the agent. A prompt whose effects have no refusal is admitted."""

    session: SessionKey
    message: Message
    account: Account | None = None
    hint: str = ""
    """For the person, beyond the message that programs get."""

    @property
    def shown(self) -> str:
        return f"{self.message.text} {self.hint}" if self.hint else self.message.text


class Warn(NamedTuple):
    """Say that an account has reached its soft or its hard limit."""

    session: SessionKey
    level: str
    message: Message
    account: Account

    def as_missed(self) -> WarningMissed:
        return WarningMissed(self.session, self.account.key, self.level, self.message.text)


class CutOff(NamedTuple):
    """Say why, and cancel what the session is doing."""

    session: SessionKey
    message: Message
    account: Account | None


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


Effect = Refuse | Warn | CutOff | CancelAgain | EndAgent | Charged | Notice | Tell | EndRun
