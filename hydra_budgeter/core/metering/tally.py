"""What has been counted of a session, and how much of a running total is new."""

from typing import NamedTuple

from hydra_budgeter.core.periods import QUARTER_MS


class Reading(NamedTuple):
    """A session's running total, as reported."""

    total_micro_cents: int
    currency: str = ""
    """Empty where none was named, which means the configured one."""
    banked_micro_cents: int = 0
    """The part of the total that earlier agents of this session spent."""


class Prepaid(NamedTuple):
    """Estimates that were charged, which later readings must not charge again."""

    micro_cents: int = 0
    at_ms: int = 0
    reset_number: int = 0
    turn: str = ""
    """The time, reset and turn of the last estimate, which is where a reading confirms them."""


class StandIns(NamedTuple):
    """The estimates for calls that a log lacks, of one thread in one turn and quarter of an hour.

    Whatever replaces them is entered at their own time, so no later period is credited with it.
    """

    calls: int
    micro_cents: int
    thread: str | None
    """A subagent, or empty for the session itself. None where the signs don't say."""
    turn: str
    reset_number: int
    since_ms: int
    """When their turn began."""
    at_ms: int
    """When the last of them was charged."""

    @property
    def place(self) -> tuple[object, ...]:
        return self.thread, self.turn, self.reset_number, self.at_ms // QUARTER_MS

    def joined_by(self, later: "StandIns") -> "StandIns":
        calls, micro_cents = self.calls + later.calls, self.micro_cents + later.micro_cents
        thread = self.thread if self.thread == later.thread else None
        place = thread, later.turn, later.reset_number
        return StandIns(calls, micro_cents, *place, self.since_ms, later.at_ms)


class UnmatchedSpend(NamedTuple):
    """Where a session's logged calls and its readings stand to each other.

    Both show the same spend, and either may come first. What one has charged, the other doesn't.
    """

    calls_ahead: tuple[tuple[str, int], ...] = ()
    """For each agent, the micro-cents that it will report for calls that are charged already."""
    readings_ahead_micro_cents: int = 0
    """What readings have charged beyond the calls. Rows that come late are part of it."""
    call_ms: int = 0
    reading_ms: int = 0
    """These two are the times of the latest call and of the latest reading."""
    guessed_ms: int = 0
    guessed_model: str = ""
    was_guessed_at_zero: bool = False
    """These three are of the latest call whose model had no price, and that may be corrected."""

    def owed_by(self, agent: str) -> int:
        return dict(self.calls_ahead).get(agent, 0)

    def adding(self, agent: str, micro_cents: int) -> "UnmatchedSpend":
        owed = dict(self.calls_ahead) | {agent: self.owed_by(agent) + micro_cents}
        return self._replace(calls_ahead=tuple(each for each in owed.items() if each[1]))


class Tally(NamedTuple):
    """What has been counted of one session."""

    total_micro_cents: int = 0
    currency: str = ""
    at_ms: int = 0
    prepaid: Prepaid = Prepaid()
    aside: tuple[tuple[str, int], ...] = ()
    """The last total in each currency that the session used before this one."""
    unmatched: UnmatchedSpend = UnmatchedSpend()
    stand_ins: tuple[StandIns, ...] = ()
    """Oldest first. A late row replaces one call's estimate, and a reading replaces all."""

    @property
    def unreported_micro_cents(self) -> int:
        """What has been charged by estimates and calls, and is in no reading yet."""
        estimated = self.prepaid.micro_cents + sum(each.micro_cents for each in self.stand_ins)
        return estimated + sum(dict(self.unmatched.calls_ahead).values())

    @property
    def may_have_paid_for_calls(self) -> bool:
        """Whether estimates or readings have charged money that a late row may be part of."""
        ahead = self.unmatched.readings_ahead_micro_cents
        return bool(ahead or self.prepaid.micro_cents or self.stand_ins)

    @property
    def latest_ms(self) -> int:
        """The time of the last reading, estimate or call that it has counted."""
        return max(self.at_ms, self.unmatched.call_ms, *(each.at_ms for each in self.stand_ins))

    @property
    def is_of_calls_alone(self) -> bool:
        """Whether it has had no reading, and so says nothing of the session's running total."""
        return self.latest_ms > 0 and not self.at_ms

    def with_nothing_unreported(self) -> "Tally":
        unmatched = self.unmatched._replace(calls_ahead=())
        return self._replace(prepaid=Prepaid(), unmatched=unmatched, stand_ins=())


def _changes_currency(tally: Tally, reading: Reading) -> bool:
    return bool(tally.currency and reading.currency and tally.currency != reading.currency)


def is_doubtful(tally: Tally, reading: Reading) -> bool:
    """Whether the host should be asked for its own figure before this reading is counted."""
    return reading.total_micro_cents < tally.total_micro_cents or _changes_currency(tally, reading)


def advance(tally: Tally, reading: Reading, at_ms: int) -> tuple[Tally, int]:
    """The tally after a reading, and the spend that the reading reveals."""
    total, currency, banked = reading
    previous, aside = tally.total_micro_cents, tally.aside
    if _changes_currency(tally, reading):
        others = dict(aside) | {tally.currency: previous}
        previous = max(others.pop(currency, 0), min(banked, total))
        aside = tuple(others.items())
    elif total == previous:
        return tally, 0
    own = total - banked
    is_stray_zero = own <= 0
    has_started_again = 2 * own < previous - banked
    if total >= previous:
        spend = total - previous
    elif is_stray_zero:
        return tally, 0
    elif has_started_again:
        spend = own
    else:
        # A small fall is a correction. It costs nothing, and is the base for the next reading.
        spend = 0
    currency = currency or tally.currency
    advanced = tally._replace(total_micro_cents=total, currency=currency, at_ms=at_ms, aside=aside)
    return advanced, spend
