"""The guard against a socket that the test speaks on, for what no daemon sends on purpose."""

import asyncio
import json

import pytest
from websockets.asyncio.server import serve

from hydra_budgeter.hydra.endpoint import Endpoint
from hydra_budgeter.hydra.transformer import Transformer
from hydra_budgeter.report.status import gather
from tests.support import store_spend, until


class Line:
    def __init__(self):
        self.sockets, self.frames, self.listed = [], [], []

    def rest(self, socket, request):
        if request.path.startswith("/v1/sessions?"):
            return socket.respond(200, json.dumps({"sessions": self.listed}))
        return socket.respond(404, "") if request.path.startswith("/v1/") else None

    async def serve(self, socket):
        self.sockets.append(socket)
        async for frame in socket:
            self.frames.append(message := json.loads(frame))
            if "method" in message and "id" in message:
                await socket.send(json.dumps({"id": message["id"], "result": {}}))

    async def ask(self, request_id, method, params):
        params = params if isinstance(params, str) else json.dumps(params)
        await self.sockets[-1].send(
            f'{{"id":"{request_id}","method":"{method}","params":{params}}}'
        )
        return await until(
            lambda: next((f for f in self.frames if f.get("id") == request_id), None)
        )

    async def gate(self, request_id, envelope="{}"):
        params = (
            f'{{"phase":"request","method":"session/prompt","sessionId":"s","envelope":{envelope}}}'
        )
        answer = await self.ask(request_id, "hydra-acp/transformer/message", params)
        return answer["result"]["action"]


@pytest.fixture
async def line(home):
    line = Line()
    async with serve(
        line.serve, "127.0.0.1", 0, subprotocols=["acp.v1"], process_request=line.rest
    ) as server:
        address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        transformer = Transformer(home, Endpoint(f"http://{address}", f"ws://{address}", "token"))
        line.guard = transformer.guard
        await line.guard.start()
        work = asyncio.create_task(transformer.stay_connected())
        await until(lambda: gather(home).is_connected)
        yield line
        work.cancel()
        await asyncio.wait([work])
        await line.guard.stop(5)


async def test_without_attach_it_declares_what_the_npm_package_does(line):
    assert line.frames[1]["params"]["intercepts"] == [
        "request:session/prompt",
        "response:session/update",
        "lifecycle:session.opened",
        "lifecycle:session.closed",
    ]


async def test_every_request_gets_an_answer(line, home):
    for junk in ("", "nonsense", "[1]", "null", '{"id":[],"result":1}', b"\xff\xfe"):
        await line.sockets[0].send(junk)
    assert (await line.ask("a", "who/knows", {}))["error"]["code"] == -32601
    for number, params in enumerate(["null", "[]", '{"sessionId":4,"envelope":7}']):
        answer = await line.ask(f"b{number}", "transformer/message", params)
        assert answer["result"] == {"action": "continue"}
    assert "no command" in (await line.ask("c", "hydra-acp/commands/invoke", {}))["result"]["text"]
    store_spend(home, "other", 11)
    assert await line.gate("d", envelope="[" * 10**5 + "]" * 10**5) == "stop"


@pytest.mark.parametrize(("spent", "action"), [(1, "continue"), (11, "stop")])
async def test_after_an_internal_error_the_last_verdict_stands(line, home, spent, action):
    store_spend(home, "other", spent)
    assert await line.gate("first") == action
    line.guard._sessions.handle = lambda *_: 1 / 0
    assert await line.gate("second") == action


async def test_a_dropped_connection_is_retried(line, home):
    store_spend(home, "other", 11)
    await line.sockets[0].close()
    await until(lambda: len(line.sockets) == 2 and gather(home).is_connected)
    assert await line.gate("again") == "stop"


async def test_the_gate_sees_a_reset_without_the_watcher(line, home):
    line.guard._services.watcher.stop()
    store_spend(home, "other", 11)
    assert await line.gate("over") == "stop"
    home.state.unlink()
    assert await line.gate("reset") == "continue"


async def test_another_machines_session_is_left_alone(line):
    busy = {"status": "warm", "busy": True, "currentUsage": {"costAmount": 5}}
    line.listed = [{"sessionId": "far", "remote": "box", **busy}, {"sessionId": "near", **busy}]

    def named():
        return {frame["params"].get("sessionId") for frame in line.frames if "method" in frame}

    await until(lambda: "near" in named())
    assert "far" not in named()
