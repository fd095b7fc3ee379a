"""Calendar periods. Times are milliseconds since the epoch."""

from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta, tzinfo

HOUR_MS = 3_600_000
DAY_MS = 24 * HOUR_MS
LAST_MS = 253_000_000_000_000
"""In the year 9987. No later time is taken for a date."""
QUARTER_MS = HOUR_MS // 4
"""Every zone's hours and days start on a quarter-hour, so none straddles two periods."""

_FIRST_DAY: dict[str, Callable[[date], date]] = {
    "day": lambda day: day,
    "week": lambda day: day - timedelta(day.weekday()),
    "month": lambda day: day.replace(day=1),
}
_DAYS_TO_NEXT = {"day": 1, "week": 7, "month": 31}
PERIODS = ("hour", *_FIRST_DAY)


def local(at_ms: int, zone: tzinfo) -> datetime:
    return datetime.fromtimestamp(at_ms // 1000, zone)


def milliseconds(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


def midnight(day: date, zone: tzinfo) -> int:
    return milliseconds(datetime.combine(day, time(), zone))


def iso(at_ms: int) -> str:
    return local(at_ms, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def from_iso(text: str | None) -> int:
    """Zero for what is no time. One without a zone is in UTC."""
    try:
        moment = datetime.fromisoformat(text or "")
        return milliseconds(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    except (ValueError, OverflowError):
        return 0


def bounds(period: str, at_ms: int, zone: tzinfo) -> tuple[int, int]:
    """The start of the period that holds a moment, and the start of the next."""
    moment = local(at_ms, zone)
    if period == "hour":
        start = at_ms - at_ms % 1000 - (moment.minute * 60 + moment.second) * 1000
        return start, start + HOUR_MS
    first = _FIRST_DAY[period](moment.date())
    following = _FIRST_DAY[period](first + timedelta(_DAYS_TO_NEXT[period]))
    return midnight(first, zone), midnight(following, zone)
