"""What the ledger tells a front end to do."""

from typing import NamedTuple

from hydra_budgeter.core.accounts import Account


class Admit(NamedTuple):
    pass


class Refuse(NamedTuple):
    message: str
    shown: str
    """The message with the command that lifts it, on one line."""
    account: Account | None = None


class Warn(NamedTuple):
    session: str
    level: str
    text: str
    account: Account


class CutOff(NamedTuple):
    session: str
    text: str
    account: Account | None


class Notice(NamedTuple):
    """Spend that is not being counted."""

    session: str
    text: str


Verdict = Admit | Refuse
Effect = Warn | CutOff | Notice
