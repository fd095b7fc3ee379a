"""Ending a turn through a stand-in for Codex's server."""

import json
import os
import tempfile
import threading
from pathlib import Path

import pytest
from websockets.sync.server import unix_serve

from hydra_budgeter.agents.codex.control import end_turn
from hydra_budgeter.agents.common.hooks import HookContext
from tests.hooks.agent import PRICES


class Server:
    """`turns` has each thread's session, and its running turn if it has one."""

    def __init__(self):
        self.turns, self.interrupted = {}, []

    def serve(self, connection):
        for request in map(json.loads, connection):
            connection.send(json.dumps({"method": "configWarning", "params": {}}))
            answer = self.answer(request["method"], **request["params"])
            connection.send(json.dumps({"id": request["id"]} | answer))

    def answer(self, method, threadId="", turnId="", **_):
        session, turn = self.turns.get(threadId, ("", ""))
        if method == "turn/interrupt" and turnId != turn:
            return {"error": {"code": -32600, "message": "expected another turn"}}
        self.interrupted += [threadId] * (method == "turn/interrupt")
        status = {"type": "active" if turn else "idle"}
        results = {
            "thread/loaded/list": {"data": list(self.turns)},
            "thread/read": {"thread": {"id": threadId, "sessionId": session, "status": status}},
            "thread/turns/list": {"data": [{"id": turn}]},
        }
        return {"result": results.get(method, {})}


@pytest.fixture
def server():
    found, link = Server(), Path.home() / ".codex/app-server-control/app-server-control.sock"
    link.parent.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as short, unix_serve(found.serve, f"{short}/s") as listener:
        link.symlink_to(f"{short}/s")
        threading.Thread(target=listener.serve_forever, daemon=True).start()
        yield found


def hook(**fields):
    return HookContext({"session_id": "root", "cwd": "/"} | fields, os.environ, [])


def test_the_session_goes_first_the_hooks_own_thread_last_and_no_other_session(server):
    server.turns = {
        "a": ("root", "ta"),
        "b": ("root", "tb"),
        "done": ("root", ""),
        "other": ("other", "to"),
        "root": ("root", "tr"),
    }
    assert end_turn(hook(agent_id="a", turn_id="ta"))
    assert server.interrupted == ["root", "b", "a"]


@pytest.mark.parametrize("turns", [{}, {"root": ("root", "")}, {"root": ("root", "another")}])
def test_a_turn_that_another_process_runs_is_not_ended(server, turns):
    server.turns = turns
    assert not end_turn(hook(turn_id="t"))
    assert server.interrupted == []


def test_a_home_without_a_server_ends_nothing():
    assert not end_turn(hook(turn_id="t"))


def test_a_request_at_a_limit_ends_the_turn_and_the_interruption_says_why(server, agent, home):
    home.conf.write_text(f"STRICT=true\nHARD=5\n{PRICES}")
    codex = agent("codex", "app-server")
    server.turns = {codex.session: (codex.session, "t")}
    codex.prompt()
    codex.call(3)
    assert codex.fire("PreModelRequest", turn_id="t", kind="sampling") == {}
    codex.call(3)
    codex.fire("PreModelRequest", turn_id="t", kind="sampling")
    assert server.interrupted == [codex.session]
    said = codex.fire("Interrupt")["systemMessage"]
    assert said.startswith("budgeter: Turn cut off. Budget: spent $6.00")
    assert "spent $6.00" in codex.fire("PreCompact", trigger="manual")["stopReason"]
