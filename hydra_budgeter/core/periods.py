"""Calendar periods. Times are milliseconds since the epoch."""

from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import pairwise
from typing import NamedTuple

MINUTE_MS = 60_000
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS
LAST_MS = 253_000_000_000_000
"""In the year 9987. No later time is taken for a date."""
QUARTER_MS = HOUR_MS // 4
"""Every zone's hours and days start on a quarter-hour, so none straddles two periods."""

UNITS_MS = {"d": DAY_MS, "h": HOUR_MS, "m": MINUTE_MS, "s": 1000}
LONGEST_MS = {"hour": HOUR_MS, "day": DAY_MS, "week": 7 * DAY_MS, "month": 31 * DAY_MS}
"""The longest that each period can be, daylight saving aside."""
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


class Starts(NamedTuple):
    """Where a period begins."""

    day: int = 0
    """Days after Monday, or after the first of the month."""
    minute: int = 0
    """Minutes after midnight, as the clock on the wall shows it."""


AT_MIDNIGHT = Starts()


def local(at_ms: int, zone: tzinfo) -> datetime:
    return datetime.fromtimestamp(at_ms // 1000, zone)


def milliseconds(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


def midnight(day: date, zone: tzinfo) -> int:
    return milliseconds(datetime.combine(day, time(), zone))


def iso(at_ms: int) -> str:
    return local(at_ms, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def from_iso(text: str | None) -> int:
    """Zero for a text that is no time. A time without a zone is taken to be in UTC."""
    try:
        moment = datetime.fromisoformat(text or "")
        return milliseconds(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    except (ValueError, OverflowError):
        return 0


def duration(length_ms: int) -> str:
    """A length of time as a setting spells it, such as `1h30m`."""
    parts = []
    for unit, unit_ms in UNITS_MS.items():
        count, length_ms = divmod(length_ms, unit_ms)
        if count:
            parts.append(f"{count}{unit}")
    return "".join(parts) or "0s"


def bounds(period: str, at_ms: int, zone: tzinfo, starts: Starts = AT_MIDNIGHT) -> tuple[int, int]:
    """The start of the period that holds a moment, and the start of the next.

    A time of day that the clocks show twice starts a period the first time. One that they skip
    starts it as much later as they have jumped.
    """
    moment = local(at_ms, zone)
    if period == "hour":
        start = at_ms - at_ms % 1000 - (moment.minute * 60 + moment.second) * 1000
        return start, start + HOUR_MS
    clock = time(*divmod(starts.minute, 60))
    days = (_first_day(period, moment.date(), step, starts.day) for step in range(-2, 3))
    edges = (milliseconds(datetime.combine(day, clock, zone)) for day in days)
    return next((start, end) for start, end in pairwise(edges) if at_ms < end)


def _first_day(period: str, today: date, step: int, offset: int) -> date:
    """The first day of the period that is `step` days, weeks or months after today's."""
    if period == "day":
        return today + timedelta(step)
    if period == "week":
        return today + timedelta(7 * step + offset - today.weekday())
    year, month = divmod(12 * today.year + today.month - 1 + step, 12)
    first = date(year, month + 1, 1)
    last = (first + timedelta(31)).replace(day=1) - timedelta(1)
    return min(first + timedelta(offset), last)
