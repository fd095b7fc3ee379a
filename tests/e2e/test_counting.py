import asyncio
import json
import os
import random
import signal

import pytest

from hydra_budgeter.home import NAME
from tests.support import BUDGETER, HARD, until, write_session

ROOMY = "SOFT=none\nHARD=none\n"


@pytest.mark.parametrize("feed", ["auto", "intercept"])
@pytest.mark.parametrize("agent", ["forgetful", "mindful"])
async def test_a_woken_session_counts_once(daemon, agent, feed):
    client = await daemon.start(f"{ROOMY}FEED={feed}")
    session = await client.begin(agentId=agent)
    await client.ask(session, "spend 4; pause 0.1")
    await daemon.recorded(session, 4)
    client = await daemon.put_to_sleep_and_wake(session)
    for total in (5, 6):
        await client.ask(session, "spend 1; pause 0.1")
        await daemon.expect(spent=total)


async def test_totals_that_fall(daemon):
    client, spent = await daemon.start(ROOMY), 0
    for totals, cost in ((6, 0.5, 0.75), 6.75), ((6, 5.5, 5.75), 6.25), ((2, 0, 2.5), 2.5):
        await client.ask(await client.begin(), "; ".join(f"report {total}" for total in totals))
        await daemon.expect(spent=(spent := spent + cost))


async def test_odd_updates_and_another_currency(daemon):
    client = await daemon.start()
    session, pid = await client.begin(), await daemon.guard_pid()
    for cost in (None, "2", {"amount": True}, {"amount": [9]}):
        await client.ask(
            session, f"send {json.dumps({'sessionUpdate': 'usage_update', 'cost': cost})}"
        )
    content = {"type": "text", "text": '"usage_update" \ud83d' + "x" * 2**21}
    chunk = json.dumps({"sessionUpdate": "agent_message_chunk", "content": content})
    await client.ask(session, f"send {chunk}; spend 1")
    euro = await client.begin(agentId="euro")
    await client.ask(euro, "spend 30")
    await client.ask(euro, "spend 1")
    await until(lambda: daemon.status()["otherCurrencies"] == {"EUR": 31})
    await daemon.expect(spent=1)
    assert client.shown(euro).count("spends in EUR") == 1
    assert await daemon.guard_pid() == pid


async def test_spend_while_down_is_caught_up_and_announced(daemon):
    client = await daemon.start()
    old = await client.begin()
    await client.ask(old, "spend 2")
    await daemon.stop_guard()
    new = await client.begin()
    await client.ask(old, "spend 4")
    await client.ask(new, "spend 5")
    await daemon.recorded(new, 5)
    await daemon.rest(f"/v1/sessions/{new}/kill", "POST")
    await daemon.start_guard()
    await daemon.expect(spent=11)
    await daemon.has(old, attachedClients=2)
    assert await client.ask(old, "too late") == "refusal"
    assert client.shown(old).count(HARD) == 1
    await daemon.rest(f"/v1/sessions/{new}", "DELETE")
    await daemon.stop_guard()
    await daemon.start_guard()
    await daemon.expect(spent=11)


async def test_a_reset_while_stopped_keeps_only_what_is_spent_after_it(daemon):
    client = await daemon.start()
    session = await client.begin()
    await client.ask(session, "spend 2")
    await daemon.stop_guard()
    await client.ask(session, "spend 20")
    await daemon.cli("reset")
    await client.ask(session, "spend 1")
    await daemon.start_guard()
    await client.ask(session, "spend 0.25")
    await daemon.expect(spent=1.25)


async def test_the_watcher_adopts_a_removal_and_an_edit(daemon):
    client = await daemon.start()
    session = await client.begin()
    await client.ask(session, "spend 11")
    await daemon.in_state_file(11)
    daemon.home.state.unlink()
    await until(lambda: "removed" in daemon.log())
    await client.ask(session, "spend 1")
    await daemon.expect(spent=1)
    await daemon.in_state_file(1)
    daemon.home.state.write_text('{"version":3,"sessions":{"other":{"cost":20}}}')
    assert await client.ask(session, "too late") == "refusal"


