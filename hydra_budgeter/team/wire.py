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

    def plus(self, other: "Figures") -> "Figures":
        return Figures(self[0] + other[0], self[1] + other[1], self[2] + other[2])


class Part(NamedTuple):
    """One origin's running total in one session, or one grant. Zeros take the part away."""

    name: str
    origin: str
    figures: Figures
    leaves_ms: int = 0
    """When it leaves a rolling window."""
    granted_ms: int = 0


class ReportLine(NamedTuple):
    """A part of the team's report. Without figures, it takes the line away."""

    day: str
    name: str
    figures: str
    expires_ms: int


class Lease(NamedTuple):
    """A running turn's claim on an account. One without figures ends the claim."""

    name: str
    held: int = 0
    estimated: int = 0


class Offer(msgspec.Struct, omit_defaults=True):
    """What a process says of one account. The first three name it, and are quoted for its key."""

    budget: str
    window: str
    scope: str
    selectors: str
    reset_ms: int
    """The last reset of the budget that it knows of. The server's keys call that `epoch`."""
    member_reset_ms: int | None = None
    """Set for PER=member."""
    path: str | None = None
    """Set for a scope under `~`: where that is on this machine."""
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
    """These two are what an earlier release has entered in this home's ledger."""
    order: str | None = None


class Ask(msgspec.Struct):
    """Asks whether a prompt fits. If it does, its holds are taken as a lease of this name."""

    name: str
    counts_holds: bool


class Delivery(msgspec.Struct):
    """Makes the server take the offers' parts, if it can still show the receipt relied on."""

    relies_on: Receipt
    serial: int
    """Zero asks for no receipt."""
    zone: str
    lines: list[ReportLine]
    ledger: str
    logs: list[tuple[str, str]]
    """A digest of each agent's log that the parts and lines come from, with its session's name."""


class Beat(msgspec.Struct):
    """What a heartbeat has beyond a prompt's question."""

    version: str
    events_after_ms: int
    events: list[str]
    definitions: list[tuple[str, str]]


class ServerRequest(msgspec.Struct, omit_defaults=True):
    """One atomic step."""

    now_ms: int
    member: str
    installation: str
    writer: str
    receipt: str
    """The names of this process, and of its own receipt."""
    lease_ms: int
    offers: list[Offer]
    ask: Ask | None = None
    delivery: Delivery | None = None
    beat: Beat | None = None


class Heard(NamedTuple):
    """One account, with all leases but this process's."""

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
    has_taken_delivery: bool
    serial: int
    """On this process's receipt."""
    relied_serial: int
    policy_ms: int
    accounts: list[Heard]
    events: list[tuple[int, str]]


encode = msgspec.json.Encoder().encode


def reply_from(text: str, accounts: int) -> Reply:
    """A line for the whole, a line for each account, and a line for each event."""
    first, *lines = text.split("\n")
    now_ms, fits, has_taken, serial, relied_serial, policy_ms = map(int, first.split())
    heard = []
    for line in lines[:accounts]:
        reset_ms, own_reset_ms, made_ms, *figures, reopens_ms, lapses_ms = map(int, line.split())
        sums = Figures(*figures[:3]), figures[3], Leases(*figures[4:])
        heard.append(Heard(reset_ms, own_reset_ms, made_ms, *sums, reopens_ms, lapses_ms))
    dated = (line.split(" ", 1) for line in lines[accounts:])
    events = [(int(at_ms), body) for at_ms, body in dated]
    return Reply(
        now_ms, bool(fits), bool(has_taken), serial, relied_serial, policy_ms, heard, events
    )
