"""WAIT, ASK, QUOTA and `--check` under `wrap`."""

import json
import signal

import pytest

from hydra_budgeter.home import now_ms
from tests.agents.logs import append, codex_path, codex_row, codex_start
from tests.support import budgeter_here, status, store_spend, until
from tests.wrap.puppet import puppet

AN_HOUR = "SOFT=none\nHARD=1\nWINDOW=1h\nWAIT=2h\n"


def read_until(wrap, text):
    while text not in wrap.shown():
        wrap.read()


def waiting(editor, home, text="patient"):
    home.conf.write_text(AN_HOUR)
    wrap = editor("wrap").begin()
    wrap.ask("spend 1")
    turn = wrap.start_turn(text)
    read_until(wrap, "This prompt is waiting")
    return wrap, turn


def dialog(wrap):
    while (message := wrap.read()).get("method") != "session/request_permission":
        pass
    return message


def choose(wrap, request, number):
    outcome = {"outcome": "selected", "optionId": request["params"]["options"][number]["optionId"]}
    wrap.write({"jsonrpc": "2.0", "id": request["id"], "result": {"outcome": outcome}})


def test_a_prompt_is_sent_when_the_window_has_room(editor, home):
    home.conf.write_text("HARD=1\nWINDOW=2s\nWAIT=1m")
    wrap = editor("wrap").begin()
    assert [wrap.ask("spend 1"), wrap.ask("at last")] == ["end_turn", "end_turn"]
    assert wrap.shown().endswith("at last")


def test_other_requests_pass_a_waiting_prompt_which_is_then_sent_whole(editor, home):
    wrap, turn = waiting(editor, home, f"{'x' * 2_000_000}; the end")
    assert "sessionId" in wrap.call("session/new", cwd="/work", mcpServers=[])
    budgeter_here("grant", "1")
    assert wrap.result(turn)["stopReason"] == "end_turn" and wrap.shown().endswith("the end")


@pytest.mark.parametrize("how", ["session/cancel", "$/cancel_request"])
def test_a_waiting_prompt_can_be_cancelled(editor, home, how):
    wrap, turn = waiting(editor, home)
    params = {"sessionId": wrap.session} if how == "session/cancel" else {"requestId": turn}
    wrap.write({"jsonrpc": "2.0", "method": how, "params": params})
    assert wrap.result(turn) == {"stopReason": "cancelled"}
    wrap.quit()
    assert status()["turns"] == 1


@pytest.mark.parametrize("how", ["signal", "end of input"])
def test_a_wrap_that_ends_refuses_what_waits(editor, home, how):
    wrap, turn = waiting(editor, home)
    if how == "signal":
        wrap.process.send_signal(signal.SIGTERM)
    else:
        wrap.process.stdin.close()
    assert wrap.result(turn)["stopReason"] == "refusal" and "patient" not in wrap.shown()


def test_a_dialog_is_the_proxys_own_and_a_yes_is_a_grant(editor, home):
    home.conf.write_text("HARD=10\nASK=5")
    wrap = editor("wrap").begin()
    wrap.ask("spend 11")
    for number, reason in (0, "refusal"), (-1, "refusal"), (1, "end_turn"):
        turn = wrap.start_turn("permission")
        choose(wrap, dialog(wrap), number)
        if reason == "end_turn":
            choose(wrap, dialog(wrap), 0)
        assert wrap.result(turn)["stopReason"] == reason
    assert wrap.shown().count("optionId") == 1 and '"optionId": "yes"' in wrap.shown()
    assert wrap.quit() == 0 and status()["hard"] == 16


def test_a_dialog_is_withdrawn_when_room_comes_from_elsewhere(editor, home):
    home.conf.write_text("HARD=10\nASK=5")
    wrap = editor("wrap").begin()
    wrap.ask("spend 11")
    turn, request = wrap.start_turn("go"), dialog(wrap)
    budgeter_here("grant", "2")
    assert wrap.read()["params"] == {"requestId": request["id"]}
    assert wrap.result(turn)["stopReason"] == "end_turn"
    choose(wrap, request, 1)
    assert wrap.quit() == 0 and status()["hard"] == 12


