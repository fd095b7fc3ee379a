import asyncio
import json

from tests.support import AGENT, BUDGETER, until

# A token costs a thousandth of a dollar, whatever its kind, but a cached one is free.
PRICES = "[price:gpt-*]\nINPUT=1000\nOUTPUT=1000\nCACHE_READ=0\n"
GROWING = "; ".join(f"context {1000 * n}" for n in range(1, 60))


async def test_a_turn_is_cut_off_before_its_agent_reports_a_cost(daemon):
    client = await daemon.start("STRICT=true\nHARD=2")
    session = await client.begin()
    calls = [f"call {n * 100_000 + 1} {n * 100_000} 0.01" for n in (1, 2, 3)]
    script = "; ".join(["model claude-opus-4-6", *calls, "hang"])
    assert await client.ask(session, script) == "cancelled"
    assert client.shown(session).count("~$2.03 ≥ $2.00") == 1
    await daemon.expect(spent=2.025, estimated=1.995, state="hard")
    assert await client.ask(session, "a lower cost reopens nothing") == "refusal"


async def test_an_agent_without_a_cost_is_charged_its_estimate(daemon):
    client = await daemon.start(f"ESTIMATE=true\n{PRICES}")
    session = await client.begin(agentId="codex")
    await client.ask(session, "context 1000; context 3000")
    await daemon.stop_guard()
    await daemon.start_guard()
    await daemon.expect(spent=3, estimated=3)
    await client.ask(session, "context 4000")
    await daemon.expect(spent=4, estimated=4)

    assert "Included: ~$4.00 that is estimated" in await daemon.cli("usage")
    await client.ask(session, "report 4.5")
    await daemon.expect(spent=4.5, estimated=0)


async def test_a_running_estimate_shows_in_status(daemon):
    client = await daemon.start(f"STRICT=true\nRESERVE=3\n{PRICES}")
    session = await client.begin(agentId="codex")
    turn = asyncio.create_task(client.ask(session, "context 1000; hang"))
    await daemon.expect(spent=1, estimated=1, held=2)
    await client.peer.notify("session/cancel", {"sessionId": session})
    await turn
    await daemon.expect(spent=1, estimated=1, held=0)


async def test_a_model_without_a_price_is_named_until_it_has_one(daemon):
    client = await daemon.start("STRICT=true\nUNMETERED=codex")
    session, subscribed = (
        await client.begin(agentId="unpriced"),
        await client.begin(agentId="codex"),
    )
    for each in (subscribed, session, session):
        await client.ask(each, "context 1000; context 2000")
    await until(
        lambda: daemon.status()["unpriced"] == [{"agent": "unpriced", "model": "home-made-1"}]
    )
    assert client.shown(session).count("[price:home-made-1]") == 1
    assert client.shown(subscribed) == ""
    assert "[price:home-made-1]" in await daemon.cli("doctor", code=1)
    await daemon.expect(spent=0)
    daemon.home.conf.write_text("STRICT=true\n[price:home-*]\nINPUT=1\nOUTPUT=1")
    await until(lambda: daemon.status()["problems"] == [])


async def test_without_the_estimate_status_says_what_is_not_counted(daemon):
    client = await daemon.start("ESTIMATE=false")
    await client.ask(await client.begin(agentId="codex"), "context 1000")
    await until(lambda: "Set ESTIMATE=true" in "".join(daemon.status()["problems"]))
    assert "ESTIMATE=true" in await daemon.cli("doctor", code=1)


async def test_the_meter_gives_hydra_exact_costs_and_keeps_the_cut_off(daemon):
    def through(proxy):
        arguments = [*BUDGETER[1:], proxy, "--", *AGENT, "--name", "codex", "--model", "gpt-5"]
        return {"command": BUDGETER[0], "args": arguments}

    agents = {"codex": through("meter"), "twice": through("wrap")}
    client = await daemon.start(f"STRICT=true\n{PRICES}", agents=agents, defaultAgent="codex")
    session = await client.begin()
    await client.ask(session, "context 1000; tokens 400 100")
    await daemon.expect(spent=0.5, estimated=0)
    await daemon.recorded(session, 0.5)
    client = await daemon.put_to_sleep_and_wake(session)
    await client.ask(session, "context 1000; tokens 200 50")
    await daemon.expect(spent=0.75)
    await daemon.recorded(session, 0.75)
    assert json.loads(await daemon.cli("usage", "--json"))["row"]["costAmount"] == 0.75
    assert await client.ask(session, GROWING) == "cancelled"
    assert "twice runs through `budgeter wrap`" in await daemon.cli("doctor", code=1)
