"""What one exchange with the server says, and what comes back. The Lua files are the other end.

Times are by the server's clock, and amounts are micro-cents.
"""

from typing import NamedTuple

import msgspec

from hydra_budgeter.core.budgets.accounts import Leases
from hydra_budgeter.core.ledger.team_rows import Receipt

RESET, RESET_MEMBER, REVOKE = "reset", "reset member", "revoke"


class Figures(NamedTuple):
    """What counts in a shared account."""

    spent: int = 0
    turns: int = 0
    granted: int = 0


class Part(NamedTuple):
    """One origin's running total in one session, or one grant. Zeros take the part away."""

    name: str
    origin: str
    figures: Figures
    leaves_ms: int = 0
    """When it leaves a rolling window."""
    granted_ms: int = 0
    first_ms: int = 0
    """The time of its first entry."""
    uncounted: tuple[tuple[int, int], ...] = ()
    """The times and amounts of a whole session's calls that this ledger leaves out of the budget.

    They are imported, or from before a reset. Another ledger may have counted them.
    """


class ReportLine(NamedTuple):
    """A part of the team's report. Without figures, it takes the line away."""

    day: str
    name: str
    figures: str
    expires_ms: int


class Lease(NamedTuple):
    """What a running turn holds in an account. A lease without figures ends the hold."""

    name: str
    held: int = 0
    estimated: int = 0


class AccountUpdate(msgspec.Struct, omit_defaults=True):
    """What a process sends about one account. The first three fields, quoted, form its key."""

    budget: str
    window: str
    scope: str
    selectors: str
    reset_ms: int
    """The budget's last reset, as far as this process knows. The server calls it `epoch`."""
    member_reset_ms: int | None = None
    """The last reset of this member's own account, in a budget with PER=member."""
    path: str | None = None
    """For a scope under `~`, its whole path on this machine."""
    closes_ms: int | None = None
    rolling_ms: int | None = None
    soft: int | None = None
    hard: int | None = None
    turn_limit: int | None = None
    revoked: int | None = None
    leases: list[Lease] | None = None
    pending: list[tuple[int, Figures]] | None = None
    """What this process has charged, by the serial of the delivery that will bring it."""
    hold: int | None = None
    parts: list[Part] | None = None
    old_totals: Figures | None = None
    old_granted: int | None = None
    """These two are the spend and the grants that this ledger has from release 0.1.0."""
    order: str | None = None


class PromptCheck(msgspec.Struct):
    """Asks whether a prompt fits. If it does, its holds are taken as a lease of this name."""

    name: str
    counts_holds: bool


class Delivery(msgspec.Struct):
    """Has the server take the updates' parts, provided that it still has the receipt relied on."""

    relies_on: Receipt
    serial: int
    """The number to write on this process's receipt. Zero writes none."""
    zone: str
    lines: list[ReportLine]
    logs: list[tuple[str, str, str]]
    """A digest of each log that the spend comes from, with the names of its session and ledger."""


class Heartbeat(msgspec.Struct):
    """What a heartbeat has beyond a prompt's question."""

    version: str
    events_after_ms: int
    events: list[str]
    definitions: list[tuple[str, str]]


class ServerRequest(msgspec.Struct, omit_defaults=True):
    """All that a process asks of the server in one atomic step."""

    now_ms: int
    member: str
    installation: str
    writer: str
    receipt: str
    """`writer` names this process, and `receipt` its receipt."""
    lease_ms: int
    updates: list[AccountUpdate]
    ask: PromptCheck | None = None
    delivery: Delivery | None = None
    beat: Heartbeat | None = None


class AccountReply(NamedTuple):
    """How one account stands on the server. Its leases are those of the other processes."""

    reset_ms: int
    member_reset_ms: int
    made_ms: int
    totals: Figures
    revoked: int
    leases: Leases
    reopens_ms: int
    lapses_ms: int


class Reply(NamedTuple):
    """The answer to a request."""

    now_ms: int
    fits: bool
    is_accepted: bool
    serial: int
    """The number of the last delivery on this process's receipt."""
    relied_serial: int
    policy_ms: int
    accounts: list[AccountReply]
    events: list[tuple[int, str]]


encode = msgspec.json.Encoder().encode


def reply_from(text: str, accounts: int) -> Reply:
    """Parses a reply: a header line, then a line for each account, then one for each event."""
    first, *lines = text.split("\n")
    now_ms, fits, has_taken, serial, relied_serial, policy_ms = map(int, first.split())
    answers = []
    for line in lines[:accounts]:
        reset_ms, own_reset_ms, made_ms, *figures, reopens_ms, lapses_ms = map(int, line.split())
        sums = Figures(*figures[:3]), figures[3], Leases(*figures[4:])
        answers.append(AccountReply(reset_ms, own_reset_ms, made_ms, *sums, reopens_ms, lapses_ms))
    dated = (line.split(" ", 1) for line in lines[accounts:])
    events = [(int(at_ms), body) for at_ms, body in dated]
    return Reply(
        now_ms, bool(fits), bool(has_taken), serial, relied_serial, policy_ms, answers, events
    )
