"""An ACP client for hydra or its stand-in, as an editor would be."""

import asyncio
from typing import Any, Self

from websockets.asyncio.client import ClientConnection, connect
from websockets.typing import Subprotocol

from hydra_budgeter.demo.peer import Json, Peer


class Client:
    """One connection, which keeps every update that it is sent."""

    def __init__(self, socket: ClientConnection) -> None:
        self.socket = socket
        self.peer = Peer(socket.send, self._handle)
        self.updates: list[tuple[str, Json]] = []
        self._listening = asyncio.create_task(self.peer.listen(socket))

    @classmethod
    async def open(cls, url: str, token: str, name: str = "editor") -> Self:
        protocols = [Subprotocol("acp.v1"), Subprotocol(f"hydra-acp-token.{token}")]
        client = cls(await connect(url, subprotocols=protocols, max_size=None, proxy=None))
        info = {"name": name, "version": "1"}
        await client.peer.call("initialize", {"protocolVersion": 1, "clientInfo": info})
        return client

    async def new_session(self, cwd: str, **options: object) -> str:
        params = {"cwd": cwd, "mcpServers": [], "_meta": {"hydra-acp": options}}
        return str((await self.peer.call("session/new", params))["sessionId"])

    async def prompt(self, session: str, text: str, **options: object) -> Any:
        params = {"sessionId": session, "prompt": [{"type": "text", "text": text}]}
        return await self.peer.call("session/prompt", params | {"_meta": {"hydra-acp": options}})

    def shown(self, session: str, kind: str = "agent_message_chunk") -> str:
        return "".join(
            update["content"].get("text", "")
            for session_id, update in self.updates
            if session_id == session and update["sessionUpdate"] == kind
        )

    async def _handle(self, _: Peer, method: str, params: Json) -> object:
        if method == "session/update":
            self.updates.append((params["sessionId"], params["update"]))
        if method == "session/request_permission":
            return {"outcome": {"outcome": "selected", "optionId": "yes"}}
        return None
