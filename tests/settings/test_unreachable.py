"""The warning for a section that another budget always stops first."""

import re
import shlex

import pytest

from hydra_budgeter.commands.setting import set_keys
from hydra_budgeter.commands.setting_changes import typed
from hydra_budgeter.core.budgets import overlap
from hydra_budgeter.settings.load import load
from tests.support import settings_of

DAY = "PERIOD=day HARD=20"
TEAM = "TEAM_URL=redis://team"


def conf_of(above, section):
    return "\n".join([*above.split(), "[work]", *section.split()])


@pytest.mark.parametrize(
    ("above", "section", "mend"),
    [
        ("", "HARD=11", "hard none"),
        ("", "SOFT=50 PERIOD=week", "hard none"),
        ("STRICT=true", "PER=turn HARD=20", "hard none"),
        ("HARD=10", "HARD=50", "hard 50"),
        (DAY, "PERIOD=day HARD=21", "hard 21"),
        (DAY, "PERIOD=month HARD=2000", "hard 64.52"),
        (DAY, "WINDOW=1h HARD=41", "hard 20.5"),
        ("PERIOD=month HARD=20", "PERIOD=day HARD=30", "hard 30"),
        ("WINDOW=1d HARD=20", "PERIOD=hour HARD=30", "hard 30"),
        ("TURNS=5 AGENT=a*", "TURNS=9 AGENT=ab", "turns 9"),
        ("QUOTA=5h HARD=80%", "QUOTA=5h HARD=90%", "hard 90%"),
        ("HARD=none [turn] PER=turn HARD=2", "PER=turn HARD=3", "hard 3 --budget turn"),
        ("HARD=20 PER=session", "PER=session HARD=30 DIR=/a", "dir '!/a'"),
        ("HARD=0", "PERIOD=day HARD=5 MODEL=*haiku*", "model '!*haiku*'"),
        (DAY, "PERIOD=day HARD=50 PROJECT=acme/api", "project '!acme/api'"),
        ("HARD=5 PROJECT=!acme/*", "HARD=9 PROJECT=me/app", "project '!acme/*, !me/app'"),
        ("HARD=5 DIR=/a,!/a/b", "HARD=9 DIR=/a/c", "dir '/a, !/a/b, !/a/c'"),
        ("HARD=5 PER=project PROJECT=*", "HARD=9 PROJECT=a/b", "project '*, !a/b'"),
        # An exclusion would leave some of these sessions without a limit.
        ("HARD=5", "HARD=9 PROJECT=a/b MODEL=m", "hard 9"),
        ("HARD=5", "SOFT=9 PROJECT=a/b", "hard 9"),
        ("HARD=5", "HARD=9 PER=session PROJECT=a/b", "hard 9"),
        ("HARD=5 AGENT=a", "HARD=9 AGENT=a", "hard 9"),
        (DAY, "WINDOW=1h HARD=50 PROJECT=a/b", "hard 25"),
        ("HARD=5 AGENT=!a", "HARD=9 AGENT=!a,!b", "hard 9"),
    ],
)
def test_the_command_in_the_warning_mends_it(home, above, section, mend):
    home.conf.write_text(conf_of(above, section))
    (warning,) = load(home).warnings
    assert "[work] can never be reached" in warning
    assert re.search("`budgeter set (.*)`", warning)[1] == mend
    words, _, budget = mend.partition(" --budget ")
    set_keys(home, typed(shlex.split(words)), budget)
    assert load(home).warnings == ()


@pytest.mark.parametrize(
    ("above", "section"),
    [
        ("", "HARD=10"),
        ("", "TURNS=300"),
        ("", "HARD=50 TURNS=300"),
        ("", "PER=turn HARD=20"),
        ("", "QUOTA=5h HARD=80%"),
        ("SOFT=1 HARD=none", "HARD=50"),
        (DAY, "PERIOD=month HARD=620"),
        (DAY, "HARD=2000"),
        (DAY, "PERIOD=day STARTS=12:00 HARD=40"),
        (DAY, "WINDOW=1h HARD=40"),
        (DAY, "PER=session HARD=50"),
        ("PERIOD=month HARD=20", "PERIOD=week HARD=40"),
        ("QUOTA=5h HARD=50%", "QUOTA=week HARD=80%"),
        ("HARD=5 PER=session", "HARD=9"),
        ("HARD=5 PER=dir", "HARD=9 DIR=/a"),
        ("HARD=5 PER=project", "HARD=9 PROJECT=acme/*"),
        ("HARD=5 AGENT=codex", "HARD=9"),
        ("HARD=5 MODEL=a?", "HARD=9 MODEL=a*"),
        ("HARD=5 MODEL=!*haiku*", "HARD=9 MODEL=claude*"),
        ("HARD=5 DIR=!/a/b", "HARD=9 DIR=/a"),
        ("HARD=5 PROJECT=!acme/api", "HARD=9"),
        ("HARD=5 PROJECT=!acme/api", "HARD=9 PROJECT=acme/api"),
        ("HARD=5 MODEL=!x[high]", "HARD=9 MODEL=x[high]"),
        ("HARD=5 PROJECT=!acme/api", "HARD=9 PROJECT=acme/*"),
        ("HARD=5 PROJECT=!acme/api", "HARD=9 PROJECT=example.org/acme/api"),
        ("HARD=5 PROJECT=!example.org/*", "HARD=9 PROJECT=acme/api"),
        ("HARD=5 PROJECT=example.org/*", "HARD=9 PROJECT=acme/api"),
        (f"{TEAM} HARD=5", "HARD=9 SHARED=true"),
        (f"{TEAM} HARD=5 SHARED=true PER=member", "HARD=9 SHARED=true"),
        *((f"STRICT=true HARD={hard}", "PER=turn HARD=50%") for hard in (0, 0.01, 500, "none")),
    ],
)
def test_a_section_that_can_be_reached_gets_no_warning(above, section):
    assert settings_of(conf_of(above, section)).warnings == ()


def test_a_thousand_sections_are_not_all_compared_with_each_other(monkeypatch):
    compared, compare = [], overlap.counts_all_of
    monkeypatch.setattr(overlap, "counts_all_of", lambda *two: compared.append(1) or compare(*two))
    sections = "".join(f"[s{n}]\nPROJECT=c{n}/*\nHARD={n + 1}\n" for n in range(1000))
    (warning,) = settings_of(f"HARD=999\n{sections}").warnings
    assert "[s999]" in warning and len(compared) <= 10_000


def test_a_ban_is_never_to_be_raised():
    (warning,) = settings_of(conf_of("HARD=0 MODEL=m", "HARD=5 MODEL=m PROJECT=a/b")).warnings
    assert "exception to that ban" in warning and "budgeter set" not in warning
