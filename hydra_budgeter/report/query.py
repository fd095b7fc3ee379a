"""What a report is asked for."""

import calendar
import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import Selection
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.periods import (
    DAY_MS,
    HOUR_MS,
    LAST_MS,
    QUARTER_MS,
    bounds,
    local,
    midnight,
    milliseconds,
)
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.report.pieces import Piece

GROUPINGS = (
    *("dir", "session", "model", "agent", "turn", "subagent"),
    *("project", "branch", "source", "cause", "member"),
)
TEAM_GROUPINGS = ("member", "project", "agent", "model", "cause")
DEFAULT_SPANS = {"hour": "24h", "day": "30d", "week": "6m", "month": "2y"}
_SPAN_MS = {"h": HOUR_MS, "d": DAY_MS, "w": 7 * DAY_MS}
_SPAN_MONTHS = {"m": 1, "y": 12}
_MONTH = r"([0-9]{4})[-/]([0-9]{1,2})"
_DAYS_AGO = {"today": 0, "yesterday": 1}


class Window(NamedTuple):
    """The time that a report covers."""

    start_ms: int
    end_ms: int | None
    """The first moment outside it."""

    def overlaps(self, first_ms: int, last_ms: int) -> bool:
        return last_ms >= self.start_ms and (self.end_ms is None or first_ms < self.end_ms)


class Query(NamedTuple):
    """The flags of `usage`, checked."""

    currency: str
    """The currency to report in."""
    default_currency: str
    """The currency of amounts that name none."""
    window: Window | None = None
    bucket: str | None = None
    by: tuple[str, ...] = ()
    zone: tzinfo = UTC
    depth: int = 1
    selection: Selection = Selection()
    session: str | None = None
    interactive: bool | None = None
    host: str = "local"
    """The value of --host, in lower case."""
    minimum: int = 0
    """The value of --min, in micro-cents or in tokens."""
    is_by_tokens: bool = False
    team: str = ""
    """The team's name, if the report is on a whole team."""
    most_rows: int = 0
    """If set, only this many of the largest groups are kept. It is for sessions and turns."""
    hides_titles: bool = False
    is_for_page: bool = False
    """Each group is then divided by model, and a turn that is its whole session is left out."""
    budgets: tuple[Selection, ...] = ()
    """The report says how much of its total each of these covers."""

    @property
    def picks_sessions(self) -> bool:
        """Whether it selects by something that no budget can select by."""
        return bool(self.session or self.interactive is not None or self.minimum)

    @property
    def is_filtered(self) -> bool:
        """Whether a flag leaves out some of this machine's spend in the window."""
        return any(self.selection) or self.picks_sessions or not self.has_local_spend

    @property
    def has_local_spend(self) -> bool:
        return self.host in ("local", "all")

    @property
    def step_ms(self) -> int:
        """The longest span that never has the start of a bucket inside it. Zero without buckets."""
        if not self.bucket:
            return 0
        is_in_utc_days = self.bucket != "hour" and self.zone.utcoffset(None) == timedelta(0)
        return DAY_MS if is_in_utc_days else QUARTER_MS

    @property
    def needs_times(self) -> bool:
        return bool(self.window or self.bucket) or "turn" in self.by

    @property
    def columns(self) -> frozenset[str]:
        """The parts of an entry that it groups, selects or names sessions by."""
        columns = {*self.by, *self.selection.columns}
        if "dir" in self.by:
            columns |= {"folder", "main_folder"}
        if self.needs_labels:
            columns |= {"agent", "project", "folder"}
        if self.is_for_page:
            columns.add("model")
        return frozenset(columns.union(*(selection.columns for selection in self.budgets)))

    @property
    def names_sessions(self) -> bool:
        """Whether a row can be of one session."""
        return "session" in self.by or "turn" in self.by or "subagent" in self.by

    @property
    def needs_labels(self) -> bool:
        """Whether a row or a finding can show a session's label."""
        return self.names_sessions or "cause" in self.by

    def may_hold(self, piece: Piece) -> bool:
        """Whether a piece is in the window, or has no exact time and could be."""
        first_ms = piece.at_ms if piece.earliest_ms is None else piece.earliest_ms
        return self.window is None or self.window.overlaps(first_ms, piece.at_ms)


def window_of(
    since: str | None, until: str | None, bucket: str | None, zone: tzinfo, now_ms: int
) -> Window:
    end_ms = None if until is None else _span("--until", until, zone, now_ms)[1]
    start_ms = 0
    if since is not None:
        start_ms = _span("--since", since, zone, now_ms)[0]
    elif bucket:
        start_ms = _span("--bucket", DEFAULT_SPANS[bucket], zone, min(end_ms or now_ms, now_ms))[0]
        # The first row must not pass a part of its day or month off as the whole.
        start_ms = start_ms and bounds(bucket, start_ms, zone)[0]
    if end_ms is not None and since is not None and start_ms >= end_ms:
        raise UserError("--since is later than --until, so nothing lies between them.")
    return Window(max(0, min(start_ms, LAST_MS)), end_ms and max(0, min(end_ms, LAST_MS)))


def in_whole_days(window: Window, zone: tzinfo) -> Window:
    start_ms, end_ms = window
    return Window(
        start_ms and bounds("day", start_ms, zone)[0], end_ms and bounds("day", end_ms - 1, zone)[1]
    )


def month_of(text: str, zone: tzinfo, now_ms: int) -> Window:
    word = text.strip().lower()
    if re.fullmatch(rf"{_MONTH}|(this|last)[-_ ]month", word):
        with suppress(UserError):
            return window_of(word, word, None, zone, now_ms)
    raise UserError(f'--month: "{clipped(text)}" is not a month such as 2026-11 or last-month.')


def _span(flag: str, text: str, zone: tzinfo, now_ms: int) -> tuple[int, int]:
    """Gives the first moment that the text covers, and the first moment after it."""
    word = text.strip().lower()
    try:
        if found := re.fullmatch(r"(\d{1,6}) ?([hdwmy])", word):
            at_ms = _ago(int(found[1]), found[2], zone, now_ms)
            return at_ms, at_ms + 1
        if found := re.fullmatch(r"(this|last)[-_ ](week|month)", word):
            present = bounds(found[2], now_ms, zone)
            return present if found[1] == "this" else bounds(found[2], present[0] - 1, zone)
        if found := re.fullmatch(_MONTH, word):
            return bounds("month", midnight(date(int(found[1]), int(found[2]), 1), zone), zone)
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
            "yesterday, this-week, last-month, 2026-03, 2026-03-29 or 2026-03-29T14:00."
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
