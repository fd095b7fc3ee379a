"""A stand-in for the hydra daemon, on loopback, configured by its home's config.json.

`python -m hydra_budgeter.demo.host [--old]` runs it for $HYDRA_ACP_HOME. `--old` leaves out
what early daemons lacked: the method prefix, attach, slash commands, REST and session folders.
"""

import asyncio
import json
import os
import secrets
import shutil
import signal
import sys
import time
from pathlib import Path
from typing import Self

from websockets.asyncio.server import ServerConnection, serve
from websockets.typing import Subprotocol

from hydra_budgeter.demo.peer import UNKNOWN_METHOD, UNKNOWN_SESSION, Json, Peer, RpcError
from hydra_budgeter.demo.record import Record
from hydra_budgeter.demo.rest import serve_rest
from hydra_budgeter.demo.session import Session
from hydra_budgeter.demo.supervisor import Supervised

_LIST_CACHE_SECONDS = 0.5
_TRANSFORMER_METHODS = ("transformer/", "message/", "commands/", "attention/", "session/")


class Host:
    """The stand-in daemon: its sessions, its transformers and the socket that they share."""

    def __init__(self, home: Path, environment: dict[str, str], is_old: bool = False) -> None:
        self.home, self.token = home, secrets.token_hex(16)
        self.transformers: dict[str, Peer] = {}
        self._environment = environment | {"HYDRA_ACP_HOME": str(home)}
        self._is_old, self._prefix = is_old, "" if is_old else "hydra-acp/"
        self._config = json.loads((home / "config.json").read_text())
        self._supervised: dict[str, Supervised] = {}
        self._sessions: dict[str, Session] = {}
        self._listed: tuple[float, list[Json]] = (0, [])

    async def __aenter__(self) -> Self:
        self._rest = serve_rest(self._route)
        self._server = await serve(
            self._connected, "127.0.0.1", 0, subprotocols=[Subprotocol("acp.v1")], max_size=None
        )
        self.ws_url = f"ws://127.0.0.1:{next(iter(self._server.sockets)).getsockname()[1]}/acp"
        for name, entry in self._config.get("transformers", {}).items():
            self._supervise(name, entry)
        (self.home / "auth-token").write_text(self.token)
        found = {"pid": os.getpid(), "port": self._rest.server_port, "wsUrl": self.ws_url}
        (self.home / "daemon.pid").write_text(json.dumps(found))
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.gather(*(each.stop() for each in self._supervised.values()))
        await asyncio.gather(*(session.close() for session in self._sessions.values()))
        self._server.close()
        await self._server.wait_closed()
        await asyncio.to_thread(self._rest.shutdown)
        self._rest.server_close()
        (self.home / "daemon.pid").unlink(missing_ok=True)

    def _supervise(self, name: str, entry: Json) -> None:
        urls = {
            "HYDRA_ACP_DAEMON_URL": f"http://127.0.0.1:{self._rest.server_port}",
            "HYDRA_ACP_WS_URL": self.ws_url,
        }
        self._supervised[name] = Supervised(name, entry, self.home, self._environment | urls)
        self._supervised[name].start()

    def _holder_of(self, token: str) -> str:
        """The transformer that a token belongs to; empty for the user's."""
        names = {each.token: name for name, each in self._supervised.items()} | {self.token: ""}
        if token not in names:
            raise PermissionError
        return names[token]

    async def _connected(self, socket: ServerConnection) -> None:
        assert socket.request
        token = socket.request.headers["Sec-WebSocket-Protocol"].rpartition("hydra-acp-token.")[2]
        peer = Peer(socket.send, self._handle)
        try:
            peer.transformer = self._holder_of(token)
        except PermissionError:
            return
        await peer.listen(socket)
        if self.transformers.get(peer.transformer) is peer:
            del self.transformers[peer.transformer]
        for session in list(self._sessions.values()):
            await session.detach(peer, is_explicit=False)

    async def _create(self, params: Json, client: str) -> Session:
        options = params.get("_meta", {}).get("hydra-acp", {})
        session_id = f"hydra_session_{secrets.token_hex(8)}"
        meta = {
            "sessionId": session_id,
            "agentId": options.get("agentId") or self._config["defaultAgent"],
            "cwd": params["cwd"],
            "originatingClient": {"name": client},
        }
        folder = None if self._is_old else self.home / "sessions" / session_id
        session = Session(Record(folder, meta), self._prefix)
        await self._bring_up(session, options.get("transformers") if client else [], payload={})
        return session

    async def _bring_up(self, session: Session, chain: list[str] | None, **fields: object) -> None:
        agent = self._config["agents"][session.record.meta["agentId"]]
        environment = self._environment | agent.get("env", {}) | {"HYDRA_ACP_SESSION": session.id}
        await session.start([agent["command"], *agent.get("args", [])], environment)
        self._sessions[session.id] = session
        names = self._config.get("defaultTransformers", []) if chain is None else chain
        session.chain = {name: peer for name, peer in self.transformers.items() if name in names}
        await session.announce("session.opened", list(session.chain.values()), **fields)

    async def _welcome(self, session: Session, client: Peer, is_starting: bool) -> Json:
        await session.attach(client)
        if is_starting and not self._is_old:
            await session.announce("session.starting", list(self.transformers.values()))
        return {"sessionId": session.id, "_meta": {"hydra-acp": session.describe()}}

    def _session(self, params: Json, must_be_live: bool = True) -> Session:
        session = self._sessions.get(params["sessionId"])
        if session is None or (must_be_live and not session.is_live):
            raise RpcError(UNKNOWN_SESSION, "no such session")
        return session

    async def _handle(self, peer: Peer, method: str, params: Json) -> object:
        own = method.removeprefix(self._prefix)
        if (
            peer.transformer
            and method.startswith(self._prefix)
            and own.startswith(_TRANSFORMER_METHODS)
        ):
            return await self._handle_transformer(peer, own, params)
        match method:
            case "initialize":
                peer.name = params["clientInfo"]["name"]
                offers: Json = {} if self._is_old else {"attach": {}}
                return {"protocolVersion": 1, "agentCapabilities": {"sessionCapabilities": offers}}
            case "session/new":
                return await self._welcome(await self._create(params, peer.name), peer, True)
            case "session/attach" if not (self._is_old and peer.transformer):
                session = self._session(params, must_be_live=False)
                if is_asleep := not session.is_live:
                    await self._bring_up(session, None)
                return await self._welcome(session, peer, is_asleep)
            case "session/prompt":
                return await self._session(params).prompt(
                    params, peer, list(self.transformers.values())
                )
            case "_session/steering":
                return await self._session(params).steer(params)
            case "session/detach":
                await self._session(params).detach(peer, is_explicit=True)
            case "session/cancel":
                await self._session(params).cancel()
            case "session/close":
                await self._session(params).close()
            case _:
                raise RpcError(UNKNOWN_METHOD, "Method not found")
        return {}

    async def _handle_transformer(self, peer: Peer, method: str, params: Json) -> object:
        match method:
            case "transformer/initialize":
                peer.intercepts, self.transformers[peer.transformer] = params["intercepts"], peer
                for session in list(self._sessions.values()):
                    if session.is_live and peer.transformer in session.chain:
                        session.chain[peer.transformer] = peer
                        await session.announce("session.opened", [peer])
            case "message/emit" if params["route"] == "chain":
                await self._session(params).take_in(params["envelope"]["update"], peer.transformer)
            case _ if self._is_old:
                raise RpcError(UNKNOWN_METHOD, "Method not found")
            case "message/emit":
                await self._session(params).broadcast(params["envelope"])
            case "transformer/attach":
                self._session(params).chain[peer.transformer] = peer
                await self._session(params).announce("session.opened", [peer])
            case "session/request_permission":
                return await self._session(params).ask_clients(method, params)
            case "attention/set":
                self._session(params, False).flags.add((peer.transformer, params["reason"]))
            case "attention/clear":
                self._session(params, False).flags.discard((peer.transformer, params["reason"]))
            case "commands/register":
                peer.verbs = [command["verb"] for command in params["commands"]]
        return {"ok": True}

    async def _route(self, method: str, path: list[str], token: str, body: Json) -> object:
        if self._holder_of(token) and self._is_old:
            raise LookupError
        match method, *path:
            case "GET", "sessions":
                if time.monotonic() > self._listed[0] + _LIST_CACHE_SECONDS:
                    live = [each.describe() for each in self._sessions.values() if each.is_live]
                    self._listed = time.monotonic(), live
                return {"sessions": self._listed[1]}
            case "POST", "sessions":
                return {"sessionId": (await self._create(body, "")).id}
            case "GET", "sessions", "attention":
                flags = (
                    (each.id, *flag) for each in self._sessions.values() for flag in each.flags
                )
                names = "sessionId", "source", "reason"
                return {"flags": [dict(zip(names, flag, strict=True)) for flag in flags]}
            case "GET", "sessions", session_id:
                return self._sessions[session_id].describe()
            case "POST", "sessions", session_id, "kill":
                await self._sessions[session_id].close()
            case "DELETE", "sessions", session_id:
                await self._sessions.pop(session_id).close()
                shutil.rmtree(self.home / "sessions" / session_id, ignore_errors=True)
            case "POST", "transformers":
                self._supervise(body["name"], body)
            case "GET", "transformers", name:
                return self._supervised[name].describe()
            case "DELETE", "transformers", name:
                await self._supervised.pop(name).stop()
            case "POST", "transformers", name, "stop":
                await self._supervised[name].stop()
            case "POST", "transformers", name, "start":
                self._supervised[name].start()
            case _:
                raise LookupError
        return {}


async def _run_until_stopped() -> None:
    stopped = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopped.set)
    async with Host(Path(os.environ["HYDRA_ACP_HOME"]), dict(os.environ), "--old" in sys.argv):
        await stopped.wait()


if __name__ == "__main__":
    asyncio.run(_run_until_stopped())
