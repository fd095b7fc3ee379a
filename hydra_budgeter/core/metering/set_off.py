"""Sets an agent's own figure off against the calls and the estimates that are charged already.

A rise of $10, after logged calls of $6 and estimates of $3, confirms the estimates and is charged
$1. The tally then notes that readings are $4 ahead of the log, so that late rows add nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from hydra_budgeter.core.metering.calls import LoggedTotal
from hydra_budgeter.core.metering.stand_ins import StandIns
from hydra_budgeter.core.metering.tally import Prepaid, Tally
from hydra_budgeter.core.periods import MINUTE_MS


class Settled(NamedTuple):
    """What has come of some estimates. It is entered where they stand."""

    estimates: Prepaid | StandIns
    confirmed_micro_cents: int
    too_much_micro_cents: int = 0


class SetOff(NamedTuple):
    """The outcome."""

    tally: Tally
    settled: list[Settled]
    new_micro_cents: int
    """The part of the figure that nothing has charged yet."""


def reading(tally: Tally, agent: str, rise: int, at_ms: int, exact_from_ms: int) -> SetOff:
    """The rise is sure to hold every call from `exact_from_ms` on."""
    unmatched = tally.unmatched
    logged = min(rise, unmatched.owed_by(agent))
    # Once the log has passed the last reading, the rest of that was for calls it never shows.
    ahead = 0 if unmatched.call_ms > unmatched.reading_ms else unmatched.readings_ahead_micro_cents
    unmatched = unmatched.adding(agent, -logged)._replace(
        readings_ahead_micro_cents=ahead + rise - logged, reading_ms=at_ms
    )
    return _pay(tally._replace(unmatched=unmatched), rise - logged, tally.stand_ins, exact_from_ms)


def logged_total(tally: Tally, agent: str, total: LoggedTotal, surplus: int) -> SetOff:
    """For the `surplus` that a total in the log has over the rows of its run."""
    # A turn begins a moment before its first row.
    since_ms = total.began_ms - MINUTE_MS
    of_run = [each for each in tally.stand_ins if since_ms <= each.since_ms <= total.ended_ms]
    # If the session goes on over ACP, its next reading repeats the surplus.
    unmatched = tally.unmatched.adding(agent, surplus)
    if of_run or not total.calls:
        # The log has failed, and the surplus holds calls whose rows may yet be read.
        unmatched = unmatched._replace(
            readings_ahead_micro_cents=surplus, reading_ms=total.ended_ms
        )
    return _pay(tally._replace(unmatched=unmatched), surplus, of_run, since_ms)


def _pay(tally: Tally, micro_cents: int, covered: Sequence[StandIns], exact_from_ms: int) -> SetOff:
    """What the figure doesn't confirm of the stand-ins from `exact_from_ms` on was too much."""
    prepaid = tally.prepaid
    confirmed = min(micro_cents, prepaid.micro_cents)
    settled, left = [Settled(prepaid, confirmed)], micro_cents - confirmed
    tally = tally._replace(
        prepaid=prepaid._replace(micro_cents=prepaid.micro_cents - confirmed),
        stand_ins=tuple(each for each in tally.stand_ins if each not in covered),
    )
    for group in covered:
        confirmed = min(left, group.micro_cents)
        too_much = group.micro_cents - confirmed if group.since_ms >= exact_from_ms else 0
        settled.append(Settled(group, confirmed, too_much))
        left -= confirmed
    return SetOff(tally, [each for each in settled if any(each[1:])], left)
