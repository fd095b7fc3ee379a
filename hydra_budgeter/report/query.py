"""What a report is asked for."""

import calendar
import re
from datetime import date, datetime, timedelta, tzinfo
from typing import NamedTuple

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS, local, midnight, milliseconds
from hydra_budgeter.core.text import clipped

DEFAULT_SPANS = {"hour": "24h", "day": "30d", "week": "6m", "month": "2y"}
_SPAN_MS = {"h": HOUR_MS, "d": DAY_MS, "w": 7 * DAY_MS}
_SPAN_MONTHS = {"m": 1, "y": 12}
_DAYS_AGO = {"today": 0, "yesterday": 1}


class Window(NamedTuple):
    """The time that a report covers."""

    start_ms: int
    end_ms: int | None
    """The first moment outside it."""
    zone: tzinfo

    def overlaps(self, first_ms: int, last_ms: int) -> bool:
        return last_ms >= self.start_ms and (self.end_ms is None or first_ms < self.end_ms)


class Query(NamedTuple):
    """The flags of `usage`, checked."""

    currency: str
    """The one to report in."""
    default_currency: str
    """The one that an amount without a currency is in."""
    window: Window | None = None
    bucket: str | None = None
    by: str | None = None
    depth: int = 1
    folder: str | None = None
    interactive: bool | None = None
    host: str = "local"
    minimum: int = 0
    """Micro-cents, or tokens."""
    is_by_tokens: bool = False


def window_of(
    since: str | None, until: str | None, bucket: str | None, zone: tzinfo, now_ms: int
) -> Window:
    end_ms = None if until is None else _span("--until", until, zone, now_ms)[1]
    start_ms = 0
    if since is not None:
        start_ms = _span("--since", since, zone, now_ms)[0]
    elif bucket:
        start_ms = _span("--bucket", DEFAULT_SPANS[bucket], zone, min(end_ms or now_ms, now_ms))[0]
    if end_ms is not None and since is not None and start_ms >= end_ms:
        raise UserError("--since is later than --until, so nothing lies between them.")
    return Window(max(0, start_ms), end_ms, zone)


def _span(flag: str, text: str, zone: tzinfo, now_ms: int) -> tuple[int, int]:
    """The first moment that the text names, and the first after those it names."""
    word = text.strip().lower()
    try:
        if found := re.fullmatch(r"(\d{1,6}) ?([hdwmy])", word):
            at_ms = _ago(int(found[1]), found[2], zone, now_ms)
            return at_ms, at_ms + 1
        if word in _DAYS_AGO:
            day = local(now_ms, zone).date() - timedelta(_DAYS_AGO[word])
        elif len(word) <= len("2026-03-29"):
            day = date.fromisoformat(word.upper())
        else:
            moment = datetime.fromisoformat(word.upper())
            at_ms = milliseconds(moment if moment.tzinfo else moment.replace(tzinfo=zone))
            # This raises for a moment that the report could not print.
            local(at_ms, zone)
            return at_ms, at_ms + 1
        return midnight(day, zone), midnight(day + timedelta(1), zone)
    except (ValueError, OverflowError):
        raise UserError(
            f'{flag}: "{clipped(text)}" is not a time. Use 24h, 7d, 2w, 6m (months), 1y, today, '
            "yesterday, 2026-03-29 or 2026-03-29T14:00."
        ) from None


def _ago(count: int, unit: str, zone: tzinfo, now_ms: int) -> int:
    if unit in _SPAN_MS:
        return max(0, now_ms - count * _SPAN_MS[unit])
    now = local(now_ms, zone)
    year, month = divmod(now.year * 12 + now.month - 1 - count * _SPAN_MONTHS[unit], 12)
    if year < 1970:
        return 0
    day = min(now.day, calendar.monthrange(year, month + 1)[1])
    return milliseconds(now.replace(year, month + 1, day))
