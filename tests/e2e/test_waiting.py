"""WAIT and ASK under the daemon, and its picker's flags."""

import asyncio
import json

from tests.support import until

ONE_AT_A_TIME = "SOFT=none\nHARD=10\nSTRICT=true\nRESERVE=10\nWAIT=10m\n"
AN_HOUR = "SOFT=none\nHARD=1\nWINDOW=1h\nWAIT=2h\n"


async def waiting_prompt(daemon, client, session, text):
    turn = asyncio.create_task(client.ask(session, text))
    await until(lambda: session in [each["session"] for each in daemon.status()["waiting"]])
    return turn


async def test_the_starter_settings_refuse_none_of_twelve_cheap_prompts(daemon):
    await daemon.cli("setup", "--hard", "20")
    client = await daemon.start()
    sessions = [await client.begin() for _ in range(12)]
    turns = [client.ask(each, "pause 0.5; spend 0.05") for each in sessions]
    assert await asyncio.gather(*turns) == ["end_turn"] * 12
    await daemon.expect(spent=0.6, held=0, turns=12)


async def test_waiting_prompts_say_why_show_and_go_in_order(daemon):
    client = await daemon.start(ONE_AT_A_TIME)
    running, *others = [await client.begin() for _ in range(3)]
    first = asyncio.create_task(client.ask(running, "hang"))
    await daemon.expect(held=10)
    turns = [await waiting_prompt(daemon, client, each, each) for each in reversed(others)]
    await client.sees(others[0], "running turns hold the rest")
    await daemon.has(others[0], awaitingInput=True)
    first_waiting = (await daemon.cli("status")).split("Waiting prompts:\n")[1].splitlines()[0]
    assert f"[{others[1][-8:]}]  since" in first_waiting
    await client.peer.notify("session/cancel", {"sessionId": running})
    assert await asyncio.gather(first, *turns) == ["cancelled", "end_turn", "end_turn"]
    assert daemon.prompts() == ["hang", *reversed(others)]
    await daemon.has(others[0], awaitingInput=False)
    assert len(json.loads(await daemon.cli("log", "--kind", "wait", "--json"))) == 2


async def test_wait_applies_once_it_is_set_and_a_waiting_prompt_can_be_cancelled(daemon):
    client = await daemon.start(AN_HOUR.replace("WAIT=2h", ""))
    session = await client.begin()
    await client.ask(session, "spend 1")
    assert await client.ask(session, "/hydra budgeter set wait 2h") == "end_turn"
    await until(lambda: daemon.log().count("Connected to hydra") == 2)
    turn = await waiting_prompt(daemon, client, session, "patient")
    await client.peer.notify("session/cancel", {"sessionId": session})
    assert await turn == "cancelled" and daemon.prompts() == ["spend 1"]
    await until(lambda: daemon.status()["waiting"] == [])


async def test_a_guard_that_stops_refuses_what_waits(daemon):
    client = await daemon.start(AN_HOUR)
    session = await client.begin()
    await client.ask(session, "spend 1")
    turn = await waiting_prompt(daemon, client, session, "patient")
    await daemon.stop_guard()
    assert await turn == "refusal" and daemon.prompts() == ["spend 1"]
    assert "can't keep it any longer" in client.shown(session)


async def test_only_a_persons_own_choice_spends_more(daemon):
    client = await daemon.start("HARD=10\nASK=5")
    session = await client.begin()
    await client.ask(session, "spend 11")
    assert await client.ask(session, "a blind yes") == "refusal"
    client.choose = lambda options: next(
        (each for each in options if each["kind"].startswith("allow")), options[0]
    )
    assert await client.ask(session, "approved unseen") == "refusal"
    client.choose = lambda options: next(each for each in options if "$5.00" in each["name"])
    script = await daemon.client("hydra-acp-cat")
    script.choose = client.choose
    result = await script.prompt(await script.begin(), "from a script", ancillary=True)
    assert result["stopReason"] == "refusal"
    assert await client.ask(session, "spend 1") == "end_turn"
    await daemon.expect(spent=12, hard=16)
    assert daemon.prompts() == ["spend 11", "spend 1"]
    await client.ask(session, "/hydra budgeter grant --revoke")
    await daemon.expect(spent=12, hard=10)


async def test_a_cut_off_is_flagged_until_work_goes_on_or_the_guard_restarts(daemon):
    client = await daemon.start("HARD=none\nSOFT=none\n[one]\nPER=turn\nHARD=1")
    session = await client.begin()
    for clear in (lambda: client.ask(session, "go on"), daemon.start_guard):
        assert await client.ask(session, "spend 2; hang") == "cancelled"
        await daemon.has(session, awaitingInput=True)
        if clear == daemon.start_guard:
            await daemon.stop_guard()
        await clear()
        await daemon.has(session, awaitingInput=False)
    assert client.shown(session).count("hard limit") == 2
