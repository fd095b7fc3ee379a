"""Checks an agent's log against the signs of its calls, which are hooks and usage updates.

Each sign should have a row in the log, which may come a moment before or after it. So for each
thread, this keeps the signs that no row has answered. One of them alone may only be ahead of its
row. Once there are more, and the oldest has waited as long as a row can take, their calls are
missing:

    row, hook, row, hook            nothing is missing
    row, hook, hook, row, row       a row was late, and nothing is missing
    row, hook, hook, (2 s), hook    two calls are missing, and so is that of each further hook
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call, remember


class Sign(NamedTuple):
    """Something that an agent does only around a model call."""

    is_one_for_each_call: bool = False
    """If False, a call can have several signs, and its row answers them all."""
    comes_before_call: bool = False
    """If True, a thread's first sign proves nothing, and each later one proves the last call."""
    names_model: bool = False
    """If True, it says which model the call ahead is for."""
    names_subagent: bool = True
    """If False, the sign may be of any thread, and a row of any thread answers it."""
    doubts: int = 1
    """How many signs may go unanswered before a log that has worked is blamed."""
    repeats: int = 0
    """How many signs may be of one call that the log shows to be under way, as for its retries."""
    ends_turn: bool = False


ANY_NUMBER = 10_000
"""As `Sign.repeats`, it keeps any run of signs from blaming the log."""
UPDATE = Sign(names_subagent=False, doubts=2)
"""A new context size. The one after a compaction is no call, so one more may go unanswered."""


@dataclass(slots=True)
class _Thread:
    """The signs and rows of a session's own calls, or of one subagent's."""

    rows_ahead: int = 0
    """How many of its next signs need no further row."""
    has_had_row: bool = False
    """For the session's own thread: whether the log has had any call in this turn."""
    unanswered_ms: list[int] = field(default_factory=list)
    is_silent: bool = False
    """Calls were found missing, and no row has come since."""

    def missing_with(self, sign: Sign) -> int:
        """How many calls would be missing if this sign came, and no more rows did."""
        count = len(self.unanswered_ms) + (not self.rows_ahead)
        has_kept_up = self.has_had_row and not (self.unanswered_ms or self.is_silent)
        if sign.ends_turn and has_kept_up:
            # An agent can write its last row after its last hook.
            return 0
        doubts = 0 if self.is_silent or sign.ends_turn else sign.doubts
        # A call whose every attempt has failed is followed by the end of its turn.
        repeats = sign.repeats + 1 if sign.repeats and sign.ends_turn else sign.repeats
        return count if count > max(doubts, repeats) else 0


class SignMatcher:
    """Matches one session's signs with its rows. The session's own thread has an empty name."""

    def __init__(self) -> None:
        self._threads: dict[str, _Thread] = {}
        self.kind = UPDATE
        """The kind of sign that the session's agent gives."""
        self._was_silent = False
        self._noted: dict[str, None] = {}
        """The ids of the calls that have answered signs, as a log may show a call many times."""

    def begin_turn(self, stays_silent: bool) -> None:
        """With `stays_silent`, a log that has failed in the last turn is not doubted again."""
        own = self._threads.pop("", None)
        self._was_silent = stays_silent and (own.is_silent if own else self._was_silent)
        for subagent in self._threads.values():
            subagent.unanswered_ms = []

    def note_rows(self, calls: Iterable[Call]) -> None:
        for call in calls:
            if call.id in self._noted or call.is_partial or not any(call.call_usage.tokens):
                continue
            remember(self._noted, call.id, None)
            thread = self._thread(call.subagent)
            # A row may be dated as late as it is written. One that is later still is a new call's.
            answerable = [ms for ms in thread.unanswered_ms if call.at_ms < ms + LOG_LAG_MS]
            if not self.kind.is_one_for_each_call:
                # Many rows can come before their signs. Another thread's may never have any.
                is_threads_own = self.kind.names_subagent or not call.subagent
                thread.rows_ahead = max(1, thread.rows_ahead + is_threads_own)
                thread.unanswered_ms = []
            elif answerable:
                thread.unanswered_ms.remove(answerable[0])
            else:
                thread.rows_ahead += 1
            thread.is_silent, self._thread("").has_had_row = False, True

    def excuse_signs(self, subagent: str, count: int = 1) -> None:
        """For a thread that was halted, or whose last rows may have gone to another guard."""
        thread = self._thread(subagent)
        thread.rows_ahead = max(count, thread.rows_ahead)

    def patience_ms(self, subagent: str, sign: Sign, since_ms: int) -> int:
        """Until when a hook that began at `since_ms` should wait for rows. Zero if it needn't."""
        thread = self._thread(subagent)
        if thread.is_silent or not thread.missing_with(sign):
            return 0
        return min([since_ms, *thread.unanswered_ms[:1]]) + LOG_LAG_MS

    def note_sign(self, subagent: str, sign: Sign, now_ms: int) -> int:
        """Gives the number of calls that are newly found to be missing from the log."""
        thread = self._thread(subagent)
        missing = thread.missing_with(sign)
        if thread.rows_ahead:
            thread.rows_ahead -= 1
        else:
            thread.unanswered_ms.append(now_ms)
        if missing and (thread.is_silent or sign.ends_turn or _is_overdue(thread, now_ms)):
            thread.unanswered_ms, thread.is_silent = [], True
            return missing
        return 0

    def take_left_over(self, now_ms: int, expects_rows: bool) -> int:
        """The calls that a finished turn's updates have shown, and that its log has not."""
        thread = self._thread("")
        count = len(thread.unanswered_ms)
        may_be_compaction = count == 1 and thread.has_had_row
        may_be_late = count > 0 and expects_rows and not _is_overdue(thread, now_ms)
        thread.unanswered_ms = []
        return 0 if may_be_compaction or may_be_late else count

    def _thread(self, subagent: str) -> _Thread:
        name = subagent if self.kind.names_subagent else ""
        if name not in self._threads:
            is_silent = self._was_silent and not name
            rows_ahead = int(self.kind.comes_before_call)
            remember(self._threads, name, _Thread(rows_ahead, is_silent=is_silent))
        return self._threads[name]


def _is_overdue(thread: _Thread, now_ms: int) -> bool:
    # The difference is under zero once the clock has been set back.
    return abs(now_ms - thread.unanswered_ms[0]) >= LOG_LAG_MS
