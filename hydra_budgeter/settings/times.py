"""The spellings of lengths of time, and of where a period starts. Each raises ValueError."""

import re
from decimal import Decimal

from hydra_budgeter.core.periods import DAY_MS, UNITS_MS, WEEKDAYS, Starts
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.settings.values import NONE, count, is_none, plain

LONGEST_DAYS = 366
_LENGTH = (
    r"(\d+(?:[.,]\d+)?)\s*(s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?)\s*"
)
_CLOCK = r"(?P<hour>\d{1,2})(?:[:.h](?P<minute>\d\d)(?::00)?)?\s*(?P<half>am|pm)?"
_DAYS = {"d": 1, "w": 7, "m": 31, "y": 366}


def length_ms(text: str) -> int | None:
    """None for `none` and for zero."""
    word = plain(text).lower()
    if word in (*NONE, "0", "false"):
        return None
    if len(word) > 64 or not re.fullmatch(f"(?:{_LENGTH})+", word):
        raise ValueError(
            f'"{clipped(text)}" is not a time with its unit, such as 90s, 10m, 5h or 7d'
        )
    parts = re.findall(_LENGTH, word)
    total = sum(Decimal(number.replace(",", ".")) * UNITS_MS[unit[0]] for number, unit in parts)
    if total > LONGEST_DAYS * DAY_MS or total % 1000:
        raise ValueError(f'"{clipped(text)}" is not whole seconds of up to {LONGEST_DAYS} days')
    return int(total) or None


def starts(text: str, period: str | None) -> Starts:
    """A day's time, a week's day or a month's date. The last two may have a time after them."""
    if is_none(text):
        return Starts()
    examples = {"day": "06:00", "week": "sunday", "month": "15"}
    if period not in examples:
        raise ValueError("it needs PERIOD=day, week or month beside it")
    clock = plain(text).lower()[:64]
    day: int | None = 0
    if period != "day":
        first, _, clock = re.sub(r",?\s+(?:at\s+)?", " ", clock).partition(" ")
        day = _weekday(first) if period == "week" else _date(first)
    minute = _minute_of_day(clock) if clock else 0
    if day is None or minute is None:
        raise ValueError(
            f'"{clipped(text)}" is not where a {period} starts, such as {examples[period]}'
        )
    return Starts(day, minute)


def _weekday(word: str) -> int | None:
    named = (number for number, name in enumerate(WEEKDAYS) if f"{name}s".startswith(word))
    return next(named, None) if len(word) >= 3 else None


def _date(word: str) -> int | None:
    """The days after the first of the month."""
    found = re.fullmatch(r"(\d{1,2})(?:st|nd|rd|th|\.)?", "31" if word == "last" else word)
    return int(found[1]) - 1 if found and 1 <= int(found[1]) <= 31 else None


def _minute_of_day(text: str) -> int | None:
    found = re.fullmatch(_CLOCK, text)
    # A bare number could be meant as a date.
    if found is None or not (found["minute"] or found["half"]):
        return None
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    if found["half"] and 1 <= hour <= 12:
        hour = hour % 12 + (12 if found["half"] == "pm" else 0)
    elif found["half"]:
        return None
    return 60 * hour + minute if hour < 24 and minute < 60 else None


def days(text: str) -> int | None:
    """None is for ever."""
    word = plain(text).lower()
    if word in (*NONE, "forever", "for ever", "always", "all"):
        return None
    found = re.fullmatch(r"([\d,. _'’]+?)\s*(d|days?|w|weeks?|m|months?|y|years?)?", word)
    if found is None or not count(found[1]):
        raise ValueError(f'"{clipped(text)}" is not a time such as 400, 90d or 2y, nor "forever"')
    return count(found[1]) * _DAYS[(found[2] or "d")[0]]
