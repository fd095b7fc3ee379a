import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import acp
import pytest
from acp.schema import TextContentBlock

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.store.runs import read_runs
from hydra_budgeter.wrap.proxy import GRACE_SECONDS
from tests.support import (
    AGENT,
    BUDGETER,
    HARD,
    REFUSED,
    REFUSED_AT_DEFAULT,
    SOFT,
    budgeter_here,
    status,
    store_spend,
    until,
)
from tests.wrap.puppet import PRICES, puppet


class Listener:
    def __init__(self):
        self.text = ""

    async def session_update(self, session_id, update, **_):
        if update.session_update == "agent_message_chunk":
            self.text += update.content.text


async def test_a_client_on_the_official_package(home):
    listener, variables = Listener(), {"HYDRA_ACP_HOME": str(home.path)}
    spawning = acp.spawn_agent_process(listener, *BUDGETER, "wrap", "--", *AGENT, env=variables)
    async with spawning as (agent, _):
        await agent.initialize(acp.PROTOCOL_VERSION)
        session = (await agent.new_session("/work", mcp_servers=[])).session_id
        results = [
            await agent.prompt(session, [TextContentBlock(type="text", text=text)])
            for text in ("spend 6", "spend 5", "a private matter")
        ]
        assert [result.stop_reason for result in results] == ["end_turn", "end_turn", "refusal"]
        assert results[2].field_meta["hydra-acp"]["budgeter"]["message"] == REFUSED
        lines = [SOFT, HARD, REFUSED_AT_DEFAULT]
        assert list(filter(None, listener.text.splitlines())) == lines
        budgeter_here("reset")
        assert (
            await agent.prompt(session, [TextContentBlock(type="text", text="spend 1")])
        ).stop_reason == "end_turn"
    assert status()["spent"] == 1
    assert (
        json.loads(budgeter_here("usage", "--since", "24h", "--json").stdout)["row"]["deltaCost"]
        == 12
    )
    assert not any(
        b"private" in path.read_bytes() for path in home.path.rglob("*") if path.is_file()
    )


def test_four_wraps_at_once_give_the_exact_sum(editor, home):
    home.conf.write_text("HARD=none")

    def spend(wrap):
        wrap.begin()
        assert {wrap.ask("spend 0.01; pause 0.005") for _ in range(60)} == {"end_turn"}
        return wrap.quit()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(spend, [editor("wrap") for _ in range(4)])) == [0] * 4
    assert (status()["spent"], status()["turns"]) == (2.4, 240)
    assert budgeter_here("usage").stdout.startswith("Total: $2.40 across 4 session(s)")


def test_another_processs_spend_cuts_a_turn_off(editor, home):
    home.conf.write_text("STRICT=true")
    wrap = editor("wrap").begin()
    turn = wrap.start_turn("working; hang")
    wrap.read()
    store_spend(home, "other", 10)
    assert wrap.result(turn)["stopReason"] == "cancelled"
    assert "Turn cut off." in wrap.shown()


def test_a_session_that_opens_at_the_limit_is_warned_and_an_escaped_slash_is_no_way_round(
    editor, home
):
    store_spend(home, "other", 11)
    wrap = editor("wrap").begin()
    assert HARD in wrap.read()["params"]["update"]["content"]["text"]
    wrap.process.stdin.write(b'{"id":"x","method":"session\\/prompt","params":{"sessionId":"s"}}\n')
    wrap.process.stdin.flush()
    assert wrap.result("x")["stopReason"] == "refusal"


def test_selectors_see_the_agents_name_folder_and_model(editor, home):
    home.conf.write_text("[x]\nAGENT=named\nDIR=/work\nMODEL=big\nHARD=1")
    wrap = editor("wrap", options=["--name", "named"]).begin()
    assert wrap.ask("spend 2") == "end_turn"
    wrap.call("session/set_model", sessionId=wrap.session, modelId="big")
    assert [wrap.ask("spend 1"), wrap.ask("spend 1")] == ["end_turn", "refusal"]


def test_exact_tokens_replace_the_estimate_and_are_marked_as_one(editor, home):
    home.conf.write_text(PRICES)
    wrap = editor("wrap").begin()
    wrap.ask("context 3000; tokens 1000 200")
    wrap.quit()
    assert (status()["spent"], status()["estimated"]) == (1.2, 1.2)
    assert "Included: ~$1.20 that is estimated" in budgeter_here("usage").stdout