async def test_a_damaged_file_and_ledger_are_rebuilt_from_hydras_records(daemon):
    client = await daemon.start()
    session = await client.begin()
    await client.ask(session, "spend 11")
    await daemon.recorded(session, 11)
    await daemon.stop_guard()
    for path in (daemon.home.state, *daemon.home.own.glob("ledger.db*")):
        path.write_text('{"version')
    await daemon.start_guard()
    await daemon.expect(spent=11)
    await daemon.has(session, attachedClients=2)
    assert await client.ask(session, "too late") == "refusal"
    assert "was damaged" in client.shown(session)


async def test_a_state_file_that_cannot_be_written_stops_neither_counting_nor_refusing(daemon):
    client = await daemon.start()
    (daemon.home.path / ".budgeter-cost.json.draft").mkdir()
    session = await client.begin()
    await client.ask(session, "spend 11")
    await until(lambda: "Can't save" in daemon.log())
    assert await client.ask(session, "too late") == "refusal"
    assert "Can't save" in client.shown(session)
    (daemon.home.path / ".budgeter-cost.json.draft").rmdir()
    await daemon.expect(spent=11)


async def test_earlier_and_imported_sessions_bring_no_spend(daemon):
    home, usage = daemon.home, {"costAmount": 2, "cumulativeCost": 4}
    write_session(home, "hydra_session_listed", [("2020-01-01T10:00", 4.5)])
    write_session(home, "hydra_session_unlisted", [("2020-01-01T10:00", 50)])
    home.state.write_text('{"version":1,"sessions":{"hydra_session_listed":{"cost":4.5}}}')
    client = await daemon.start()
    await daemon.stop_guard()
    fields = {"importedFromMachine": "far", "upstreamSessionId": "", "currentUsage": usage}
    write_session(home, "hydra_session_import", createdAt="2999-01-01T00:00:00Z", **fields)
    await daemon.start_guard()
    await client.ask(await client.begin(), "spend 1")
    await daemon.expect(spent=5.5)


async def test_a_guard_killed_at_random_moments_comes_back_with_the_right_total(daemon):
    client = await daemon.start(ROOMY)
    sessions, chance = [await client.begin() for _ in range(3)], random.Random(7)
    for round_number in range(1, 7):
        pid = await daemon.guard_pid()
        spending = asyncio.gather(*(client.ask(session, "drip 0.25 4") for session in sessions))
        await asyncio.sleep(chance.uniform(0, 0.4))
        os.kill(pid, signal.SIGKILL)
        await daemon.stop_guard()
        await spending
        await daemon.start_guard()
        await daemon.expect(spent=3 * round_number)
    assert not list(daemon.home.path.glob("*damaged*"))


async def test_two_registrations_do_not_count_twice(daemon):
    both = {name: {"command": BUDGETER} for name in (NAME, "twin")}
    client = await daemon.start(transformers=both, defaultTransformers=list(both))
    logs = daemon.home.path / "transformers"
    await until(lambda: any("Another guard" in each.read_text() for each in logs.glob("*/*.log")))
    await client.ask(await client.begin(), "spend 2")
    await daemon.expect(spent=2)


async def test_the_token_stays_out_of_a_debug_log(daemon):
    client = await daemon.start("DEBUG=true")
    with open(f"/proc/{await daemon.guard_pid()}/environ") as variables:
        token = variables.read().partition("HYDRA_ACP_TOKEN=")[2].partition("\0")[0]
    await client.ask(await client.begin(), "a private matter; spend 6")
    await daemon.stop_guard()
    assert "Stopped." in daemon.log()
    assert token not in daemon.log() and "private" not in daemon.log()


async def test_a_reset_in_mid_turn_while_stopped(daemon):
    client = await daemon.start()
    session = await client.begin()
    await daemon.stop_guard()
    turn = asyncio.create_task(client.ask(session, "spend 5; hang"))
    await daemon.recorded(session, 5)
    await daemon.cli("reset")
    await client.peer.notify("session/cancel", {"sessionId": session})
    await turn
    await client.ask(session, "spend 0.25")
    await daemon.start_guard()
    await daemon.expect(spent=0.25)


async def test_spend_after_an_rm_while_stopped_is_caught_up(daemon):
    client = await daemon.start()
    session = await client.begin()
    await client.ask(session, "spend 5")
    await daemon.stop_guard()
    daemon.home.state.unlink()
    await client.ask(session, "pause 0.05; spend 12")
    await daemon.start_guard()
    await daemon.expect(spent=12)


async def test_a_removed_folder_is_made_again(daemon):
    await daemon.start()
    os.rename(daemon.home.own, daemon.home.path / "gone")
    await daemon.guarded()
