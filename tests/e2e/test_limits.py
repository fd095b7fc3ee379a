import asyncio

import pytest

from tests.support import HARD, REFUSED, REFUSED_AT_DEFAULT, SOFT, until

FEEDS = {"attach": {}, "intercept": {"conf": "FEED=intercept"}, "old daemon": {"is_old": True}}


@pytest.mark.parametrize("options", FEEDS.values(), ids=FEEDS)
async def test_warns_refuses_and_resets(daemon, options):
    client = await daemon.start(**options)
    first, second = await client.begin(), await client.begin()
    for session, amount in (first, 3), (second, 3), (second, 1), (first, 4):
        assert await client.ask(session, f"spend {amount}; pause 0.1") == "end_turn"
    result = await client.prompt(second, "a private matter")
    assert result["stopReason"] == "refusal"
    details = {"message": REFUSED, "budget": "total", "spent": 11, "limit": 10, "resetsAt": None}
    assert result["_meta"]["hydra-acp"]["budgeter"] == details
    assert "a private matter" not in daemon.prompts()
    third = await client.begin()
    await client.sees(third, HARD)
    await client.peer.call("session/close", {"sessionId": first})
    await daemon.expect(spent=11, state="hard")
    assert client.shown(first).strip() == client.shown(third).strip() == HARD
    warning, refusal = filter(None, client.shown(second).splitlines())
    assert warning == SOFT
    assert refusal.startswith(REFUSED) and refusal.endswith("budgeter reset")

    assert await daemon.cli("reset") == "Cleared $11.00 of spend.\n"
    assert await client.ask(second, "spend 6; pause 0.1") == "end_turn"
    await daemon.expect(spent=6)
    await until(lambda: client.shown(second).count(SOFT) == 2)
    log = daemon.log()
    assert [log.count(text) for text in (SOFT, REFUSED, "reset:", "private")] == [2, 1, 1, 0]


async def test_a_queued_prompt_is_refused_and_no_session_is_left_busy(daemon):
    client = await daemon.start("HARD=1")
    session = await client.begin()
    for _ in range(5):
        asked = client.ask(session, "stream 200; spend 1"), client.ask(session, "queued")
        assert await asyncio.gather(*asked) == ["end_turn", "refusal"]
        await daemon.cli("reset")
    assert "queued" not in daemon.prompts()
    assert not (await daemon.rest(f"/v1/sessions/{session}"))["busy"]


async def test_sessions_outside_the_chain_are_covered(daemon):
    client = await daemon.start(defaultTransformers=[])
    await client.ask(await client.begin(), "spend 4")
    made = (await daemon.rest("/v1/sessions", "POST", {"cwd": client.cwd}))["sessionId"]
    await client.attach(made)
    await client.ask(made, "spend 7")
    await daemon.expect(spent=11)
    assert await client.ask(made, "too late") == "refusal"
    opted_out = await client.begin(transformers=[])
    await client.sees(opted_out, HARD)
    assert await client.ask(opted_out, "too late") == "refusal"


async def test_a_scripts_output_stays_clean_and_a_person_hears_of_it_once(daemon):
    person = await daemon.start()
    session, script = await daemon.run_script("answer; spend 6; pause 0.2")
    await daemon.has(session, status="cold")
    assert script.shown(session) == "answer"
    assert SOFT in script.shown(session, "agent_thought_chunk")
    mine = await person.begin()
    await person.ask(mine, "spend 1")
    await person.ask(mine, "spend 4")
    assert person.shown(mine).count(SOFT) == 1
    session, script = await daemon.run_script("too late")
    assert script.shown(session) == f"{REFUSED_AT_DEFAULT}\n"


async def test_the_users_client_still_decides_on_permissions(daemon):
    client = await daemon.start()
    session = await client.begin()
    assert await client.ask(session, "permission") == "end_turn"
    assert '"optionId": "yes"' in client.shown(session)


async def test_slash_commands_work_over_the_limit(daemon):
    client = await daemon.start("HARD=50\nSTOP_REASON=end_turn", {"HYDRA_ACP_BUDGETER_HARD": "10"})
    session = await client.begin()
    await client.ask(session, "spend 11")
    assert await client.ask(session, "too late") == "end_turn"
    await client.ask(session, "/hydra budgeter status")
    assert "$11.00 spent of $10.00" in client.shown(session)
    await daemon.expect(hard=10)
    scripted, script = await daemon.run_script("/hydra budgeter reset")
    assert "--force" in script.shown(scripted)
    await client.ask(session, "/hydra budgeter reset")
    await client.ask(session, "again")
    assert "Cleared $11.00" in client.shown(session)
    assert daemon.prompts() == ["spend 11", "again"]