def test_in_version_2_a_dialog_has_a_title_and_a_cancelled_prompt_ends_as_a_turn(editor, home):
    home.conf.write_text("HARD=1\nASK=5")
    store_spend(home, "other", 1)
    wrap = puppet(editor, version=2)
    turn = wrap.start_turn("go")
    assert "hard limit" in dialog(wrap)["params"]["title"]
    wrap.write({"method": "session/cancel", "params": {"sessionId": "s"}})
    assert "messageId" in wrap.result(turn)
    while wrap.updates[-1].get("state") != "idle":
        wrap.read()
    assert wrap.updates[-1]["stopReason"] == "cancelled"


@pytest.mark.parametrize(
    ("prompts", "code"),
    [(["spend 1"], 0), (["spend 1", "refused"], 77), (["spend 2; hang"], 77)],
)
def test_check_tells_a_script_that_its_work_was_stopped(editor, home, prompts, code):
    home.conf.write_text("HARD=1\nSTRICT=true\nASK=5")
    wrap = editor("wrap", "--check").begin()
    for text in prompts:
        wrap.ask(text)
    assert wrap.quit() == code


def test_someone_who_uses_only_wrap_is_not_called_unguarded(editor, home):
    budgeter_here("status", "--check", code=3)
    wrap = editor("wrap").begin()
    wrap.ask("spend 1")
    wrap.quit()
    assert budgeter_here("status", "--line", "--check").stdout == "$1.00/$10.00\n"
    assert "unguarded" not in budgeter_here("status").stdout
    assert "You are protected" in budgeter_here("doctor").stdout
    (home.path / "auth-token").touch()
    assert "unguarded" in budgeter_here("status", "--check", code=3).stdout


@pytest.mark.parametrize("top", ["", "UNMETERED=codex"])
async def test_codexs_quota_is_read_from_its_log_whether_or_not_it_is_priced(editor, home, top):
    home.conf.write_text(f"STRICT=true\nHARD=none\n{top}\n[plan]\nQUOTA=week\nHARD=80%")
    other = editor("wrap").begin()
    other.ask("spend 1")
    other.quit()
    wrap = editor("wrap", options=["--name", "codex"]).begin()
    turn = wrap.start_turn("running; hang")
    read_until(wrap, "running")
    ends = {"resets_at": now_ms() // 1000 + 600}
    limits = {
        "primary": {"used_percent": 99.0, "window_minutes": 300, **ends},
        "secondary": {"used_percent": 81.0, "window_minutes": 10080, **ends},
    }
    row = codex_row("event_msg", type="token_count", info=None, rate_limits=limits)
    append(codex_path(wrap.session), *codex_start(wrap.session), row)
    assert wrap.result(turn)["stopReason"] == "cancelled" and wrap.ask("more") == "refusal"
    assert "used 81% of the weekly quota" in wrap.shown()
    await until(lambda: status("plan")["spent"] == 81)
    assert "pretend: reports no quota, so it is not bound" in budgeter_here("status").stdout
    assert json.loads(budgeter_here("status", "--json").stdout)["budgets"][1]["unbound"] == [
        "pretend"
    ]
    assert "a share, such as 10%" in budgeter_here("grant", "5", code=1).stderr
    assert "is 85% until" in budgeter_here("grant", "5%").stdout
    assert wrap.ask("more") == "end_turn"


async def test_in_version_2_prompts_that_waited_together_can_end_together(editor, home):
    home.conf.write_text(f"{AN_HOUR}STRICT=true\nRESERVE=5")
    wrap = puppet(editor, version=2, name="other")
    wrap.use(used=1, size=9, cost={"amount": 1, "currency": "USD"})
    await until(lambda: status()["spent"] == 1)
    turns = [wrap.start_turn(text) for text in ("one", "two")]
    await until(lambda: "(2 waiting)" in budgeter_here("status", "--line").stdout)
    budgeter_here("grant", "3")
    await until(lambda: status()["turns"] == 2)
    for turn in turns:
        wrap.answer(turn)
    for state in {"state": "running"}, {"state": "idle", "stopReason": "end_turn"}:
        wrap.use(sessionUpdate="state_update", **state)
    await until(lambda: status()["held"] == 0)
