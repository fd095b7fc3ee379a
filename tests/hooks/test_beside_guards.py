"""A session that hydra or `wrap` has is counted once and told once, whoever is up."""

import asyncio

import pytest

from hydra_budgeter.home import HYDRAS_AGENT, WRAPPED_AGENT
from tests.agents.logs import FOLDER
from tests.hooks.agent import PRICES
from tests.support import AGENT, costs, status, until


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
    assert await until(lambda: costs("--by", "source")) == {"hydra": 6.25}
