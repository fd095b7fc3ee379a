"""How much of a subscription's own quota is used, as its provider reports it."""

from typing import NamedTuple

from hydra_budgeter.core.budgets.windows import QUOTAS_MS
from hydra_budgeter.core.money import MICRO_CENTS
from hydra_budgeter.core.periods import MINUTE_MS

WHOLE = 100 * MICRO_CENTS
"""A share is in percentage points on money's scale, so that limits and grants treat both alike."""
_JITTER_MS = 5 * MINUTE_MS
"""Reports of one window differ by some seconds in when it ends."""


class QuotaReport(NamedTuple):
    """A provider's report on one of its windows. A time that it doesn't give is zero."""

    window: str
    used: int
    resets_ms: int = 0
    at_ms: int = 0


class Quota(NamedTuple):
    """The last that is known of one of an agent's windows."""

    agent: str
    window: str
    used: int
    resets_ms: int
    at_ms: int
    reset_number: int

    def after(self, earlier: "Quota | None") -> "Quota":
        """Within a window use only rises, so a lower figure is from a call that began earlier."""
        if earlier is None or earlier.reset_number < self.reset_number:
            return self
        if earlier.reset_number > self.reset_number:
            return earlier
        if abs(self.resets_ms - earlier.resets_ms) <= _JITTER_MS and self.at_ms < earlier.resets_ms:
            return earlier._replace(used=max(self.used, earlier.used))
        return self if self.at_ms >= earlier.at_ms else earlier


def quota_report(
    window: str, percent: object, resets_seconds: object, at_ms: int = 0
) -> QuotaReport | None:
    """Checks what a provider has sent. None if that has no usable percentage."""
    if isinstance(percent, bool) or not isinstance(percent, (int, float)) or not percent >= 0:
        return None
    # Rounded, as a share of 0.57 is 56.99999999999999 percent in floats.
    used = round(min(percent, 100) * 10_000) * (MICRO_CENTS // 10_000)
    if isinstance(resets_seconds, (int, float)) and 1 < resets_seconds < 2**53:
        return QuotaReport(window, used, int(resets_seconds) * 1000, at_ms)
    return QuotaReport(window, used, 0, at_ms)


def quota_of(agent: str, report: QuotaReport, reset_number: int, now_ms: int) -> Quota | None:
    """None for a window that is over. An end too far off for its kind is brought forward."""
    at_ms = min(report.at_ms or now_ms, now_ms)
    latest_ms = at_ms + QUOTAS_MS[report.window]
    resets_ms = min(report.resets_ms or latest_ms, latest_ms)
    if resets_ms <= now_ms:
        return None
    return Quota(agent, report.window, report.used, resets_ms, at_ms, reset_number)