def test_calls_before_a_crash_are_charged(editor, home):
    home.conf.write_text(PRICES)
    wrap = editor("wrap", options=["--name", "claude"]).begin()
    wrap.ask("call 1001 1100 1.1")
    wrap.start_turn("call 2001 2100 1.1; crash")
    assert wrap.process.wait(30) == 1
    assert (status()["spent"], status()["estimated"]) == (2.2, 1.1)


@pytest.mark.parametrize(("first", "spent"), [("wrap", 5.5), ("meter", 0.4)])
def test_a_loaded_session_is_charged_only_for_what_is_new(editor, home, tmp_path, first, spent):
    home.conf.write_text(PRICES)
    keep = ["--keep", str(tmp_path)]
    before = editor(first, options=keep).begin()
    before.ask("spend 4")
    before.quit()
    after = editor("wrap", options=keep).begin(load=before.session)
    after.ask("spend 1.25; tokens 100 50")
    after.ask("spend 0.25")
    after.quit()
    assert status()["spent"] == spent
    assert ("earlier spend" in after.shown()) == (first == "meter")


@pytest.mark.parametrize(
    ("limit", "script", "reason"),
    [("1", "drip 0.4 99", "cancelled"), ("1", "spend 2", "end_turn"), ("0", "spend 1", "refusal")],
)
def test_max_cost_ends_the_run(editor, limit, script, reason):
    wrap = editor("wrap", "--max-cost", limit, options=["--name", "opencode"]).begin()
    assert wrap.ask(script) == reason
    assert wrap.process.wait(30) == 77


def test_max_cost_is_this_runs_own(editor, home):
    store_spend(home, "other", 4)
    wrap = editor("wrap", "--max-cost", "1", options=["--name", "opencode"]).begin()
    assert (wrap.ask("spend 1"), wrap.quit()) == ("end_turn", 0)


def test_max_cost_ends_an_agent_that_ignores_cancel_and_sigterm(editor):
    update = {"sessionId": "s", "update": {"sessionUpdate": "usage_update", "cost": {"amount": 2}}}
    said = json.dumps({"method": "session/update", "params": update})
    opened = json.dumps({"id": 1, "result": {"sessionId": "s"}})
    script = f"trap '' TERM; read a; echo '{opened}'; read b; echo '{said}'; sleep 99"
    wrap = editor("wrap", "--max-cost", "1", agent=["sh", "-c", script])
    wrap.session = wrap.call("session/new", cwd="/")["sessionId"]
    assert (wrap.ask("go"), wrap.process.wait(30)) == ("cancelled", 77)
    assert status()["spent"] == 2


def test_the_meter_adds_a_running_cost_and_charges_nothing(editor, home):
    home.conf.write_text(f"HARD=0\n{PRICES}")
    first = editor("meter", options=["--name", "codex"]).begin()
    first.ask("context 3000; tokens 1000 200")
    first.quit()
    second = editor("meter", options=["--name", "codex"]).begin(load=first.session)
    second.ask("context 3000; tokens 100 0")
    assert (first.costs(), second.costs()) == ([0, 1.2], [1.2, 1.3])
    assert not home.state.exists()


def test_the_meter_leaves_an_agents_own_cost_alone(editor):
    meter = editor("meter").begin()
    meter.ask("call 1001 1100 2; tokens 1000 100")
    assert meter.costs() == [2]


def test_a_cost_that_follows_a_close_is_counted_once(editor):
    wrap = puppet(editor)
    turn = wrap.start_turn("go")
    wrap.use(cost={"amount": 5})
    wrap.answer(wrap.send("session/close", {"sessionId": "s"}))
    wrap.use(cost={"amount": 5.5})
    wrap.answer(turn, stopReason="cancelled")
    wrap.use(cost={"amount": 5.75})
    wrap.quit()
    assert status()["spent"] == 5.75


def test_a_queued_prompt_is_a_turn_of_its_own(editor, home):
    home.conf.write_text("STRICT=true\nHARD=2\n[ask]\nPER=turn\nHARD=1")
    wrap = puppet(editor)
    turns = [wrap.start_turn("go") for _ in range(4)]
    for turn, total in zip(turns, (0.6, 1.2, 2.1), strict=False):
        wrap.use(cost={"amount": total})
        wrap.answer(turn, stopReason="end_turn")
    while "Turn cut off" not in wrap.shown():
        wrap.read()
    assert '"ask"' not in wrap.shown()


def test_a_lone_update_between_turns_is_no_turn_but_a_pair_is(editor, home):
    home.conf.write_text(PRICES)
    wrap = puppet(editor)
    wrap.use(used=9000)
    while not wrap.updates:
        wrap.read()
    wrap.answer(wrap.start_turn("go"), stopReason="end_turn")
    wrap.use(used=1001)
    wrap.use(used=1100)
    wrap.quit()
    assert (status()["spent"], status()["turns"]) == (1.1, 2)


