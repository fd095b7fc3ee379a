"""When an entry counts toward a budget."""

from datetime import tzinfo
from typing import NamedTuple, Protocol

from hydra_budgeter.core.periods import DAY_MS, HOUR_MS, LONGEST_MS, Starts, bounds


class Span(NamedTuple):
    """The stretch of time that a window covers at one moment."""

    opens_ms: int = 0
    closes_ms: int | None = None

    def holds(self, at_ms: int) -> bool:
        return self.opens_ms <= at_ms and (self.closes_ms is None or at_ms < self.closes_ms)

    def counts(self, at_ms: int) -> bool:
        """Spend that is dated in the future counts now, so a clock set back reopens nothing."""
        return self.opens_ms <= at_ms


class Window(Protocol):
    """A way of choosing the span in force."""

    @property
    def length_ms(self) -> int | None:
        """Of its longest span. None for one without an end."""

    def span_at(self, now_ms: int, zone: tzinfo) -> Span: ...


class Lifetime(NamedTuple):
    """All time. Only a reset starts it again."""

    length_ms: None = None

    def span_at(self, now_ms: int, zone: tzinfo) -> Span:
        return Span()


class Calendar(NamedTuple):
    """The present hour, day, week or month."""

    period: str
    starts: Starts

    @property
    def length_ms(self) -> int:
        return LONGEST_MS[self.period]

    def span_at(self, now_ms: int, zone: tzinfo) -> Span:
        return Span(*bounds(self.period, now_ms, zone, self.starts))


class Rolling(NamedTuple):
    """The stretch that ends now. An entry leaves it when it is as old as the window is long."""

    length_ms: int

    def span_at(self, now_ms: int, zone: tzinfo) -> Span:
        return Span(now_ms - self.length_ms + 1)


QUOTAS_MS = {"5h": 5 * HOUR_MS, "week": 7 * DAY_MS}
"""The windows that subscriptions have."""


class Subscription(NamedTuple):
    """A provider's own window. Only its reports tell each agent's span."""

    name: str

    @property
    def length_ms(self) -> int:
        return QUOTAS_MS[self.name]

    def span_at(self, now_ms: int, zone: tzinfo) -> Span:
        return Span()
