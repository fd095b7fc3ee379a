import asyncio
import os
import sys

import pytest

from hydra_budgeter import AgentError, AgentSession, BudgetExceededError, CostPool, ask
from tests.support import AGENT, status, until


async def test_the_text_is_the_agents_alone_and_no_settings_are_read(home, monkeypatch):
    home.conf.write_text("HARD=0")
    monkeypatch.setenv("HYDRA_ACP_BUDGETER_HARD", "0")
    heard = []
    text, cost = await ask(AGENT, "spend 6; Hello; spend 6", 20, heard.append)
    assert (text, cost.total_usd, cost.turn_count) == ("Hello", 12, 1)
    assert [each.total_usd for each in heard] == [6, 12, 12]
    assert list(home.path.iterdir()) == [home.conf]


@pytest.mark.parametrize("ending", ["hang", "done"])
async def test_past_the_limit_the_agent_is_ended_and_the_error_has_its_work(tmp_path, ending):
    command = ["sh", "-c", 'echo $$ > pid; exec "$@"', "sh", *AGENT]
    with pytest.raises(BudgetExceededError) as caught:
        await ask(command, f"Half; spend 0.6; {ending}", max_cost_usd=0.5, cwd=tmp_path)
    error = caught.value
    assert (error.spent, error.budget, error.cost.total_usd) == (0.6, 0.5, 0.6)
    assert error.text.startswith("Half")
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


async def test_a_subagent_that_shows_only_in_the_log_is_counted_and_stopped(tmp_path):
    codex = [*AGENT, "--name", "codex", "--model", "gpt-5"]
    with pytest.raises(BudgetExceededError) as caught:
        await ask(codex, "runaway 80000 99; hang", 0.15, env={"CODEX_HOME": str(tmp_path)})
    cost = caught.value.cost
    assert 0.2 <= cost.total_usd < 2 and cost.tokens_in == round(cost.total_usd * 800_000)


async def test_the_cost_and_the_limit_survive_a_respawn():
    async with AgentSession(AGENT, max_cost_usd=1) as session:
        with pytest.raises(AgentError, match="exited"):
            await session.ask("spend 0.5; crash")
        assert (await session.ask("spend 0.25")).cost.total_usd == 0.75
        for prompt in "spend 0.5; hang", "spend 9":
            with pytest.raises(BudgetExceededError, match=r"spent \$1.25 of \$1.00"):
                await session.ask(prompt)


async def test_a_pool_and_a_prompts_own_cap_bind_too():
    pool = CostPool(max_cost_usd=3)
    pool.tracker("earlier").update(1)
    async with AgentSession(AGENT, pool=pool, agent="coder") as session:
        with pytest.raises(BudgetExceededError, match=r"spent \$1.50 of \$1.00"):
            await session.ask("spend 1.5; hang", max_cost_usd=1)
        with pytest.raises(BudgetExceededError, match=r"spent \$3.50 of \$3.00"):
            await session.ask("spend 1; hang")
    assert pool.snapshot().by_agent["coder"].total_usd == 2.5


async def test_use_budgets_applies_the_settings_and_charges_the_ledger(home):
    home.conf.write_text("SOFT=1\nHARD=2\nASK=5")
    async with AgentSession(AGENT, use_budgets=True) as session:
        with pytest.warns(UserWarning, match="hard limit"):
            assert (await session.ask("Hello; spend 3")).text == "Hello"
        with pytest.raises(BudgetExceededError, match="To lift it") as caught:
            await session.ask("more")
    assert (caught.value.spent, caught.value.budget, status()["spent"]) == (3, 2, 3)
    home.conf.write_text("HARD=ten")
    with pytest.raises(AgentError, match="is not an amount"):
        await ask(AGENT, "spend 1", use_budgets=True)


async def test_permissions_are_denied_unless_a_policy_allows():
    async def allow(tool_call, options):
        return tool_call.tool_call_id == "1"

    assert "cancelled" in (await ask(AGENT, "permission; spend 1")).text
    assert '"yes"' in (await ask(AGENT, "permission; spend 1", permissions=allow)).text


async def test_a_callbacks_error_and_a_cancel_each_end_the_agent():
    with pytest.raises(ZeroDivisionError):
        await ask(AGENT, "spend 1; hang", on_cost_update=lambda cost: 1 / 0)
    async with AgentSession(AGENT) as session:
        asking = asyncio.create_task(session.ask("drip 1 500"))
        await until(lambda: session.cost.total_usd)
        asking.cancel()
        await asyncio.wait([asking])
        spent = session.cost.total_usd
        assert (await session.ask("spend 1")).cost.total_usd == spent + 1 < 500


async def test_an_agent_that_cannot_start_is_named():
    with pytest.raises(AgentError, match="Can't start no-such-agent"):
        await ask("no-such-agent --flag", "hello")


async def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "acp", None)
    with pytest.raises(ImportError, match=r"hydra-budgeter\[acp\]"):
        await ask(AGENT, "hello")


@pytest.mark.parametrize("name", ["HOME", "HYDRA_ACP_HOME", "HYDRA_ACP_BUDGETER_HARD"])
async def test_the_agents_variables_reach_it_and_leave_the_budgets_alone(home, tmp_path, name):
    home.conf.write_text("HARD=0")
    command = ["sh", "-c", f'echo "${name}" > seen; exec "$@"', "sh", *AGENT]
    with pytest.raises(BudgetExceededError):
        await ask(command, "spend 1", use_budgets=True, cwd=tmp_path, env={name: "99"})
    assert (tmp_path / "seen").read_text() == "99\n"


@pytest.mark.filterwarnings("ignore:This session reports")
async def test_an_agent_that_spends_another_currency_is_ended():
    with pytest.raises(AgentError, match="the agent reports EUR") as caught:
        await ask([*AGENT, "--currency", "EUR"], "Half; spend 0.1; hang", 1)
    assert (caught.value.text, caught.value.cost.total_usd) == ("Half", 0)


async def test_a_prompt_that_waits_says_so(home):
    home.conf.write_text("SOFT=none\nHARD=1\nWINDOW=2s\nWAIT=1m")
    async with AgentSession(AGENT, use_budgets=True) as session:
        with pytest.warns(UserWarning) as heard:
            await session.ask("spend 1")
            assert (await session.ask("at last")).text == "at last"
    assert any("This prompt is waiting" in str(each.message) for each in heard)


def stopping_for(reason):
    result = {"protocolVersion": 1, "sessionId": "s", "stopReason": reason}
    answer = f"{{'jsonrpc': '2.0', 'id': json.loads(line)['id'], 'result': {result}}}"
    script = f"import json, sys\nfor line in sys.stdin: print(json.dumps({answer}), flush=True)"
    return [sys.executable, "-c", script]


@pytest.mark.filterwarnings("ignore:.*showed neither")
async def test_an_early_stop_is_a_warning_and_an_unknown_one_an_agent_error():
    with pytest.warns(UserWarning, match="stopped early: max_tokens"):
        await ask(stopping_for("max_tokens"), "hello")
    with pytest.raises(AgentError, match="breaks the protocol"):
        await ask(stopping_for("bored"), "hello")


async def test_a_policy_that_fails_is_the_only_error(caplog):
    with pytest.raises(TypeError, match="permissions must be a function"):
        AgentSession(AGENT, permissions=True)
    tasks = asyncio.all_tasks()
    with pytest.raises(ZeroDivisionError):
        await ask(AGENT, "permission; spend 1", permissions=lambda call, options: 1 / 0)
    assert caplog.records == [] and asyncio.all_tasks() == tasks
