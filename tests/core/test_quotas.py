"""A share of a subscription's own quota."""

import pytest

from hydra_budgeter.agents.common.acp_messages import usage_from
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS
from tests.core.desk import Desk, cut, key, texts
from tests.support import usd

PLAN = "HARD=none\nSOFT=none\n[plan]\nQUOTA=5h\nSOFT=60%\nHARD=80%\n"


def tell(desk, limits, name="s", agent="claude"):
    desk.describe(name, agent=agent)
    update = {"used": 1000, "_meta": {"_claude/rateLimit": limits}}
    return desk.handle(usage_from(key(name), update))


def report(desk, share, resets_in_ms=HOUR_MS, window="five_hour", **labels):
    figures = {"utilization": share, "resetsAt": (desk.now + resets_in_ms) // 1000}
    return tell(desk, {"unifiedWindows": {window: figures}}, **labels)


def used(desk, agent="claude"):
    return desk.spent("plan", agent=agent) / usd(1)


def test_it_warns_refuses_and_reopens_at_the_providers_time():
    desk = Desk(PLAN)
    assert report(desk, 0.57) == [] and used(desk) == 57
    assert texts(report(desk, 0.6))[0].startswith(
        'Budget "plan" for claude: used 60% of the 5h quota ≥ 60% soft limit (hard: 80%).'
    )
    assert report(desk, 0.79) == [] and desk.admits()
    assert len(report(desk, 0.8)) == 1
    desk.restart()
    assert desk.refusal("other", agent="claude").shown == (
        'Budget "plan" for claude exceeded: used 80% of the 5h quota ≥ 80% hard limit. It reopens '
        "at 2026-07-15 13:00 UTC. To lift it now: budgeter grant 10% --session other"
    )
    desk.now += HOUR_MS
    assert desk.admits(agent="claude") and used(desk) == 0
    assert len(report(desk, 0.7, 5 * HOUR_MS)) == 1, "a new window warns again"


@pytest.mark.parametrize(("hard", "share", "grant"), [(20, 0.22, 7), (90, 0.92, 6), (90, 1, 11)])
def test_the_suggested_grant_reopens_it_by_a_small_step(hard, share, grant):
    desk = Desk(f"HARD=none\nSOFT=none\n[plan]\nQUOTA=5h\nHARD={hard}%")
    report(desk, share)
    assert f"grant {grant}% " in desk.refusal().shown


def test_it_is_kept_for_each_agent_and_window_and_binds_none_that_reports_nothing():
    desk = Desk(f"{PLAN}[none-left]\nQUOTA=week\nHARD=0%\nAGENT=opencode")
    report(desk, 0.9, 3 * DAY_MS, "seven_day")
    assert desk.admits()
    report(desk, 0.9)
    desk.read(500, "o", agent="opencode")
    assert (desk.admits(), desk.admits("o"), desk.admits("c", agent="codex")) == (False, True, True)


def test_strict_cuts_off_all_of_that_agents_turns_and_holds_nothing():
    desk = Desk(f"STRICT=true\nRESERVE=50\n{PLAN}")
    report(desk, 0.79)
    assert all(desk.admits(name, agent="claude") for name in "sab")
    desk.send("o", agent="opencode")
    assert cut(report(desk, 0.81)) == ["a", "b", "s"]


def test_a_late_lower_report_reopens_nothing_and_a_reset_forgets_the_last():
    desk = Desk(PLAN)
    report(desk, 0.81)
    report(desk, 0.79, HOUR_MS + 9000, name="slower")
    report(desk, 0.01, -1000)
    assert used(desk) == 81
    desk.reset("plan")
    assert desk.admits()
    report(desk, 0.2)
    assert used(desk) == 20


def test_a_grant_is_a_share_until_the_window_ends():
    desk = Desk(PLAN)
    report(desk, 0.85)
    desk.ledger.grant(desk.account("plan", agent="claude"), usd(10), desk.now)
    assert desk.admits()
    desk.now += HOUR_MS
    report(desk, 0.85)
    assert not desk.admits()


@pytest.mark.parametrize("resets", [None, "soon", 1e15, float("nan"), True])
def test_no_window_stays_closed_for_longer_than_it_is(resets):
    desk = Desk(PLAN)
    tell(desk, {"rateLimitType": "five_hour", "utilization": 7, "resetsAt": resets})
    assert used(desk) == 100
    desk.now += 5 * HOUR_MS
    assert desk.admits()


@pytest.mark.parametrize("share", [None, "0.9", True, -1, float("nan"), [0.9]])
def test_what_is_no_share_is_passed_over(share):
    desk = Desk(PLAN)
    assert report(desk, share) == [] and desk.ledger.facts.quotas == {}
