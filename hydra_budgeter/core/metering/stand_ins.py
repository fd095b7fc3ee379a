"""The estimates for calls that a log lacks, kept until their rows or a reading come.

Whatever replaces a stand-in is entered where the stand-in stands. So no later period, and nothing
after a reset, is credited with what an earlier one was charged.
"""

from typing import NamedTuple

from hydra_budgeter.core.periods import QUARTER_MS

MAX_GROUPS = 200


class StandIns(NamedTuple):
    """Those of one thread in one turn, era and quarter of an hour."""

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
    def share_micro_cents(self) -> int:
        return self.micro_cents // self.calls

    def joined_by(self, later: "StandIns") -> "StandIns":
        calls, micro_cents = self.calls + later.calls, self.micro_cents + later.micro_cents
        thread = self.thread if self.thread == later.thread else None
        return later._replace(
            calls=calls, micro_cents=micro_cents, thread=thread, since_ms=self.since_ms
        )


Groups = tuple[StandIns, ...]
"""Oldest first."""


def with_more(groups: Groups, new: StandIns) -> Groups:
    same = next((group for group in groups if _place_of(group) == _place_of(new)), None)
    others = [group for group in groups if group is not same]
    if len(others) >= MAX_GROUPS:
        others[:2] = [others[0].joined_by(others[1])]
    return *others, same.joined_by(new) if same else new


def without_one(groups: Groups, group: StandIns) -> Groups:
    """Once a late row has replaced one of a group's."""
    micro_cents = group.micro_cents - group.share_micro_cents
    rest = group._replace(calls=group.calls - 1, micro_cents=micro_cents)
    changed = (rest if each is group else each for each in groups)
    return tuple(each for each in changed if each.calls)


def _place_of(group: StandIns) -> tuple[object, ...]:
    return group.thread, group.turn, group.reset_number, group.at_ms // QUARTER_MS
