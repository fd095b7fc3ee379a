"""A stand-in session: an agent process, its clients and its chain of transformers."""

import asyncio
from asyncio.subprocess import PIPE
from contextlib import suppress

from hydra_budgeter.demo.peer import UNKNOWN_METHOD, Json, Peer, RpcError
from hydra_budgeter.demo.record import Record


class Session:
    """One session of the stand-in: its agent, its clients and its chain of transformers."""

    def __init__(self, record: Record, prefix: str) -> None:
        self.record, self.id, self._prefix = record, record.meta["sessionId"], prefix
        self.chain: dict[str, Peer] = {}
        self.clients: list[Peer] = []
        self.flags: set[tuple[str, str]] = set()
        """Each is a transformer's name and its reason."""
        self.is_live = False
        self._queue = asyncio.Lock()
        self._has_had_a_turn = self._is_in_own_turn = False
        self._unclaimed: list[Json] = []

    async def start(self, command: list[str], environment: dict[str, str]) -> None:
        self._process = process = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, env=environment, limit=2**28
        )

        async def send(text: str) -> None:
            assert process.stdin
            process.stdin.write(text.encode() + b"\n")

        self._agent = Peer(send, self._from_agent)
        self._listening = asyncio.create_task(self._listen())
        await self._agent.call("initialize", {"protocolVersion": 1})
        meta = self.record.meta
        params = {"cwd": meta["cwd"], "mcpServers": []}
        if upstream := meta.get("upstreamSessionId"):
            self.record.wake()
            await self._agent.call("session/load", params | {"sessionId": upstream})
        else:
            opened = await self._agent.call("session/new", params)
            model = opened["models"]["currentModelId"]
            self.record.save(upstreamSessionId=opened["sessionId"], currentModel=model)
        self.is_live = True
        self._has_had_a_turn = self._is_in_own_turn = False

    async def close(self) -> None:
        if self.is_live:
            with suppress(ProcessLookupError):
                self._process.kill()
            await self._listening

    def describe(self) -> Json:
        meta = self.record.meta
        is_script = meta.get("originatingClient", {}).get("name") == "hydra-acp-cat"
        return {key: meta[key] for key in meta if key != "createdAt"} | {
            **({"interactive": False} if is_script and "interactive" not in meta else {}),
            "currentUsage": self.record.lifetime(),
            "status": "warm" if self.is_live else "cold",
            "busy": self.is_live and (self._queue.locked() or self._is_in_own_turn),
            "awaitingInput": bool(self.flags),
            "attachedClients": len(self.clients),
        }

    async def attach(self, client: Peer) -> None:
        if client not in self.clients:
            self.clients.append(client)
        unclaimed, self._unclaimed = self._unclaimed, []
        for update in unclaimed:
            await client.notify("session/update", {"sessionId": self.id, "update": update})

    async def detach(self, client: Peer, is_explicit: bool) -> None:
        if client in self.clients:
            self.clients.remove(client)
            await self.broadcast({"sessionUpdate": "client_disconnected"})
        if is_explicit and not self.clients and not self.record.meta.get("interactive"):
            async with self._queue:
                await self.close()

    async def announce(self, event: str, transformers: list[Peer], **fields: object) -> None:
        for peer in transformers:
            if f"lifecycle:{event}" in peer.intercepts:
                params = {"event": event, "sessionId": self.id, **fields}
                await peer.notify(f"{self._prefix}transformer/session_event", params)

    async def broadcast(self, update: Json) -> None:
        for client in list(self.clients):
            await client.notify("session/update", {"sessionId": self.id, "update": update})

    async def prompt(self, params: Json, sender: Peer, transformers: list[Peer]) -> object:
        async with self._queue:
            await self.broadcast(
                {"sessionUpdate": "prompt_received", "sentBy": {"name": sender.name}}
            )
            if not params.get("_meta", {}).get("hydra-acp", {}).get("ancillary"):
                self.record.save(interactive=True)
            await self._end_own_turn()
            result = {"stopReason": "error"}
            try:
                result = await self._slash(params, transformers) or await self._gated(params)
                return result
            finally:
                self._has_had_a_turn = True
                self.record.add_turn_cost()
                await self.broadcast({"sessionUpdate": "turn_complete", **result})

    async def steer(self, params: Json) -> object:
        envelope = {**self._upstream(), "prompt": params["prompt"]}
        stopped = await self._ask_chain("request", "_session/steering", envelope)
        return stopped or await self._agent.call("_session/steering", envelope)

    async def cancel(self) -> None:
        await self._end_own_turn()
        await self._ask_chain("request", "session/cancel", self._upstream())
        await self._agent.notify("session/cancel", self._upstream())

    async def take_in(self, update: Json, sender: str = "") -> None:
        """From the agent, or from a transformer on the `chain` route."""
        sent = self.record.as_sent(update)
        envelope = {**self._upstream(), "update": sent}
        await self._ask_chain("response", "session/update", envelope, sender)
        kind = update.get("sessionUpdate")
        if kind == "usage_update":
            self.record.take(update)
        elif kind == "current_model_update":
            self.record.save(currentModel=update["currentModel"])
        else:
            # Content outside a turn is taken for a turn that the agent started.
            if self._has_had_a_turn and not (self._queue.locked() or self._is_in_own_turn):
                self._is_in_own_turn = True
                await self.broadcast({"sessionUpdate": "turn_started"})
            self.record.add(sent)
            if not self.clients and not self._has_had_a_turn:
                self._unclaimed.append(sent)
        await self.broadcast(sent)

    def _upstream(self) -> Json:
        return {"sessionId": self.record.meta["upstreamSessionId"]}

    async def _end_own_turn(self) -> None:
        if self._is_in_own_turn:
            self._is_in_own_turn = False
            await self.broadcast({"sessionUpdate": "turn_ended"})

    async def _gated(self, params: Json) -> Json:
        envelope = {**self._upstream(), "prompt": params["prompt"]}
        stopped = await self._ask_chain("request", "session/prompt", envelope)
        return stopped or dict(await self._agent.call("session/prompt", envelope))

    async def _ask_chain(self, phase: str, method: str, envelope: Json, sender: str = "") -> Json:
        for name, peer in list(self.chain.items()):
            if name != sender and f"{phase}:{method}" in peer.intercepts:
                params = {
                    "phase": phase,
                    "method": method,
                    "sessionId": self.id,
                    "envelope": envelope,
                }
                # An error or a closed socket lets the message through.
                with suppress(RpcError):
                    answer = await peer.call(f"{self._prefix}transformer/message", params)
                    if answer["action"] == "stop":
                        return dict(answer["payload"])
        return {}

    async def _slash(self, params: Json, transformers: list[Peer]) -> Json:
        words = str(params["prompt"][0]["text"]).split(" ", 3)
        slash, name, verb, arguments = [*words, "", "", ""][:4]
        for peer in transformers:
            if (slash, f"hydra-acp-{name}") == ("/hydra", peer.transformer) and verb in peer.verbs:
                asked = {"sessionId": self.id, "verb": verb, "args": arguments}
                text = (await peer.call("hydra-acp/commands/invoke", asked))["text"]
                content = {"type": "text", "text": f"\n{text}\n"}
                await self.broadcast({"sessionUpdate": "agent_message_chunk", "content": content})
                return {"stopReason": "end_turn"}
        return {}

    async def _from_agent(self, _: Peer, method: str, params: Json) -> object:
        if method == "session/update":
            await self.take_in(params["update"])
            return None
        return await self.ask_clients(method, params)

    async def ask_clients(self, method: str, params: Json) -> object:
        """The first answer counts."""
        asked = [client.call(method, params | {"sessionId": self.id}) for client in self.clients]
        for answer in asyncio.as_completed(asked):
            try:
                return await answer
            except RpcError as error:
                if error.code != UNKNOWN_METHOD:
                    raise
        return {"outcome": {"outcome": "cancelled"}}

    async def _listen(self) -> None:
        assert self._process.stdout
        await self._agent.listen(self._process.stdout)
        await self._process.wait()
        self.is_live = False
        clients, self.clients = self.clients, []
        await self.announce("session.closed", list(self.chain.values()), payload={})
        for client in clients:
            await client.notify("hydra-acp/session/closed", {"sessionId": self.id})
