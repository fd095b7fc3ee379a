"""`pause` and `set` inside a session of hydra's."""

import json

from tests.support import budgeter_here


async def test_a_pause_from_a_session(daemon):
    client = await daemon.start("HARD=1")
    session = await client.begin()
    await client.ask(session, "spend 2")
    scripted, script = await daemon.run_script("/hydra budgeter pause 1h")
    assert "--force" in script.shown(scripted)
    await client.ask(session, "/hydra budgeter pause 2d")
    assert await client.ask(session, "too late") == "refusal"
    await client.ask(session, "/hydra budgeter pause 1h")
    assert await client.ask(session, "paused") == "end_turn"
    await daemon.run_script("/hydra budgeter pause --end")
    assert await client.ask(session, "too late") == "refusal"


async def test_a_new_budget_from_a_session(daemon):
    client = await daemon.start("HARD=20\nPERIOD=day\n")
    session = await client.begin()
    await client.ask(session, "/hydra budgeter set hard 1 on-alert ls")
    assert "ON_ALERT can be set only from a shell" in client.shown(session)
    await client.ask(session, "/hydra budgeter set model !x --budget rest hard 5 --new")
    assert "is set to allow $5.00 a day on every model except x." in client.shown(session)
    (event,) = json.loads(budgeter_here("log", "--kind", "set", "--json").stdout)
    assert (event["session"], event["budget"]) == (session, "rest")
