"""An agent that shows its calls only in its own log, under the daemon."""

import json

import pytest

from tests.support import AGENT, BUDGETER, until

PRICES = "[price:gpt-*]\nINPUT=1000\nOUTPUT=1000\n"


@pytest.fixture
def start(daemon, tmp_path):
    """Only hydra's entry for it says that it is Codex, and where its logs are."""

    def start(conf, through=()):
        command = [*through, *AGENT, "--name", "codex", "--model", "gpt-5"]
        entry = {"command": command[0], "args": command[1:], "env": {"CODEX_HOME": str(tmp_path)}}
        return daemon.start(f"{conf}\n{PRICES}", agents={"work": entry}, defaultAgent="work")

    return start


def logged_calls(tmp_path):
    return sum(path.read_text().count("token_usage") for path in tmp_path.rglob("rollout-*"))


@pytest.mark.parametrize("ending", ["hang", "the turn ends at once"])
async def test_a_subagent_that_outlives_the_cancel_is_ended(daemon, start, tmp_path, ending):
    client = await start("STRICT=true\nHARD=2")
    session = await client.begin()
    await client.ask(session, f"runaway 1000 100; {ending}")
    await daemon.has(session, status="cold")
    assert "cut off" in client.shown(session)
    assert "work went on calling its model after the cut-off" in client.shown(session)
    assert 4 <= logged_calls(tmp_path) < 20
    await daemon.expect(spent=logged_calls(tmp_path), estimated=0)
    assert daemon.status()["agents"] == [{"name": "work", "counted": "calls"}]
    await daemon.cli("reset")
    client = await daemon.client()
    await client.attach(session)
    assert await client.ask(session, "logged 500") == "end_turn"
    await daemon.expect(spent=0.5)


async def test_a_subagent_that_obeys_the_cancel_keeps_its_session(daemon, start):
    client = await start("STRICT=true\nHARD=2")
    session = await client.begin()
    assert await client.ask(session, "subagent 1000 100; hang") == "cancelled"
    assert await client.ask(session, "more") == "refusal"
    await daemon.has(session, status="warm")


async def test_calls_are_caught_up_after_downtime_once(daemon, start):
    client = await start("ESTIMATE=true\nHARD=none")
    known = await client.begin()
    await client.ask(known, "logged 1000")
    await daemon.expect(spent=1)
    await daemon.stop_guard()
    unknown = await client.begin()
    await client.ask(known, "logged 2000")
    await client.ask(unknown, "logged 4000")
    await daemon.rest(f"/v1/sessions/{unknown}/kill", "POST")
    for spent in (15, 23):
        await daemon.start_guard()
        await client.ask(known, "logged 8000")
        await daemon.expect(spent=spent)
        await daemon.stop_guard()


@pytest.mark.parametrize("conf", ["HARD=10", "ESTIMATE=false"])
async def test_logged_calls_count_whatever_the_settings(daemon, start, conf):
    client = await start(conf)
    await client.ask(await client.begin(), "logged 1000; logged 2000")
    await daemon.expect(spent=3, estimated=0)


async def test_calls_count_from_when_an_agent_is_metered(daemon, start):
    client = await start("UNMETERED=work")
    session = await client.begin()
    await client.ask(session, "logged 1000")
    daemon.home.conf.write_text(PRICES)
    await client.ask(session, "logged 2000; context 2000")
    await daemon.expect(spent=2)
    assert (await daemon.cli("usage")).startswith("Total: $2.00 across 1 session(s)")


async def test_the_meter_and_the_guard_count_the_same_calls_once(daemon, start):
    client = await start("STRICT=true\nHARD=20", through=[*BUDGETER, "meter", "--"])
    session = await client.begin()
    await client.ask(session, "logged 1000; context 1000; subagent 2000 3; logged 500")
    await daemon.recorded(session, 7.5)
    await client.ask(session, "logged 250")
    await daemon.recorded(session, 7.75)
    await daemon.expect(spent=7.75, estimated=0)


async def test_an_agent_that_shows_nothing_is_named_and_refused(daemon):
    client = await daemon.start("UNCOUNTED=refuse")
    session = await client.begin()
    assert [await client.ask(session, "hello") for _ in range(2)] == ["end_turn", "refusal"]
    await until(lambda: daemon.status()["agents"] == [{"name": "forgetful", "counted": "no"}])
    assert "forgetful showed neither" in await daemon.cli("doctor", code=1)
    assert "forgetful: NOT counted" in await daemon.cli("status")
    assert json.loads(await daemon.cli("status", "--json"))["unpriced"] == []
