"""A session that hydra or `wrap` has is counted once and told once, whoever is up."""

import asyncio
import shutil
from pathlib import Path

import psutil
import pytest

from hydra_budgeter.home import HYDRAS_AGENT, WRAPPED_AGENT
from tests.agents.logs import FOLDER, append, claude_path, claude_row
from tests.hooks.agent import PRICES
from tests.support import AGENT, costs, status, wait_until, write_session


def test_hooks_stand_back_under_wrap_but_not_in_a_terminal_beside_it(agent, editor, home):
    home.conf.write_text(f"STRICT=true\nHARD=5\n{PRICES}")
    wrap = editor("wrap", options=["--name", "claude"]).begin(cwd=FOLDER)
    wrapped = agent("claude", session=wrap.session, env={WRAPPED_AGENT: "1"})
    wrap.ask("/hello")
    assert [wrapped.fire("SessionStart"), wrapped.prompt(), wrapped.step(6)] == [{}] * 3
    assert not wrapped.guards()
    assert wrap.ask("more") == "refusal"
    assert agent("claude", session=wrap.session).prompt()["decision"] == "block"
    nested = agent("claude", env={WRAPPED_AGENT: "1"})
    assert nested.prompt()["decision"] == "block"
    assert (costs("--by", "source"), status()["turns"]) == ({"wrap": 6}, 1)


def test_wrap_tells_its_agent_that_it_is_wrapped(editor):
    script = f'echo "{{\\"value\\": \\"${WRAPPED_AGENT}\\"}}"'
    assert editor("wrap", agent=["sh", "-c", script]).read() == {"value": "1"}


@pytest.mark.parametrize("estimate", ["true", "false"])
async def test_hooks_stand_in_for_hydras_guard_and_its_readings_add_only_the_rest(
    agent, daemon, estimate
):
    entry = {"command": AGENT[0], "args": AGENT[1:]}
    client = await daemon.start(
        f"ESTIMATE={estimate}\nHARD=5", agents={"claude-acp": entry}, defaultAgent="claude-acp"
    )
    session = await client.begin()
    await client.ask(session, "spend 1")
    await daemon.recorded(session, 1)
    upstream = (await daemon.rest(f"/v1/sessions/{session}"))["upstreamSessionId"]
    claude = agent("claude", session=upstream, env={HYDRAS_AGENT: session})
    assert await asyncio.to_thread(claude.prompt) == {}
    assert not claude.guards()

    await daemon.stop_guard()
    assert await asyncio.to_thread(claude.prompt) == {}
    # At the list price of $5 a million, this call costs $5.
    claude.call(1000, output=0)
    await client.ask(session, "spend 5.25")
    await asyncio.to_thread(claude.answer)
    await daemon.recorded(session, 6.25)
    assert "spent $6.00 ≥ $5.00" in (await asyncio.to_thread(claude.prompt))["reason"]
    assert costs("--by", "source") == {"hydra": 6.25}

    await daemon.start_guard()
    assert await client.ask(session, "more") == "refusal"
    await daemon.expect(spent=6.25)
    assert await asyncio.to_thread(claude.prompt) == {}
    await daemon.cli("import")
    assert costs("--by", "source") == {"hydra": 6.25}


async def test_a_sweep_beside_hydras_guard_and_in_its_absence_counts_each_call_once(daemon):
    entry = {"command": AGENT[0], "args": AGENT[1:]}
    client = await daemon.start("HARD=50", agents={"claude-acp": entry}, defaultAgent="claude-acp")
    Path.home().joinpath(".claude").mkdir()
    await daemon.cli("setup", "--terminal")
    session = await client.begin()
    await client.ask(session, "hello")
    upstream = (await daemon.rest(f"/v1/sessions/{session}"))["upstreamSessionId"]
    # At the list price of $5 a million, each of these calls costs $1.
    append(claude_path(upstream), claude_row("guarded", 200_000, 0))
    await client.ask(session, "spend 1.25")
    append(claude_path("in-a-terminal"), claude_row("without hooks", 200_000, 0))
    await daemon.expect(spent=2.25)

    await daemon.stop_guard()
    append(claude_path(upstream), claude_row("unguarded", 200_000, 0))
    await client.ask(session, "spend 1.25")
    await daemon.recorded(session, 2.5)
    assert costs("--by", "source") == {"hydra": 2.5, "terminal": 1}
    await daemon.start_guard()
    await daemon.expect(spent=3.5)
    assert costs("--by", "source") == {"hydra": 2.5, "terminal": 1}


def test_a_session_that_goes_back_and_forth_to_an_editor_is_charged_once(agent, editor, home):
    home.conf.write_text(f"ESTIMATE=false\nHARD=none\nSOFT=none\n{PRICES}")
    first = agent("claude")
    first.prompt(), first.answer(1), first.fire("SessionEnd"), first.die()
    wait_until(lambda: not first.guards())
    wrap = editor("wrap", options=["--name", "claude"]).begin(first.session, FOLDER)
    wrap.ask("spend 1")
    # `status` must leave this call to `wrap`, which is frozen so that it can't count it first.
    worker = psutil.Process(wrap.worker())
    worker.suspend()
    try:
        first.call(2)
        assert status()["spent"] == 1
    finally:
        worker.resume()
    wrap.ask("spend 2"), wrap.quit()
    assert costs("--by", "source") == {"terminal": 1, "wrap": 2}
    second = agent("claude", session=first.session)
    second.prompt(), second.answer(4)
    assert costs("--by", "source") == {"terminal": 5, "wrap": 2}


def test_a_fork_is_not_charged_for_calls_that_a_reported_cost_covers(agent, editor, home):
    home.conf.write_text(f"ESTIMATE=false\n{PRICES}")
    wrap, fork = editor("wrap", options=["--name", "claude"]).begin(cwd=FOLDER), agent("claude")
    fork.call(2)
    wrap.ask("spend 2"), wrap.quit()
    fork.prompt(), fork.answer(1)
    assert costs("--by", "source") == {"terminal": 1, "wrap": 2}


def test_one_of_hydras_sessions_loses_no_call_in_a_terminal(agent, home):
    home.conf.write_text(f"STRICT=true\nHARD=5\n{PRICES}")
    claude = agent("claude")
    write_session(home, "resumed", upstreamSessionId=claude.session, agentId="claude-acp")
    claude.prompt(), claude.step(1)
    claude.guards()[0].kill()
    assert claude.step(6)["continue"] is False
    claude.die_with_guard(), claude.call(2)
    assert costs("--by", "source") == {"hydra": 9}


async def test_import_knows_the_log_of_a_session_that_hydra_has_deleted(daemon):
    client = await daemon.start(PRICES)
    session = await client.begin()
    upstream = (await daemon.rest(f"/v1/sessions/{session}"))["upstreamSessionId"]
    append(claude_path(upstream), claude_row("a", 3000) | {"cwd": "/a/workspace"})
    await client.ask(session, "spend 3")
    await daemon.expect(spent=3)
    await daemon.stop()
    shutil.rmtree(daemon.home.sessions / session)
    await daemon.cli("import")
    assert costs("--by", "source") == {"hydra": 3}
