"""Calls at round prices, for the tests of causes and findings."""

import itertools

from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.prices import CallUsage, Tokens
from tests.core.desk import Desk

PRICES = "[price:m]\nINPUT=10\nOUTPUT=100\nCACHE_WRITE=20\nCACHE_READ=1\n"
"""For a million tokens."""
OPUS = "claude-opus-4-8"
"""It is listed at $5 for input, $25 for output, $6.25 or $10 for a write, and $0.50 for a read."""
_NUMBERS = itertools.count()


def desk_with(home, conf=PRICES, **options):
    """A guard, in a home whose reports have the same settings."""
    home.path.mkdir(exist_ok=True)
    home.conf.write_text(conf := f"SOFT=none\nHARD=none\n{conf}")
    return Desk(conf, home=home, **options)


def call(desk, fresh=0, output=0, written=0, read=0, model="m", hour=0, searches=0, **fields):
    """One that ends now. Tokens are in thousands."""
    tokens = Tokens(*(1000 * each for each in (fresh, output, written, read)))
    call_usage = CallUsage(tokens, 1000 * hour, searches, fields.pop("is_us_only", False))
    return Call(fields.pop("id", f"call-{next(_NUMBERS)}"), desk.now, model, call_usage, **fields)


def spend(desk, after_minutes=0, name="s", **fields):
    desk.now += round(after_minutes * 60_000) + 1
    desk.log(call(desk, **fields), name=name)
    desk.flush()
