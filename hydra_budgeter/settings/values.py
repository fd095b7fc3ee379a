"""The spellings that a setting or a flag may use. Each parser raises ValueError with the fix."""

import os
import re
import shlex
import unicodedata
from collections.abc import Mapping
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from string import Template
from typing import NamedTuple, TypeVar

from hydra_budgeter import extras
from hydra_budgeter.core.budgets.quotas import WHOLE
from hydra_budgeter.core.money import MAX_UNITS, MICRO_CENTS, SYMBOLS
from hydra_budgeter.core.wording.text import clipped

T = TypeVar("T")

NONE = ("none", "off", "no", "never", "unlimited")
BOOLEANS = dict.fromkeys(("true", "yes", "y", "on", "1", "enabled"), True) | dict.fromkeys(
    ("false", "no", "n", "off", "0", "disabled"), False
)
PERIODS: dict[str, str | None] = {
    "none": None,
    **{period: period for period in ("hour", "day", "week", "month")},
    "hourly": "hour",
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
}
SCOPES: dict[str, str | None] = {
    "none": None,
    **{scope: scope for scope in ("session", "turn", "agent", "dir", "project", "member")},
}
QUOTAS: dict[str, str | None] = {
    "none": None,
    **dict.fromkeys(("5h", "5 h", "5 hours", "5hours", "5_hour", "five_hour"), "5h"),
    **dict.fromkeys(("week", "weekly", "7d", "7 days", "1w", "seven_day"), "week"),
}
_SHARED_SYMBOLS = {
    "$": ("CAD", "AUD", "NZD", "SGD", "HKD", "MXN", "TWD", "ARS", "CLP", "COP"),
    "¥": ("CNY",),
}
_BEFORE_NEXT_PATH = re.compile(r"""[\s;:\uff0c]+(?=["']?(~?/|\$\{?HOME))""")
"""People also separate folders as in PATH, or as on a command line."""
_MARK = r"[A-Za-z]{0,2}\$|[A-Za-z]{3}|[^\w\s.,+'’-]"
_PRICED = rf"(?P<before>{_MARK})?\s*(?P<number>[+.,]?\d.*?)\s*(?P<after>{_MARK})?"


def plain(text: str) -> str:
    """Without a comment that was typed with no space before it."""
    return unicodedata.normalize("NFKC", text).partition("#")[0].strip()


def is_none(text: str) -> bool:
    return plain(text).lower() in NONE


def choice(text: str, spellings: Mapping[str, T]) -> T:
    word = plain(text).lower().replace("-", "_")
    if word not in spellings:
        firsts = {value: spelling for spelling, value in reversed(list(spellings.items()))}
        known = [spelling for spelling in spellings if spelling in firsts.values()]
        raise ValueError(f'"{clipped(text)}" is not one of {", ".join(known)}')
    return spellings[word]


def currency(text: str) -> str:
    code = plain(text).upper()
    code = next((known for known, symbol in SYMBOLS.items() if symbol == code), code)
    if not re.fullmatch("[A-Z]{3}", code):
        raise ValueError(f'"{clipped(text)}" is not a three-letter code such as USD or EUR')
    return code


def amount(text: str, in_currency: str, is_rate: bool = False) -> int:
    """Micro-cents."""
    found = re.fullmatch(_PRICED, plain(text)) if len(text) <= 64 else None
    number = _number(found["number"], is_rate) if found else None
    if found is None or number is None:
        raise ValueError(f'"{clipped(text)}" is not an amount of zero or more, such as 10 or 2.50')
    for mark in filter(None, (found["before"], found["after"])):
        if not _is_mark_of(mark.upper(), in_currency):
            code = next((code for code, symbol in SYMBOLS.items() if symbol == mark), mark)
            raise ValueError(
                f'"{clipped(text)}" is in {clipped(code)}, but CURRENCY is {in_currency}. '
                "Change one of them: limits and your own prices are never converted"
            )
    if number > MAX_UNITS:
        raise ValueError(f'"{clipped(text)}" is over the largest amount, 1e15')
    micro_cents = round(number * MICRO_CENTS)
    if number and not micro_cents:
        raise ValueError(f'"{clipped(text)}" is under the smallest amount, 0.00000001')
    return micro_cents


def exchange_rate(text: str) -> int | None:
    """The micro-cents that one US dollar is worth."""
    if is_none(text):
        return None
    number = _number(plain(text), is_rate=True) if len(text) <= 64 else None
    if not (number and number <= MAX_UNITS and round(number * MICRO_CENTS)):
        raise ValueError(
            f'"{clipped(text)}" is not what one US dollar is worth in CURRENCY, such as 0.92'
        )
    return round(number * MICRO_CENTS)