async def test_bad_settings_refuse_at_start_and_are_passed_over_on_a_reload(daemon):
    client = await daemon.start("\nHARD=ten")
    session = await client.begin()
    assert await client.ask(session, "spend 1") == "refusal"
    assert f"{daemon.home.conf}, line 2: HARD" in client.shown(session)
    await daemon.cli("status", "--check", code=1)
    daemon.home.conf.write_text("HARD=3")
    assert await client.ask(session, "spend 1") == "end_turn"
    daemon.home.conf.write_text("HARD=-1")
    assert await client.ask(session, "spend 2") == "end_turn"
    assert await client.ask(session, "over") == "refusal"
    assert client.shown(session).count("The last good settings stay in force") == 1


async def test_status_check_and_what_to_send_again(daemon):
    client = await daemon.start()
    session = await client.begin()
    assert await daemon.cli("status", "--line", "--check") == "$0.00/$10.00\n"
    await client.ask(session, "spend 11")
    await client.ask(session, "refused")
    await until(lambda: len(daemon.status()["events"]) == 2)
    text = await daemon.cli("status", "--check", code=1)
    assert text.startswith("Stopped in the last day:") and f" [{session[-8:]}]\n" in text
    assert "█" * 20 in text
    assert f"[{session[-8:]}]" in await daemon.cli("log", "--kind", "refusal")
    await daemon.stop_guard()
    line = await daemon.cli("status", "--line", "--check", code=3)
    assert line == "unguarded $11.00/$10.00 hard\n"


async def test_a_script_that_leaves_without_a_detach_keeps_its_session(daemon):
    await daemon.start()
    script = await daemon.client("hydra-acp-cat")
    session = await script.begin()
    await script.prompt(session, "spend 1; afterwards pause 0.5; spend 2", ancillary=True)
    await daemon.has(session, attachedClients=1)
    await script.socket.close()
    await daemon.expect(spent=3)
    await daemon.has(session, status="warm")


async def test_each_prompt_is_answered_as_its_sender_needs(daemon):
    person, script = await daemon.start(), await daemon.client("hydra-acp-cat")
    theirs, its = await person.begin(), await script.begin()
    await person.ask(theirs, "spend 1")
    await script.attach(theirs)
    await script.prompt(theirs, "spend 5; pause 0.2", ancillary=True)
    assert script.shown(theirs) == ""
    await script.prompt(theirs, "/hydra budgeter reset", ancillary=True)
    assert "--force" in script.shown(theirs)
    await script.prompt(its, "spend 1", ancillary=True)
    await person.attach(its)
    await person.ask(its, "spend 4")
    await person.sees(its, HARD)
    assert SOFT in person.shown(its)


async def test_steering_a_running_turn_is_gated(daemon):
    client = await daemon.start()
    session = await client.begin()
    params = {"sessionId": session, "prompt": [{"type": "text", "text": "more"}]}
    for amount, outcome in (1, "injected"), (10, "failed"):
        before = daemon.budget()["spent"]
        turn = asyncio.create_task(client.ask(session, f"spend {amount}; hang"))
        await daemon.expect(spent=before + amount)
        assert (await client.peer.call("_session/steering", params))["outcome"] == outcome
        await client.peer.notify("session/cancel", {"sessionId": session})
        await turn


async def test_a_change_of_feed_admits_nothing_and_counts_on(daemon):
    client = await daemon.start()
    session = await client.begin(transformers=[])
    await client.ask(session, "spend 11")
    # A session without the transformer is joined only a moment after it is made.
    await daemon.expect(spent=11)
    for number, feed in enumerate(("intercept", "auto"), 2):
        daemon.home.conf.write_text(f"FEED={feed}")
        assert {await client.ask(session, "too late") for _ in range(10)} == {"refusal"}
        assert daemon.log().count("Connected") == number
        await daemon.cli("reset")
        await client.ask(session, "spend 11; pause 0.1")
        await daemon.expect(spent=11)


async def test_a_change_of_feed_loses_nothing_that_was_spent_unwatched(daemon):
    await daemon.start()
    script = await daemon.client("hydra-acp-cat")
    session = await script.begin()
    await script.prompt(session, "spend 1; afterwards pause 0.3; spend 10", ancillary=True)
    await daemon.recorded(session, 11)
    daemon.home.conf.write_text("FEED=intercept")
    await daemon.expect(spent=11)
