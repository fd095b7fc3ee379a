"""The keys of windows and of waiting, and the warning about the default limit."""

import pytest

from hydra_budgeter.core.errors import UserError
from tests.support import settings_of, usd


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90s", 90), ("10 min", 600), ("1h30m", 5400), ("1,5 Hours", 5400), ("7d # a week", 604_800)],
)
def test_lengths_of_time(text, seconds):
    rules = settings_of(f"WINDOW={text}\nWAIT={text}").rules
    assert (rules.budgets[0].rolling_ms, rules.wait_ms) == (1000 * seconds, 1000 * seconds)


@pytest.mark.parametrize("text", ["none", "0", "off"])
def test_waiting_and_asking_can_be_turned_off(text):
    assert not settings_of(f"WAIT={text}\nASK={text}").rules.may_keep_prompts


def test_a_quota_at_the_top_has_no_default_amounts():
    (total,) = settings_of("HARD=80,5 %\nQUOTA=weekly").rules.budgets
    assert (total.quota, total.soft_micro_cents, total.hard_micro_cents) == (
        "week",
        None,
        usd(80.5),
    )


@pytest.mark.parametrize(
    ("conf", "cause"),
    [
        ("WINDOW=10", "line 1: WINDOW: .* with its unit"),
        ("WINDOW=1month", "with its unit"),
        ("WINDOW=400d", "up to 366 days"),
        ("WAIT=-5m", "with its unit"),
        ("PERIOD=day\nWINDOW=5h", "line 2: WINDOW takes the place of PERIOD"),
        ("WINDOW=5h\nPER=turn", "PER=turn can't be used with WINDOW"),
        ("TEAM_URL=redis://h\nQUOTA=5h\nSHARED=true", "SHARED can't be used with QUOTA"),
        ("STARTS=06:00", "needs PERIOD=day, week or month"),
        ("PERIOD=day\nSTARTS=15", "where a day starts, such as 06:00"),
        ("PERIOD=day\nSTARTS=24:00", "where a day starts"),
        ("PERIOD=week\nSTARTS=06:00", "where a week starts, such as sunday"),
        ("PERIOD=month\nSTARTS=32", "where a month starts, such as 15"),
        ("HARD=80%", "a share needs QUOTA"),
        ("QUOTA=5h\nHARD=0.8", "is not a share"),
        ("QUOTA=5h\nHARD=120%", "from 0% to 100%"),
        ("QUOTA=5h\nSOFT=90%\nHARD=80%", "SOFT=90% is above HARD=80%"),
        ("QUOTA=day\nHARD=80%", "not one of none, 5h, week"),
        ("QUOTA=5h", "needs a limit"),
        ("QUOTA=5h\nHARD=80%\nTURNS=3", "TURNS can't be used with QUOTA"),
        ("[a]\nHARD=1\nWAIT=5m", "WAIT is for the top level only"),
    ],
)
def test_errors_name_their_cause(conf, cause):
    with pytest.raises(UserError, match=cause):
        settings_of(conf)
