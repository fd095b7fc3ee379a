"""What `log` and `status` call a session."""

import json
import re

from rich.cells import cell_len

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.report.status import gather
from hydra_budgeter.report.status_forms import as_text
from hydra_budgeter.store import spend
from tests.report.test_status import desk_now, shown
from tests.report.test_stops import CONF, cut_off
from tests.support import budgeter_here

EACH = "HARD=none\n[each]\nPER=session\nHARD=4"
ONE, TWO = (SessionKey.in_terminal("claude", f"019a0000-0000-7000-{n * 8}") for n in "12")


def note(desk, session, kind="hard", budget="each"):
    """The event that a guard would record."""
    desk.ledger.note(kind, Message("At the limit."), desk.now, session, budget)
    desk.flush()


def test_two_sessions_with_one_title_lead_to_their_own_events(home):
    desk = desk_now(home, EACH)
    for session, total in (ONE, 5), (TWO, 6):
        desk.read(total, session, title="Fix it", agent="claude")
        note(desk, session)
    assert re.findall(r"Fix it \[(\w+)\]: \$(\d)", shown()) == [
        ("22222222", "6"),
        ("11111111", "5"),
    ]
    assert "019a" not in shown() + budgeter_here("log").stdout
    (event,) = json.loads(budgeter_here("log", "--json", "--session", "22222222").stdout)
    assert (event["session"], event["title"]) == (TWO.id, "Fix it")


def test_ids_that_end_alike_are_shown_whole(home):
    desk, ids = desk_now(home, EACH), ["first-of-the-nightly-run", "second-of-the-nightly-run"]
    for each in ids:
        desk.read(5, session := SessionKey.in_terminal("claude", each), title="Nightly")
        note(desk, session)
    assert re.findall(r"Nightly \[(.*)\]", budgeter_here("log").stdout) == ids


def test_without_a_title_it_is_its_agent_project_and_start(home):
    desk = desk_now(home, EACH)
    desk.now = 1_700_000_000_000
    desk.read(5, ONE, agent="claude", folder="/work/clone", project="example.org/acme/shop")
    note(desk, ONE)
    assert "claude in shop, 2023-11-14 22:13 [11111111]: $5.00" in shown()
    in_tokyo = budgeter_here("log", "--tz", "Asia/Tokyo").stdout
    assert "claude in shop, 2023-11-15 07:13 [11111111]  /work/clone\n" in in_tokyo


def test_a_title_is_inert_and_fits_the_terminal(home):
    desk = desk_now(home, f"STRICT=true\n{EACH}")
    desk.send(ONE, title="\x1b[2J\n" + "長い題" * 30)
    note(desk, ONE, "soft")
    note(desk, ONE, "soft")
    cut_off(desk, ONE, folder="/work/app")
    lines = [line for line in as_text(gather(home), 60).splitlines() if "長い題" in line]
    assert len(lines) == 3
    for line in lines:
        assert "… [11111111]" in line and "\x1b" not in line and cell_len(line) <= 60


def test_a_stop_is_described_once(home):
    cut_off(desk := desk_now(home, CONF), ONE, title="Fix it")
    for kind in "hard", "cutoff":
        note(desk, ONE, kind, "total")
    assert shown().count("Fix it") == 1 and "Recent events" not in shown()
    assert [each["kind"] for each in json.loads(shown("--json"))["events"]] == ["hard", "cutoff"]
    note(desk, TWO, "cutoff", "total")
    assert "cutoff   22222222" in shown()


def test_only_the_sessions_that_are_shown_are_looked_up(home, monkeypatch):
    desk, asked = desk_now(home, EACH), []
    for number in range(20):
        desk.read(1 + number / 10, f"s{number}")
    desk.flush()
    monkeypatch.setattr(spend, "first_ms", lambda _, session: asked.append(session.id))
    gather(home, is_brief=True)
    assert asked == []
    gather(home)
    assert sorted(asked) == ["s15", "s16", "s17", "s18", "s19"]


def test_a_grant_takes_the_id_as_it_is_shown(home):
    desk = desk_now(home, EACH)
    desk.read(5, ONE, title="Fix it")
    desk.flush()
    budgeter_here("grant", "3", "--budget", "each", "--session", "11111111")
    assert "$5.00 spent of $7.00" in shown()
    assert "grant    Fix it [11111111]" in budgeter_here("log").stdout
