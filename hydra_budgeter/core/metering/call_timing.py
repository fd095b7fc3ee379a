"""Tells whether a log has the call that has led to a hook, which may be written a moment later."""

from collections.abc import Iterable

from hydra_budgeter.core.metering.calls import Call, remember

_NO_HOOK_MS = -1


class CallTiming:
    """The times of one session's calls and hooks. Its own thread has an empty name."""

    def __init__(self) -> None:
        self._call_ms: dict[str, int] = {}
        self._hooks_ms: dict[str, tuple[int, int]] = {}
        """Each thread's last two hooks in this turn."""
        self._began_ms = 0

    def begin_turn(self, now_ms: int) -> None:
        self._hooks_ms, self._began_ms = {}, now_ms

    def note_calls(self, calls: Iterable[Call]) -> None:
        for thread, at_ms in {call.subagent: call.at_ms for call in calls}.items():
            remember(self._call_ms, thread, at_ms)

    def note_hook(self, thread: str, now_ms: int) -> None:
        remember(self._hooks_ms, thread, (self._hooks_of(thread)[1], now_ms))

    def is_call_due(self, thread: str) -> bool:
        """A log that had no call for the last hook is not waited for until it has one again."""
        before_ms, last_ms = self._hooks_of(thread)
        return before_ms < self.last_call_ms(thread) <= last_ms

    def last_call_ms(self, thread: str) -> int:
        return self._call_ms.get(thread, 0)

    def _hooks_of(self, thread: str) -> tuple[int, int]:
        return self._hooks_ms.get(thread, (_NO_HOOK_MS, self._began_ms))
