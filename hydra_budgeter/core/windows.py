"""When an entry counts toward a budget."""

from datetime import tzinfo
from typing import NamedTuple, Protocol

from hydra_budgeter.core.periods import bounds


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

    def span_at(self, now_ms: int, zone: tzinfo) -> Span: ...


class Lifetime:
    """All time. Only a reset starts it again."""

    def span_at(self, now_ms: int, zone: tzinfo) -> Span:
        return Span()


class Calendar(NamedTuple):
    """The present hour, day, week or month."""

    period: str

    def span_at(self, now_ms: int, zone: tzinfo) -> Span:
        return Span(*bounds(self.period, now_ms, zone))
