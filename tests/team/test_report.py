import csv
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.store.ledger_sync import LedgerSync
from tests.support import usd

TODAY = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)


def enter(machine, days_ago, dollars, hour=12, **fields):
    """Spend that an earlier guard has left in the ledger."""
    at_ms = int((TODAY + timedelta(-days_ago, hours=hour)).timestamp() * 1000)
    with LedgerSync(machine.home, Rules()) as budgets:
        name = budgets.ledger.new_id()
        entry = Entry(name, at_ms, 0, "pretend", name, micro_cents=usd(dollars), origin=name)
        budgets.ledger.post(entry._replace(**fields))
        budgets.sync()


def by_days_ago(machine):
    series = machine.shown("usage", "--team", "--bucket", "day", "--since", "2y")["timeSeries"]
    ages = [(TODAY.date() - date.fromisoformat(each["bucket"])).days for each in series]
    return dict(zip(ages, (each["deltaCost"] for each in series), strict=True))


@pytest.fixture
def lead(machine):
    lead, bo = machine("lead", "AGENT=claude\nHARD=100"), machine("bo", "")
    lead.spend(1, agent="claude", model="opus", project="example.org/acme/app")
    bo.spend(2, agent="codex", model="gpt", project="example.org/acme/app")
    bo.spend(4, agent="codex", model="=<b>gpt", project=f"{bo.path}/notes")
    return lead


def test_all_spend_by_member_project_agent_and_model_outlives_resets(lead):
    lead.cli("reset", "ours")
    lead.cli("reset")
    assert lead.costs("--by", "member") == {"bo": 6, "lead": 1}
    assert lead.costs("--by", "project") == {"~/notes": 4, "example.org/acme/app": 3}
    assert lead.costs("--by", "agent", "--since", "today") == {"codex": 6, "claude": 1}
    of_acme = lead.costs("--by", "model,member", "--project", "acme/*")
    assert of_acme == {"gpt · bo": 2, "opus · lead": 1}
    assert lead.costs("--by", "member", "--until", "yesterday") == {}
    assert lead.cli("usage", "--team").stdout.startswith("Total: $7.00 across 3 session(s)")


def test_a_spreadsheet_and_a_page_take_names_as_text(lead):
    table = lead.cli("usage", "--team", "--by", "model", "--bucket", "month", "--csv").stdout
    rows = [(row["label"], row["deltaCost"]) for row in csv.DictReader(table.splitlines())]
    assert rows == [("'=<b>gpt", "4"), ("gpt", "2"), ("opus", "1")]
    page = lead.cli("usage", "--team", "--html", "-").stdout
    assert "By member" in page and "$7.00" in page and "=&lt;b&gt;gpt" in page
    assert "Most expensive sessions" not in page


def test_the_server_gets_no_folder_and_no_session(machine, server):
    machine("a").spend(1, session="secret-id", folder="/secret/folder", project="example.org/app")
    client = server.client
    hashes = [client.hgetall(key) for key in client.scan_iter(_type="hash")]
    assert "example.org/app" in str(hashes) and "secret" not in str([client.keys(), hashes])


def test_tokens_estimates_and_other_currencies(machine):
    here = machine("a")
    enter(here, 1, 3, input_tokens=10, cache_read_tokens=500, subagent="helper")
    enter(here, 1, 2, estimated_micro_cents=usd(2), session="s", origin="w")
    here.status()
    enter(here, 1, 0, estimated_micro_cents=-usd(1.5), session="s", origin="w")
    enter(here, 1, 9, currency="EUR")
    report = here.shown("usage", "--team")
    assert (report["estimatedCost"], report["subagentCost"]) == (0.5, 3)
    assert report["otherCurrencies"] == {"EUR": 9}
    row = report["row"]
    assert (row["deltaCost"], row["inputTokens"], row["cacheReadTokens"]) == (5, 10, 500)