class Share(NamedTuple):
    """A limit that is written as a percentage of another limit."""

    points: int

    def of(self, micro_cents: int | None) -> int | None:
        """It is rounded up, so that a share of a tiny limit doesn't become a ban."""
        return None if micro_cents is None else -(-micro_cents * self.points // WHOLE)


def is_percentage(text: str) -> bool:
    return plain(text).lower().endswith(("%", "percent"))


def share(text: str) -> int:
    """A percentage, on the scale of amounts."""
    found = re.fullmatch(r"(\d{1,3}(?:[.,]\d{1,4})?)\s*(?:%|percent)", plain(text).lower())
    points = round(Decimal(found[1].replace(",", ".")) * MICRO_CENTS) if found else None
    if points is None or points > WHOLE:
        raise ValueError(f'"{clipped(text)}" is not a share from 0% to 100%')
    return points


def count(text: str) -> int:
    digits = plain(text)
    if re.fullmatch(r"[1-9]\d{0,2}([,. _'’]\d{3})+", digits):
        digits = re.sub(r"\D", "", digits)
    if not re.fullmatch(r"[0-9]{1,15}", digits):
        raise ValueError(f'"{clipped(text)}" is not a whole number of zero or more')
    return int(digits)


def words(text: str) -> tuple[str, ...]:
    found = tuple(filter(None, (word.strip().strip("\"'") for word in text.split(","))))
    if not found:
        raise ValueError("the list is empty")
    return found


def folder(text: str) -> str:
    """Absolute, with `~` and symlinks resolved, as sessions' folders are."""
    return os.path.realpath(os.path.expanduser(text))


def expanded(path: str, environment: Mapping[str, str]) -> str:
    path = Template(path).safe_substitute(environment)
    if environment.get("HOME") and (path == "~" or path.startswith("~/")):
        return environment["HOME"] + path.removeprefix("~")
    return os.path.expanduser(path)


def log_folders(text: str, environment: Mapping[str, str]) -> tuple[str, ...]:
    """Symlinks stay as they are, as a folder's name may tell what it holds."""
    if is_none(text):
        return ()
    text = _BEFORE_NEXT_PATH.sub(",", re.sub("[“”]", '"', text).replace("\\ ", " "))
    # The names on the disk are UTF-8 even where the locale says otherwise.
    text = os.fsdecode(text.encode(errors="surrogateescape"))
    paths = (full_path(word, environment, "Name each folder in full") for word in words(text))
    return tuple(dict.fromkeys(map(os.path.normpath, paths)))


def full_path(word: str, environment: Mapping[str, str], instead_of_glob: str) -> str:
    path = expanded(word, environment)
    # The guard's working folder is hydra's choice, so a relative path would mean nothing.
    if not os.path.isabs(path):
        raise ValueError(f'"{clipped(path)}" must start with / or ~')
    if "*" in path:
        raise ValueError(f'"{clipped(path)}" has a *. {instead_of_glob}')
    if "\0" in path:
        raise ValueError(f'"{clipped(path)}" has a NUL character')
    return path


def home_folder(environment: Mapping[str, str]) -> str:
    return folder(expanded("~", environment))


def zone(text: str) -> tzinfo:
    """The named zone, or this machine's for an empty name."""
    import zoneinfo

    if not (name := plain(text)):
        return _machine_zone()
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        for known in zoneinfo.available_timezones():
            if known.lower() == name.lower().replace(" ", "_"):
                return zoneinfo.ZoneInfo(known)
    raise ValueError(f'"{clipped(text)}" is not a time zone such as Europe/Amsterdam or UTC')


def label(text: str) -> str:
    if not re.fullmatch(r"\w[\w .@+-]{0,63}", text):
        raise ValueError(
            f'"{clipped(text)}" is not a name of up to 64 letters, digits, spaces and ._@+-'
        )
    return text


def notify_urls(text: str) -> tuple[str, ...]:
    """A comma inside a URL, as between mail addresses, is part of it."""
    urls = tuple(re.split(r"[\s,]+(?=[\w+.-]+://)", text.strip(", ")))
    if not all(re.match(r"[\w+.-]+://", url) for url in urls):
        raise ValueError("it is not a list of URLs such as ntfy://topic")
    extras.require("notify")
    return urls


def command(text: str) -> tuple[str, ...]:
    """Split as a shell would, but never given to one."""
    program, *arguments = (
        [text] if os.path.isfile(os.path.expanduser(text)) else shlex.split(text) or [""]
    )
    return os.path.expanduser(program), *arguments


def metrics_port(text: str) -> int:
    if not 0 < (number := count(text)) < 65536:
        raise ValueError(f"{number} is not a port from 1 to 65535")
    extras.require("metrics")
    return number


def _machine_zone() -> tzinfo:
    import warnings

    import tzlocal

    try:
        with warnings.catch_warnings(action="ignore"):
            return tzlocal.get_localzone()
    except (LookupError, ValueError, OSError):
        # TZ holds a rule, not a name.
        return datetime.now().astimezone().tzinfo or UTC


def _is_mark_of(mark: str, code: str) -> bool:
    if mark.endswith("$") and len(mark) > 1:
        return code.startswith(mark[:-1]) and _is_mark_of("$", code)
    return mark in (code, SYMBOLS.get(code)) or code in _SHARED_SYMBOLS.get(mark, ())


def _number(text: str, is_rate: bool) -> Decimal | None:
    text = re.sub(r"[.,]-$", "", text.removeprefix("+"))
    either_way = r"[1-9]\d{0,2},\d{3}" if is_rate else r"[1-9]\d{0,2}(,\d{3}|\.\d00)"
    if re.fullmatch(either_way, text):
        small = f"{Decimal(text.replace(',', '.')).normalize():f}"
        large = re.sub("[.,]", "", text)
        raise ValueError(f'"{text}" could be {small} or {large}. Write the one you mean')
    if re.fullmatch(r"(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?", text):
        return Decimal(text.replace(",", "."))
    grouped = r"([1-9]\d{0,2}([,. _'’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?"
    if found := re.fullmatch(grouped, text):
        return Decimal(f"{found[1].replace(found[2], '')}.{found[3] or 0}")
    return None
