"""When an entry counts toward a budget."""

from datetime import tzinfo
from typing import NamedTuple

from hydra_budgeter.core.periods import DAY_MS, HOUR_MS, LONGEST_MS, Starts, bounds

QUOTAS_MS = {"5h": 5 * HOUR_MS, "week": 7 * DAY_MS}
"""The windows that subscriptions have."""


def quota_name(window: str) -> str:
    return "weekly quota" if window == "week" else f"{window} quota"


class Span(NamedTuple):
    """The stretch of time that a window covers at one moment."""

    opens_ms: int = 0
    closes_ms: int | None = None

    def holds(self, at_ms: int) -> bool:
        return self.opens_ms <= at_ms and (self.closes_ms is None or at_ms < self.closes_ms)

    def counts(self, at_ms: int) -> bool:
        """Spend that is dated in the future counts now, so a clock set back reopens nothing."""
        return self.opens_ms <= at_ms


class Window(NamedTuple):
    """Chooses the span in force. With nothing set it is all time, which only a reset restarts."""

    period: str | None
    """The present hour, day, week or month, which begins at `starts`."""
    starts: Starts
    rolling_ms: int | None
    """The length of a stretch that ends now. An entry leaves it when it is that old."""
    quota: str | None
    """A provider's own window, whose span for each agent is told only by the provider's reports."""

    @property
    def length_ms(self) -> int | None:
        """The length of its longest span. None for a window without an end."""
        if self.quota:
            return QUOTAS_MS[self.quota]
        return LONGEST_MS[self.period] if self.period else self.rolling_ms

    def span_at(self, now_ms: int, zone: tzinfo) -> Span:
        if self.rolling_ms:
            return Span(now_ms - self.rolling_ms + 1)
        return Span(*bounds(self.period, now_ms, zone, self.starts)) if self.period else Span()
