import json
import signal

import pytest

from tests.support import wait_until
from tests.team.server import on_one_server

POLICY = "hydra-budgeter:{default}::policy"


@pytest.fixture
def lead(machine):
    lead = machine("lead", "PERIOD=month\nHARD=30", "TIMEZONE=Asia/Tokyo")
    lead.cli("team", "publish")
    return lead


def test_publish_shows_what_changes_and_a_dry_run_stops_there(machine, lead):
    assert lead.cli("team", "publish").stdout == "The policy is as this file has it.\n"
    lead.edit("HARD=30", "HARD=5\nSOFT=4\n[each]\nSHARED=true\nPER=member\nTURNS=9\n[mine]\nHARD=1")
    assert lead.cli("team", "publish", "--dry-run").stdout.splitlines() == [
        "  [ours] SOFT=4 (was none), HARD=5 (was 30)",
        "  [each] is new: TURNS=9 PER=member",
        "Nothing was published, as this is a dry run.",
    ]
    assert "[ours] has no effect" in lead.status()["problems"][0]
    assert machine("b", "").shared("hard") == (30,)
    lead.cli("team", "publish")
    shown = lead.shown("team", "show")
    assert shown["policy"] | {"publishedAt": ""} == {
        "publishedBy": "lead",
        "publishedAt": "",
        "currency": "USD",
        "timezone": "Asia/Tokyo",
        "budgets": [
            {"name": "ours", "keys": {"SOFT": "4", "HARD": "5", "PERIOD": "month"}},
            {"name": "each", "keys": {"TURNS": "9", "PER": "member"}},
        ],
    }
    members = [(each["name"], each["version"]) for each in shown["members"]]
    assert members == [("b", "0.3.0"), ("lead", "0.3.0")]
    assert "published by lead at" in lead.cli("team", "show").stdout
    assert lead.status()["problems"] == []


def test_a_member_needs_only_the_url_and_its_first_prompt_is_bound(machine, lead):
    member = machine("b", "")
    member.spend(20)
    member.spend(10)
    assert not machine("c", "").once()
    assert member.shared("resetsAt") == lead.shared("resetsAt")
    assert member.status()["problems"] == []


def test_the_default_limit_stays_where_the_policy_leaves_sessions_unbound(machine, lead):
    lead.edit("HARD=30", "HARD=30\nAGENT=other")
    lead.cli("team", "publish")
    (member := machine("b", "")).spend(10)
    assert not member.once()


def test_a_running_guard_follows_and_the_policy_beats_its_own_section(machine, lead):
    member = machine("b", "HARD=1000\n[mine]\nHARD=50")
    member.edit("[ours]\nSHARED=true", "[Ours]")
    worker = member.worker()
    assert worker.turn(6)
    lead.edit("HARD=30", "HARD=5")
    lead.cli("team", "publish")
    assert not worker.turn()
    assert [each["name"] for each in member.status()["budgets"]] == ["total", "ours", "mine"]
    lead.cli("team", "publish", "--withdraw")
    wait_until(worker.turn)
    assert "withdrawn by lead" in member.cli("team", "show").stdout


def test_a_policy_reaches_a_guard_whose_file_has_an_error(machine, lead):
    member = machine("b", "")
    worker = member.worker()
    assert worker.turn(6)
    member.edit("MEMBER=b", "MEMBER=b\nHARD=ten")
    lead.edit("HARD=30", "HARD=5")
    lead.cli("team", "publish")
    assert not worker.turn()


def test_it_is_remembered_while_the_server_is_away_and_restored(machine, lead, server):
    (member := machine("b", "")).spend(30)
    published = lead.shown("team", "show")["policy"]
    server.kill()
    assert not member.once()
    assert member.cli("status", "--line").stdout == "ours $30.00/$30.00 hard\n"
    server.start()
    member.status()
    assert lead.shown("team", "show")["policy"] == published
    assert not machine("c", "").once()


