"""Metering as pure functions: a tally and a call, reading or estimate give a tally and a charge.

A rise of $10 in a reading, after logged calls of $6 and estimates of $3, confirms the estimates and
is charged $1. The tally then notes that readings are $4 ahead, so that late rows add nothing.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call, LoggedTotal
from hydra_budgeter.core.metering.tally import Prepaid, Reading, StandIns, Tally, UnmatchedSpend
from hydra_budgeter.core.periods import LAST_MS, MINUTE_MS

MAX_STAND_IN_GROUPS = 200


class Replaced(NamedTuple):
    """Estimates that an exact figure has replaced. That is entered in their own turn and period."""

    estimates: Prepaid | StandIns
    confirmed_micro_cents: int
    too_much_micro_cents: int = 0


class Metered(NamedTuple):
    """The next tally, and the part of a figure that nothing has charged yet."""

    tally: Tally
    charge_micro_cents: int = 0
    replaced: Sequence[Replaced] = ()


class PricedCall(NamedTuple):
    """A logged call, and the cost of the part of it that is new."""

    call: Call
    agent: str
    micro_cents: int
    in_readings_micro_cents: int
    """What it will add to the agent's running total."""
    guessed_model: str | None = None
    """Set if its model has no price, so that the cost is at its family's rates, or else zero."""


class Treatment(Enum):
    """How a rise in the agent's running total is counted."""

    MATCHED = auto()
    """It first pays for the calls and estimates that are charged already. This is the rule."""
    OVERRULED = auto()
    """Its calls were charged at the user's own price, which stands."""
    POSTPONED = auto()
    """Its calls have the user's own price, and may yet come in the log."""
    CORRECTED = auto()
    """Its calls were charged at a guess, and the corrections to their price stand for it."""
    FOREIGN = auto()
    """It is in another currency, and so can pay for nothing."""


def after_call(tally: Tally, priced: PricedCall, turn_began_ms: int, now_ms: int) -> Metered:
    """A call is charged what neither an estimate nor a reading has charged for it."""
    call, agent, cost, in_readings, guessed_model = priced
    prepaid, unmatched = tally.prepaid, tally.unmatched
    ahead = unmatched.readings_ahead_micro_cents
    is_estimated = not call.subagent and _was_made_by(call, prepaid.at_ms, turn_began_ms)
    is_reported = _was_made_by(call, unmatched.reading_ms, turn_began_ms)
    estimated = min(cost, prepaid.micro_cents) if is_estimated else 0
    reported = min(in_readings, ahead) if is_reported else 0
    unmatched = unmatched.adding(agent, in_readings - reported)._replace(
        readings_ahead_micro_cents=ahead - reported,
        call_ms=min(max(unmatched.call_ms, call.at_ms), now_ms),
    )
    if guessed_model is not None and call.is_in_readings:
        unmatched = unmatched._replace(
            guessed_ms=unmatched.call_ms, guessed_model=guessed_model, was_guessed_at_zero=not cost
        )
    tally = after_estimate_ends(tally, estimated)._replace(unmatched=unmatched)
    return Metered(tally, max(0, cost - estimated - reported), [Replaced(prepaid, estimated)])


def _was_made_by(call: Call, moment_ms: int, turn_began_ms: int) -> bool:
    """A row may be dated as late as it is written, but not once another turn has begun."""
    is_in_later_turn = moment_ms <= turn_began_ms <= call.at_ms
    return call.at_ms <= moment_ms + LOG_LAG_MS and not is_in_later_turn


def after_rise(
    tally: Tally,
    agent: str,
    rise: int,
    at_ms: int,
    treatment: Treatment = Treatment.MATCHED,
    exact_from_ms: int = LAST_MS,
) -> Metered:
    """For a rise that `tally.advance` has found. It holds every call from `exact_from_ms` on."""
    before = tally.unmatched
    logged = min(rise, before.owed_by(agent))
    matched = before.adding(agent, -logged)._replace(reading_ms=at_ms)
    match treatment:
        case Treatment.MATCHED:
            # Once the log has passed the last reading, the rest of that was for unlogged calls.
            ahead = 0 if before.call_ms > before.reading_ms else before.readings_ahead_micro_cents
            matched = matched._replace(readings_ahead_micro_cents=ahead + rise - logged)
            tally = tally._replace(unmatched=matched)
            return _pay_for_estimates(tally, rise - logged, tally.stand_ins, exact_from_ms)
        case Treatment.OVERRULED:
            unmatched = UnmatchedSpend(call_ms=before.call_ms, reading_ms=at_ms)
            return Metered(tally._replace(unmatched=unmatched))
        case Treatment.POSTPONED:
            return Metered(tally._replace(unmatched=before._replace(reading_ms=at_ms)))
        case Treatment.CORRECTED:
            return Metered(tally._replace(unmatched=matched))
        case Treatment.FOREIGN:
            return Metered(tally._replace(unmatched=before._replace(guessed_ms=0)), rise)


