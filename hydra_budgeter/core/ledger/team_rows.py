"""The rows in which a ledger remembers its dealings with a team's server.

Times in them are by the server's clock. A `team` is a `Rules.team_place`.
"""

from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import Budget
from hydra_budgeter.core.identity import AccountKey

MAX_SKEWS = 50


class TeamMark(NamedTuple):
    """From where this home's entries count toward a shared budget."""

    budget: AccountKey
    member: str
    """With PER=member, the name that the home had when it made those entries."""
    last_reset_ms: int
    """The last reset of the whole budget; zero for never."""
    from_ms: int
    from_reset: int
    member_reset_ms: int = 0
    """The last reset of this member's account alone."""

    @property
    def reset_ms(self) -> int:
        return max(self.last_reset_ms, self.member_reset_ms)


class TeamTotal(NamedTuple):
    """What the server had in a shared account, less what this ledger had in it then.

    A figure is under zero where the ledger counts something that the team doesn't.
    """

    account: AccountKey
    period: str
    closes_ms: int
    last_reset_ms: int
    spent_micro_cents: int
    turns: int
    granted_micro_cents: int
    revoked_micro_cents: int = 0
    """How much of all the members' grants, this one's too, has been taken back."""
    made_ms: int = 0
    """When the server made the account. Another time means that it has lost it since."""
    selectors: str = ""
    """A digest of the selectors that the budget had."""
    reopens_ms: int = 0
    lapses_ms: int = 0
    """In a rolling window: when a closed account has room, and when all of it has left."""

    def after(self, earlier: "TeamTotal | None", is_delivered: bool) -> "TeamTotal":
        """The total to keep, given the earlier one. It falls only if the server lacks nothing.

        The server lacks something until this home's spend `is_delivered`, and after it has lost the
        account, until the members have brought that back to where it was.
        """
        if earlier is None or earlier[:4] != self[:4] or earlier.selectors != self.selectors:
            return self
        was_lost = earlier.made_ms not in (0, self.made_ms)
        highest = self._replace(
            spent_micro_cents=max(self.spent_micro_cents, earlier.spent_micro_cents),
            turns=max(self.turns, earlier.turns),
            granted_micro_cents=max(self.granted_micro_cents, earlier.granted_micro_cents),
            revoked_micro_cents=max(self.revoked_micro_cents, earlier.revoked_micro_cents),
        )
        if highest == self or (is_delivered and not was_lost):
            return self
        return highest._replace(
            made_ms=earlier.made_ms, reopens_ms=earlier.reopens_ms, lapses_ms=earlier.lapses_ms
        )


class Skew(NamedTuple):
    """How far the server's clock was ahead of this machine's, from a position in the ledger on."""

    after_position: int
    ahead_ms: int


class TeamClock(NamedTuple):
    """The server's clock. Old skews are kept, so that a redelivered entry keeps its day."""

    team: str
    skews: tuple[Skew, ...] = ()

    @property
    def ahead_ms(self) -> int:
        return self.skews[-1].ahead_ms if self.skews else 0

    def changed(self, skew: Skew) -> "TeamClock":
        earlier = [each for each in self.skews if each.after_position < skew.after_position]
        if not self.skews and skew.after_position:
            earlier = [Skew(0, 0)]
        return self._replace(skews=(*earlier, skew)[-MAX_SKEWS:])


class Receipt(NamedTuple):
    """The server counts each process's deliveries, and so shows whether it still has them all."""

    name: str = ""
    serial: int = 0


class Progress(NamedTuple):
    """How far the entries have been delivered to one shared budget, or to the team's report."""

    budget: str
    """The budget's name, or empty for the report."""
    terms: str = ""
    """When these change, as with a reset or a new period, delivery starts again."""
    position: int = 0
    selections: tuple[Budget, ...] = ()
    zones: tuple[str, ...] = ()
    """The selectors and the zones under which earlier deliveries may have been made."""


class Delivered(NamedTuple):
    """What the server has of this ledger, for as long as it can show the receipt."""

    team: str
    receipt: Receipt = Receipt()
    progress: tuple[Progress, ...] = ()
    highest_position: int = 0
    """The position of the last entry that the server has ever taken."""
    policy_ms: int = 0
    """When the policy in force was published. By this a home notices that it has lost its copy."""


class EventsRead(NamedTuple):
    """The team's events up to this time are among the ledger's incidents."""

    team: str
    until_ms: int = 0


class Outages(NamedTuple):
    """Counts the server's outages, so that all of a home's guards send one alert for each."""

    team: str
    changes: int = 0
    """Odd while the server is away."""


TeamFact = TeamClock | Delivered | EventsRead | Outages
"""A ledger has one of each for a team."""