def test_an_older_policy_never_replaces_a_newer_one(machine, lead, server):
    (stale := machine("b", "")).status()
    lead.edit("HARD=30", "HARD=5")
    lead.cli("team", "publish")
    server.client.flushall()
    assert stale.shared("hard") == (30,)
    assert lead.shared("hard") == stale.shared("hard") == (5,)


@pytest.mark.parametrize("offline", ["allow", "refuse"])
def test_a_member_that_has_never_heard_the_policy_says_so(machine, server, offline):
    server.kill()
    worker = machine("b", "", f"TEAM_OFFLINE={offline}").worker()
    assert worker.turn() == (offline == "allow")
    assert "can't hear of a policy" in worker.told()


def test_only_budgets_are_published(machine, server):
    budgets = "HARD=3\n[mine]\nHARD=1\n[price:m]\nINPUT=1\nOUTPUT=1"
    machine("lead", budgets, "STRICT=true\nON_ALERT=true\nWAIT=1m").cli("team", "publish")
    assert json.loads(server.client.hget(POLICY, "body")) == {
        "at_ms": 0,
        "member": "lead",
        "currency": "USD",
        "zone": "UTC",
        "budgets": {"ours": {"HARD": "3"}},
    }


def test_a_bad_policy_is_named_and_the_last_good_one_stays(machine, lead, server):
    (member := machine("b", "")).spend(30)
    good = json.loads(server.client.hget(POLICY, "body"))
    for change in (
        {"budgets": {"total": {"HARD": "99", "ON_ALERT": "true"}}},
        {"budgets": {"ours": {"HARD": "99", "TEAM_URL": "redis://127.0.0.1:1"}}},
        {"budgets": {"total": {"": "1", "HARD": "99", "ON_ALERT": "true"}}},
        {"budgets": {"price:m": {"HARD": "99"}}},
        {"budgets": {"ours": {"HARD": "99", "DIR": "$HYDRA_ACP_HOME"}}},
        {"budgets": {"ours": {"HARD": "ten"}}},
        {"budgets": {"ours": {"HARD": 99}}},
        {"budgets": []},
        {"zone": "Mars/Olympus"},
    ):
        server.client.hset(POLICY, "body", json.dumps(good | change))
        server.client.hincrby(POLICY, "at_ms", 1)
        assert "newest policy can't be used here" in member.status()["problems"][0]
    assert not member.once()
    lead.cli("team", "publish")
    assert member.status()["problems"] == []


def test_a_file_without_a_shared_section_or_an_agent_publishes_nothing(machine, lead):
    assert "nothing to publish" in machine("b", "").cli("team", "publish", code=1).stderr
    lead.env["HYDRA_ACP_SESSION"] = "s"
    assert "add --force" in lead.cli("team", "publish", "--withdraw", code=1).stderr


def test_the_teams_currency_and_zone_leave_a_members_own_budgets_alone(machine, lead):
    member = machine("b", "", "CURRENCY=EUR\nPERIOD=day\nHARD=7")
    lead.spend(4)
    total, ours = member.status()["budgets"]
    assert (total["currency"], total["resetsAt"][10:]) == ("EUR", "T00:00:00Z")
    assert (ours["currency"], ours["spent"], ours["resetsAt"][10:]) == ("USD", 4, "T15:00:00Z")
    assert "Set CURRENCY=USD" in member.status()["problems"][0]
    lead.edit("MEMBER=lead", "MEMBER=lead\nCURRENCY=GBP")
    lead.cli("team", "publish")
    assert machine("c", "").status()["currency"] == "GBP"


def test_a_folder_under_the_home_is_one_account_wherever_it_leads(machine, tmp_path):
    lead, member = (
        machine("lead", "PER=dir\nDIR=~/acme,~/globex\nHARD=20"),
        machine("b", "", "HARD=none"),
    )
    (elsewhere := tmp_path.resolve() / "disk").mkdir()
    (member.path / "acme").symlink_to(elsewhere)
    assert "DIR=~/acme,~/globex" in lead.cli("team", "publish").stdout
    lead.spend(11, folder=f"{lead.path}/acme/api")
    member.spend(11, folder=str(elsewhere))
    assert not lead.once(folder=f"{lead.path}/acme")
    assert member.once(folder=f"{member.path}/globex")