def after_base(tally: Tally, reading: Reading, at_ms: int) -> Tally:
    """For a reading that holds only earlier spend, and from which later ones are counted."""
    unmatched = UnmatchedSpend(call_ms=tally.unmatched.call_ms, reading_ms=at_ms)
    return Tally(reading.total_micro_cents, reading.currency, at_ms, unmatched=unmatched)


def after_logged_total(tally: Tally, agent: str, total: LoggedTotal, surplus: int) -> Metered:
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
    return _pay_for_estimates(tally._replace(unmatched=unmatched), surplus, of_run, since_ms)


def _pay_for_estimates(
    tally: Tally, micro_cents: int, covered: Sequence[StandIns], exact_from_ms: int
) -> Metered:
    """What the amount doesn't confirm of the stand-ins from `exact_from_ms` on was too much."""
    confirmed = min(micro_cents, tally.prepaid.micro_cents)
    replaced, left = [Replaced(tally.prepaid, confirmed)], micro_cents - confirmed
    others = tuple(each for each in tally.stand_ins if each not in covered)
    tally = after_estimate_ends(tally, confirmed)._replace(stand_ins=others)
    for group in covered:
        confirmed = min(left, group.micro_cents)
        too_much = group.micro_cents - confirmed if group.since_ms >= exact_from_ms else 0
        replaced.append(Replaced(group, confirmed, too_much))
        left -= confirmed
    return Metered(tally, left, [each for each in replaced if any(each[1:])])


def after_change_of_agent(tally: Tally, former_agent: str) -> Tally:
    """The next agent's readings won't repeat what was charged for the former one."""
    unmatched = tally.unmatched.adding(former_agent, -tally.unmatched.owed_by(former_agent))
    return tally.with_nothing_unreported()._replace(unmatched=unmatched)


def after_estimate(tally: Tally, estimate: Prepaid) -> Tally:
    """An estimate is charged in full, and later calls and readings pay for it first."""
    micro_cents = tally.prepaid.micro_cents + estimate.micro_cents
    return tally._replace(at_ms=estimate.at_ms, prepaid=estimate._replace(micro_cents=micro_cents))


def after_estimate_ends(tally: Tally, micro_cents: int) -> Tally:
    """For a part of the estimates that has been confirmed, or that never will be."""
    left = max(0, tally.prepaid.micro_cents - micro_cents)
    return tally._replace(prepaid=tally.prepaid._replace(micro_cents=left))


def after_stand_ins(tally: Tally, new: StandIns) -> Tally:
    """Stand-ins are charged in full, and are kept until their rows or a reading come."""
    same = next((group for group in tally.stand_ins if group.place == new.place), None)
    others = [group for group in tally.stand_ins if group is not same]
    if len(others) >= MAX_STAND_IN_GROUPS:
        others[:2] = [others[0].joined_by(others[1])]
    return tally._replace(stand_ins=(*others, same.joined_by(new) if same else new))


def stand_ins_for(
    tally: Tally, call: Call, turn_began_ms: int, is_between_hooks: bool
) -> StandIns | None:
    """The group that has the estimate for this call, if its row is a late one."""
    for group in tally.stand_ins:
        # A hook's call is dated before the hook, so a row that is dated later is of the next call.
        is_just_after = not is_between_hooks and _was_made_by(call, group.at_ms, turn_began_ms)
        is_early_enough = call.at_ms <= group.at_ms or is_just_after
        is_of_thread = group.thread in (None, call.subagent)
        if group.since_ms <= call.at_ms and is_early_enough and is_of_thread:
            return group
    return None


def after_late_row(tally: Tally, group: StandIns) -> Metered:
    """A late row takes back one call's share of the group of stand-ins that it belongs to."""
    share = group.micro_cents // group.calls
    rest = group._replace(calls=group.calls - 1, micro_cents=group.micro_cents - share)
    groups = (rest if each is group else each for each in tally.stand_ins)
    return Metered(tally._replace(stand_ins=tuple(each for each in groups if each.calls)), -share)
