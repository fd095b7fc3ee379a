"""`log`, and the events that `status` shows."""

import json
from contextlib import closing

import pytest

from hydra_budgeter.core.budgets.standing import standing_of
from hydra_budgeter.core.periods import HOUR_MS
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.runs import GuardReport
from tests.core.desk import Desk
from tests.support import budgeter_here, until, usd

REFUSALS = 12


def log(*flags):
    return json.loads(budgeter_here("log", "--json", *flags).stdout)


@pytest.fixture
async def night(daemon, tmp_path):
    """One session is cut off, and another is then refused again and again."""
    client = await daemon.start("STRICT=true\nSOFT=1\nHARD=2")
    sessions = []
    for name in ("app", "site"):
        (tmp_path / name).mkdir()
        sessions.append(await client.begin(tmp_path / name))
    title = {"sessionUpdate": "session_info_update", "title": "Tidy \x1b[2J up"}
    assert await client.ask(sessions[0], f"send {json.dumps(title)}; drip 0.5 90") == "cancelled"
    for _ in range(REFUSALS):
        assert await client.ask(sessions[1], "more") == "refusal"
    # The guard answers a prompt before it has saved the refusal.
    await until(lambda: len(log("--kind", "refusal")) == REFUSALS)
    return sessions


async def test_the_log_has_every_event_and_outlives_its_session(daemon, night, tmp_path):
    await daemon.cli("grant", "50")
    await daemon.cli("reset")
    await daemon.rest(f"/v1/sessions/{night[0]}", "DELETE")
    kinds = [each["kind"] for each in log()]
    assert kinds == ["soft", "hard", "cutoff", *["refusal"] * REFUSALS, "grant", "reset"]
    (cutoff,) = log("--kind", "cutoff")
    keys = ["at", "kind", "session", "title", "dir", "budget", "message", "member", "agent"]
    assert list(cutoff) == keys and cutoff["agent"] == "forgetful"
    app = str(tmp_path.resolve() / "app")
    assert (cutoff["session"], cutoff["dir"], cutoff["budget"]) == (night[0], app, "total")
    assert cutoff["title"].startswith("Tidy")
    assert "\x1b" not in (text := await daemon.cli("log")) and "forgetful" in text
    assert len(log("--kind", "warning", "--kind", "grant")) == 3
    assert len(log("--session", night[1][-8:])) == len(log("--dir", tmp_path / "site")) == REFUSALS
    assert "cutoff" in await daemon.cli("log", "--check", "--since", "1h", "--dir", app, code=1)
    assert await daemon.cli("log", "--check", "--kind", "refusal", "--dir", app) == ""
    assert await daemon.cli("log", "--check", "--until", "yesterday") == ""


async def test_refusals_do_not_push_a_cut_off_out_of_status(daemon, night):
    events = [(each["kind"], each["count"]) for each in daemon.status()["events"]]
    assert events == [("soft", 1), ("hard", 1), ("cutoff", 1), ("refusal", REFUSALS)]
    assert f"{REFUSALS} times since" in await daemon.cli("status")


def test_a_check_does_not_pass_on_a_log_that_may_lack_events(home):
    desk = Desk()
    budgeter_here("log", "--check")
    with closing(Database.open(home.ledger)) as other, other.transaction(writes=True):
        assert "can't save" in budgeter_here("log", "--check", code=3).stderr
    desk.run_file.publish(GuardReport(is_saving=False))
    assert "can't save" in budgeter_here("log", "--check", code=3).stderr
    desk.read(1)
    desk.flush()
    desk.kill()
    home.ledger.write_text("damaged")
    assert "damaged" in budgeter_here("log", "--check", code=3).stderr


def test_an_empty_home_has_no_events_and_stays_empty(home):
    assert log() == []
    assert budgeter_here("log").stdout == "No event matches.\n"
    assert list(home.path.iterdir()) == []


def test_an_unknown_kind_names_the_known_ones():
    assert "cutoff" in budgeter_here("log", "--kind", "cancel", code=1).stderr


@pytest.mark.parametrize(("hours", "forecast"), [(1, None), (5, None), (6, 8), (12, 4)])
def test_a_forecast_waits_for_a_quarter_of_its_period(hours, forecast):
    desk = Desk("PERIOD=day\nTIMEZONE=UTC", "2096-07-15T00:00")
    desk.read(2)
    found = standing_of(desk.ledger.budgets["total"], desk.ledger.facts, desk.now + hours * HOUR_MS)
    assert found.forecast_micro_cents == (forecast and usd(forecast))
