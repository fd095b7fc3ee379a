import asyncio
import contextlib
import os
import signal

import pytest

from hydra_budgeter.demo.peer import RpcError
from tests.support import budgeter, status, until

STRICT = "STRICT=true\nRESERVE=1\n"


async def test_eight_sessions_race_for_two_dollars(daemon):
    client = await daemon.start(STRICT)
    sessions = [await client.begin() for _ in range(8)]
    await client.ask(sessions[0], "spend 8")
    asked = [asyncio.create_task(client.ask(session, "hang")) for session in sessions]
    await until(lambda: sum(task.done() for task in asked) == 6)
    await daemon.expect(held=2, turns=3)
    for session in sessions:
        await client.peer.notify("session/cancel", {"sessionId": session})
    assert sorted(await asyncio.gather(*asked)) == ["cancelled"] * 2 + ["refusal"] * 6
    await daemon.expect(held=0)


@pytest.mark.parametrize("ending", ["fail", "crash", "close", "kill the guard"])
async def test_a_hold_ends_however_its_turn_does(daemon, ending):
    client = await daemon.start(STRICT)
    session = await client.begin()
    turn = asyncio.create_task(client.ask(session, f"pause 1; {ending}"))
    await daemon.expect(held=1)
    if ending == "close":
        await daemon.rest(f"/v1/sessions/{session}/kill", "POST")
    if ending == "kill the guard":
        os.kill(await daemon.guard_pid(), signal.SIGKILL)
    with contextlib.suppress(RpcError):
        await turn
    await daemon.guarded()
    await daemon.expect(held=0)


async def test_the_limit_cuts_off_every_running_turn(daemon):
    client = await daemon.start("STRICT=true\nRESERVE=0")
    idler, spender = await client.begin(), await client.begin()
    idling = asyncio.create_task(client.ask(idler, "hang"))
    await daemon.expect(turns=1)
    assert [await client.ask(spender, "drip 2.5 40"), await idling] == ["cancelled"] * 2
    assert [client.shown(each).count("Turn cut off.") for each in (idler, spender)] == [1, 1]

    def listed():
        return {each["session"] for each in daemon.status()["events"] if each["kind"] == "cutoff"}

    await until(lambda: listed() == {idler, spender})


async def test_a_turn_that_began_before_the_guard_is_cut_off_too(daemon):
    client = await daemon.start(STRICT)
    await daemon.stop_guard()
    turn = asyncio.create_task(client.ask(await client.begin(), "spend 11; hang"))
    await until(daemon.prompts)
    await daemon.start_guard()
    assert await turn == "cancelled"


async def test_a_turn_that_the_agent_starts_is_cancelled_at_the_limit(daemon):
    client = await daemon.start()
    session = await client.begin()
    await client.ask(session, "spend 11; afterwards awake; pause 5; spend 5")
    await client.sees(session, "Turn cut off.")
    await daemon.has(session, busy=False)
    await daemon.expect(spent=11)


async def test_budgets_follow_agent_folder_and_model(daemon, tmp_path):
    (tmp_path / "repo" / "src").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "repo")
    client = await daemon.start(
        f"HARD=99\n[who]\nAGENT=MIND*\nHARD=2\n[repo]\nDIR={tmp_path}/repo\nHARD=2\n"
        "[big]\nMODEL=*opus*\nHARD=2"
    )
    sessions = [
        await client.begin(agentId="mindful"),
        await client.begin(tmp_path / "link" / "src"),
    ]
    sessions += [await client.begin(), await client.begin()]
    for session, first in zip(
        sessions, ["", "", "spend 1; switch claude-opus-4-6;", ""], strict=True
    ):
        await client.ask(session, f"{first} spend 2")
    assert [await client.ask(each, "next") for each in sessions] == ["refusal"] * 3 + ["end_turn"]
    await daemon.expect("big", spent=2)
    assert "Several budgets" in budgeter("grant", "1", code=1).stderr
    await daemon.cli("grant", "1", "--budget", "repo")
    await daemon.cli("reset", "who")
    await daemon.cli("grant", "1")
    assert [await client.ask(each, "next") for each in sessions] == ["end_turn"] * 4
    await daemon.expect(spent=9)


async def test_a_slash_command_means_its_own_session(daemon):
    client = await daemon.start("HARD=99\n[chat]\nPER=session\nHARD=1")
    one, two, three = [await client.begin() for _ in range(3)]
    for session in (one, two, three):
        await client.ask(session, "spend 1")
    await client.ask(one, "refused")
    lift = client.shown(one).strip().rpartition("lifted: ")[2]
    assert lift == "/hydra budgeter grant 2 --budget chat"
    await client.ask(one, lift)
    await client.ask(two, "/hydra budgeter reset chat")
    reasons = [await client.ask(session, "next") for session in (one, two, three)]
    assert reasons == ["end_turn", "end_turn", "refusal"]
    await daemon.cli("reset", "chat", "--session", three)
    assert await client.ask(three, "next") == "end_turn"
    accounts = {each["scope"]: each for each in status("chat")["accounts"]}
    assert (accounts[one]["spent"], accounts[one]["granted"]) == (1, 2)


async def test_one_question_is_cut_off_and_the_next_starts_afresh(daemon):
    client = await daemon.start("HARD=99\n[ask]\nPER=turn\nHARD=1")
    session = await client.begin()
    assert await client.ask(session, "drip 0.5 40") == "cancelled"
    assert await client.ask(session, "spend 0.5; pause 0.1") == "end_turn"


async def test_the_intercept_feed_turns_strict_off_and_says_so(daemon):
    client = await daemon.start(f"{STRICT}FEED=intercept")
    assert await client.ask(await client.begin(), "drip 6 3") == "end_turn"
    assert "STRICT is off" in daemon.log()
    assert "STRICT is off" in await daemon.cli("doctor", code=1)


async def test_a_turn_that_was_complete_is_not_said_to_be_cut_off(daemon):
    client = await daemon.start(STRICT)
    session = await client.begin(agentId="opencode")
    assert await client.ask(session, "spend 11") == "end_turn"
    assert await client.ask(session, "too late") == "refusal"
    await daemon.stop_guard()
    assert [event["kind"] for event in daemon.status()["events"]] == ["hard", "refusal"]