def test_projects_and_starts_are_shared(machine):
    lead = machine("lead", "PER=project\nPROJECT=acme/*\nPERIOD=week\nSTARTS=tuesday 06:30\nHARD=5")
    lead.cli("team", "publish")
    lead.spend(5, project="example.org/acme/app")
    member = machine("b", "")
    assert not member.once(project="example.org/Acme/App")
    assert member.once(project="example.org/acme/site")
    assert member.shared("starts") == ("tuesday 06:30",)


def test_a_rolling_window_is_shared_and_reopens_by_itself(machine):
    lead = machine("lead", "WINDOW=3s\nHARD=2")
    lead.cli("team", "publish")
    impatient, patient = machine("b", "").worker(), machine("c", "", "WAIT=1m").worker()
    assert impatient.turn() and patient.turn()
    lead.spend(2)
    assert not impatient.turn()
    assert "in the last 3s ≥ $2.00 hard limit. It reopens at" in impatient.told()
    assert patient.turn()
    assert "is waiting" in patient.told()
    assert lead.shared("spent") == (0,)


def test_a_shared_window_takes_grants_and_lets_go_while_the_server_is_away(machine, server):
    here, there = machine("a", "WINDOW=4s\nHARD=2"), machine("b", "WINDOW=4s\nHARD=2")
    worker = here.worker()
    there.spend(3)
    there.cli("grant", "2")
    assert worker.turn()
    there.cli("grant", "--revoke", "--budget", "ours")
    assert not worker.turn()
    server.process.send_signal(signal.SIGSTOP)
    wait_until(worker.turn)


@pytest.mark.parametrize(
    ("old", "new", "remark"),
    [
        ("HARD=30", "HARD=20", ""),
        ("PERIOD=", "PERIDO=", "Did you mean PERIOD?"),
        ("PERIOD=month", "PERIOD=week", "[ours] starts anew"),
        ("Asia/Tokyo", "UTC", "[ours] starts anew"),
        ("[ours]", "[theirs]", "[theirs] starts anew"),
        ("HARD=30", "HARD=30\nMODEL=dear", "stops at the default of $10.00"),
        ("MEMBER=lead", "MEMBER=lead\nCURRENCY=EUR", "counts toward no budget in EUR"),
    ],
)
@on_one_server
def test_publish_says_what_a_lead_would_not_expect(lead, old, new, remark):
    lead.edit(old, new)
    said = lead.cli("team", "publish", "--dry-run").stderr
    assert remark in said
    assert bool(said) == bool(remark)


def test_a_guard_restores_a_policy_that_only_a_command_in_its_home_has_heard(lead, server):
    assert lead.worker().turn(1)
    remembered = json.loads(lead.home.policy.read_text())
    for policy in remembered.values():
        policy["at_ms"] += 1
        policy["budgets"]["ours"]["HARD"] = "5"
    lead.home.policy.write_text(json.dumps(remembered))
    lead.edit("HARD=30", "HARD=5")
    wait_until(lambda: '"HARD": "5"' in server.client.hget(POLICY, "body"))


def test_a_home_that_has_lost_its_policy_refuses_offline(machine, lead, server):
    member = machine("b", "", "TEAM_OFFLINE=refuse\nHARD=none")
    member.spend(1)
    server.kill()
    member.home.policy.write_text("{")
    assert not member.once()


def test_a_url_in_the_wrong_place_is_named(machine, server):
    here = machine("a")
    here.home.conf.write_text(f"[ours]\nHARD=5\nTEAM_URL={server.url}\n")
    assert "line 3" in here.cli("team", "show", code=1).stderr


@on_one_server
def test_doctor_names_spend_that_the_teams_currency_leaves_unbound(machine):
    (member := machine("b", "")).spend(9)
    machine("lead", top="CURRENCY=EUR").cli("team", "publish")
    report = member.cli("doctor", code=1).stdout
    assert "USD 9.00 of spend counts toward no limit in EUR" in report
    assert "set RATE" in report and "You are not protected" in report
