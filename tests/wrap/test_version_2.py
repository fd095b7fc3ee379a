"""In version 2 of the protocol, a prompt's result only acknowledges it."""

import json
import sys

import pytest

from tests.support import status
from tests.wrap.puppet import PRICES, puppet


@pytest.fixture
def wrap(editor, home):
    home.conf.write_text(f"STRICT=true\nRESERVE=1\nHARD=5\n{PRICES}")
    wrap = puppet(editor, name="two", version=2)

    def state(name, session="s", **fields):
        update = {"sessionUpdate": "state_update", "state": name, **fields}
        wrap.say({"method": "session/update", "params": {"sessionId": session, "update": update}})
        while wrap.read().get("params", {}).get("update") != update:
            pass

    wrap.state = state
    return wrap


def figures(wrap):
    wrap.quit()
    return status()["spent"], status()["turns"]


def test_a_turn_lasts_until_the_session_is_idle_and_its_usage_counts_once(wrap):
    wrap.answer(wrap.start_turn("go"), messageId="m")
    wrap.state("idle")
    wrap.state("running")
    wrap.use(used=1000)
    wrap.state("idle", "s:subagent:kid", stopReason="end_turn")
    wrap.state("requires_action")
    for _ in range(2):
        wrap.state("idle", stopReason="end_turn", usage={"inputTokens": 1000, "outputTokens": 500})
    assert figures(wrap) == (1.5, 1)


def test_a_turn_is_cut_off_and_the_next_prompt_ends_as_a_turn_does(wrap):
    wrap.answer(wrap.start_turn("go"), messageId="m")
    wrap.state("running")
    wrap.use(used=6000)
    wrap.state("idle", stopReason="cancelled")
    assert "Turn cut off" in wrap.shown()
    assert all("messageId" in update for update in wrap.updates if "content" in update)
    acknowledged = wrap.result(wrap.start_turn("more"))
    echo, running, idle = (wrap.read()["params"]["update"] for _ in range(3))
    assert (echo["sessionUpdate"], echo["messageId"]) == ("user_message", acknowledged["messageId"])
    assert (running["state"], idle["state"], idle["stopReason"]) == ("running", "idle", "refusal")


def test_a_turn_that_the_agent_starts_is_counted_and_a_goal_is_one_turn(wrap):
    wrap.answer(wrap.send("_session/goal", {"sessionId": "s", "action": "set"}))
    for _ in range(2):
        wrap.state("running")
        wrap.state("idle", stopReason="end_turn", usage={"inputTokens": 1000})
    assert figures(wrap) == (2, 2)


def test_a_prompt_that_the_agent_rejects_leaves_no_turn_open(wrap):
    number = wrap.start_turn("go")
    wrap.say({"id": number, "error": {"code": -32602, "message": "no"}})
    wrap.result(number)
    wrap.state("running")
    wrap.state("idle", stopReason="end_turn", usage={"inputTokens": 1000})
    assert figures(wrap) == (1, 2)


@pytest.mark.parametrize(
    ("method", "params", "is_refused"),
    [
        ("_session/goal", {"action": "set", "objective": "x"}, True),
        ("_codex/session/goal_control", {"action": "resume"}, True),
        ("_session/goal", {"action": "pause"}, False),
        ("_vendor/queue", {"prompt": [{"type": "text", "text": "x"}]}, True),
    ],
)
def test_whatever_starts_a_turn_passes_the_gate(editor, home, method, params, is_refused):
    home.conf.write_text("HARD=0")
    wrap = editor("wrap").begin()
    result = wrap.call(method, sessionId=wrap.session, **params)
    assert (result.get("outcome") == "failed") is is_refused


@pytest.mark.parametrize(("asked", "passed"), [(1, 1), (2, 2), (3, 2)])
def test_a_newer_version_is_held_down(editor, asked, passed):
    wrap = editor("wrap", agent=[sys.executable, "-c", "print(input(), flush=True)"])
    wrap.send("initialize", {"protocolVersion": asked, "info": {"name": "editor"}})
    echoed = json.loads(wrap.process.stdout.readline())["params"]
    assert echoed == {"protocolVersion": passed, "info": {"name": "editor"}}