def test_it_keeps_400_days(machine, server):
    here = machine("a", "PERIOD=day\nHARD=10")
    for days_ago in (399, 40, 403):
        enter(here, days_ago, days_ago)
    assert by_days_ago(here) == {399: 399, 40: 40}
    assert "keeps 400 days" in here.cli("usage", "--team", "--since", "2y").stderr
    lives = sorted(server.client.ttl(key) // 86_400 for key in server.client.keys("*report*"))
    assert lives == [2, 361]


def test_days_are_the_teams_also_for_what_was_delivered_before_its_policy(machine):
    lead, member = machine("lead", top="TIMEZONE=Asia/Tokyo"), machine("b", "")
    enter(member, 5, 1, hour=14, session="s", origin="w")
    enter(member, 5, 2, hour=16, session="s", origin="w")
    assert by_days_ago(member) == {5: 3}
    lead.cli("team", "publish")
    assert by_days_ago(member) == by_days_ago(lead) == {5: 1, 4: 2}
    start = (datetime.now(ZoneInfo("Asia/Tokyo")) - timedelta(1)).strftime("%Y-%m-%d 00:00")
    text = member.cli("usage", "--team", "--since", "24h").stdout
    assert f"From {start} to now (Asia/Tokyo)" in text


def test_what_the_server_cannot_know_is_an_error(machine, server):
    here = machine("a")
    for flags in "--by dir", "--bucket hour", "--session s", "--tz Asia/Tokyo", "--metric tokens":
        error = here.cli("usage", "--team", *flags.split(), code=1).stderr
        assert flags.split()[0] in error and "can't be used with --team" in error
    assert "needs --team" in here.cli("usage", "--by", "member", code=2).stderr
    server.kill()
    assert "can't be used: no connection" in here.cli("usage", "--team", code=1).stderr
    here.edit("TEAM_URL", "# TEAM_URL")
    here.edit("SHARED=true", "SHARED=false")
    assert "Set TEAM_URL" in here.cli("usage", "--team", code=1).stderr


def test_after_the_server_has_lost_its_data_the_report_says_so(machine, server):
    here = machine("a")
    here.spend(1)
    machine("gone").spend(2)
    assert here.cli("usage", "--team").stderr == ""
    server.client.flushall()
    assert "only from machines that have been in touch" in here.cli("usage", "--team").stderr


def test_spend_stays_its_members_when_a_copy_cuts_it_into_other_days(machine):
    image = machine("ci", top="TIMEZONE=Pacific/Pago_Pago")
    image.spend(5)
    (clone := image.copy()).edit("MEMBER=ci", "MEMBER=bob")
    clone.spend(1)
    machine("lead", top="TIMEZONE=Pacific/Kiritimati").cli("team", "publish")
    assert clone.costs("--by", "member") == {"ci": 5, "bob": 1}


def test_causes_come_from_each_members_lines(machine, server):
    here, there = machine("a"), machine("b", "")
    opus = {"model": "claude-opus-4-8", "currency": "USD", "session": "s", "origin": "w"}
    miss = {"missed_tokens": 100_000, "miss_micro_cents": usd(0.95)}
    writes = {"cache_write_tokens": 100_000, "hour_write_tokens": 100_000}
    enter(here, 1, 1, **opus, **writes, **miss, expired_micro_cents=usd(0.95))
    enter(here, 1, 1.02, **opus, **writes, **miss, web_searches=2)
    # This reading came before the row of its call.
    enter(here, 1, 2.5, **opus, basis="reading")
    enter(here, 1, 0, **opus, output_tokens=80_000)
    enter(there, 1, 3, **opus, output_tokens=40_000, input_tokens=100_000, tier="fast")
    there.status()
    assert here.costs("--by", "member,cause") == {
        "a · output": 2,
        "a · cache expired": 0.95,
        "a · cache lost": 0.95,
        "a · other": 0.5,
        "a · context reread": 0.1,
        "a · web search": 0.02,
        "b · output": 2,
        "b · new input": 1,
    }
    assert "cache expired" in here.cli("usage", "--team", "--html", "-").stdout.lower()

    # An older release stores only the lines themselves.
    server.client.delete(*server.client.keys("*:causes"))
    shown = here.costs("--by", "cause")
    assert sum(map(usd, shown.values())) == usd(7.52) and not any("cache" in each for each in shown)
    assert "an older release" in here.cli("usage", "--team", "--by", "cause").stderr


def test_the_period_before_is_whole_days_and_today_is_not_over(machine):
    member = machine("a", "")
    enter(member, 0, 5, hour=0), enter(member, 1, 1, hour=0), enter(member, 1, 40, hour=23)
    page = member.cli("usage", "--team", "--since", "today", "--html", "-").stdout
    yesterday = TODAY - timedelta(1)
    said = f"{yesterday.day} {yesterday:%B %Y}, cost $41.00. The period on this page is not over"
    assert f"The period before, {said}" in page