def test_an_estimate_that_proves_too_high_does_not_end_the_run_later(editor, home):
    home.conf.write_text(PRICES)
    wrap = puppet(editor, "--max-cost", "0.5")
    turn = wrap.start_turn("go")
    wrap.use(used=1001)
    wrap.use(cost={"amount": 0.05})
    wrap.answer(turn, stopReason="end_turn")
    wrap.start_turn("outlasts the grace")
    with pytest.raises(subprocess.TimeoutExpired):
        wrap.process.wait(GRACE_SECONDS + 0.5)
    assert wrap.quit() == 0


def test_a_cost_of_zero_for_a_model_without_a_price_is_named(editor):
    wrap = puppet(editor)
    turn = wrap.start_turn("go")
    wrap.use(used=5000, cost={"amount": 0})
    wrap.answer(turn, stopReason="end_turn")
    assert "[price:claude-x]" in wrap.shown()


def test_an_agent_that_reports_nothing_is_named(editor):
    wrap = editor("wrap", stderr=subprocess.PIPE).begin()
    wrap.ask("hello")
    assert b"pretend showed neither a cost nor token counts" in wrap.process.communicate()[1]


async def test_sigkill_right_after_a_result_or_in_a_turn_loses_nothing(editor, home):
    home.conf.write_text(PRICES)
    wrap = editor("wrap").begin()
    wrap.ask("spend 2")
    wrap.start_turn("context 2000; hang")
    wrap.read()
    wrap.process.kill()
    await until(lambda: not read_runs(home))
    assert status()["spent"] == 3


async def test_a_session_that_moves_between_two_live_wraps(editor, tmp_path):
    keep = ["--keep", str(tmp_path)]
    first = editor("wrap", options=keep).begin()
    first.ask("spend 1")
    await until(lambda: status()["spent"] == 1)
    second = editor("wrap", options=keep).begin(load=first.session)
    second.ask("spend 2")
    second.quit()
    first.begin(load=first.session).ask("spend 1")
    first.quit()
    assert status()["spent"] == 4


def test_a_counter_set_back_a_little_is_charged_by_its_tokens(editor, home):
    home.conf.write_text(PRICES)
    before = editor("wrap").begin()
    before.ask("spend 1")
    before.quit()
    after = editor("wrap").begin(load=before.session)
    after.ask("spend 0.8; tokens 700 50")
    after.ask("spend 0.1")
    after.quit()
    assert status()["spent"] == 1.85


def test_an_alias_is_estimated_as_the_model_that_its_agent_last_used(editor, home):
    home.conf.write_text(PRICES)
    store_spend(home, "earlier", 1, labels=SpendLabels("gemini", "claude-x"))
    wrap = editor(
        "wrap", "--max-cost", "2", options=["--name", "gemini", "--model", "auto"]
    ).begin()
    assert wrap.ask("context 3000; hang") == "cancelled"


def test_the_meter_and_wrap_agree_where_a_result_names_another_model(editor, home):
    home.conf.write_text(f"{PRICES}[price:small]\nINPUT=3\nOUTPUT=3")
    for proxy in ("wrap", "meter"):
        for model in ("small", "unheard-of"):
            client = puppet(editor, proxy=proxy, name="gemini")
            quota = {"model_usage": [{"model": model, "token_count": {"input_tokens": 1}}]}
            turn = client.start_turn("go")
            client.answer(turn, usage={"inputTokens": 10_000}, _meta={"quota": quota})
            client.quit()
            assert client.costs() == ([0.03] if (proxy, model) == ("meter", "small") else [])
    assert status()["spent"] == 0.03


def test_a_pause_lifts_the_budgets_and_not_max_cost(editor, home):
    home.conf.write_text("HARD=0")
    budgeter_here("pause", "1h")
    wrap = editor("wrap", "--max-cost", "1", options=["--name", "opencode"]).begin()
    assert [wrap.ask("spend 0.5"), wrap.ask("drip 0.4 99")] == ["end_turn", "cancelled"]
    assert wrap.process.wait(30) == 77


def test_a_pause_admits_prompts_while_the_settings_have_an_error(editor, home):
    home.conf.write_text("HARD=ten")
    wrap = editor("wrap", options=["--name", "opencode"]).begin()
    assert wrap.ask("spend 1") == "refusal"
    budgeter_here("pause", "1h")
    assert (wrap.ask("spend 1"), wrap.quit()) == ("end_turn", 0)
    home.conf.write_text("")
    assert status()["spent"] == 1
