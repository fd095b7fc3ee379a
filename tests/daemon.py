"""A daemon in a scratch home: the real one if HYDRA_ACP_BIN is set, else the stand-in."""

import asyncio
import json
import os
import shlex
import socket
import sys
import time

from hydra_budgeter.demo.client import Client
from hydra_budgeter.home import NAME
from hydra_budgeter.hydra.endpoint import Endpoint, RestError
from hydra_budgeter.report.status import gather
from hydra_budgeter.report.status_forms import as_json
from tests.support import AGENT, BUDGETER, budgeter, until

REAL = shlex.split(os.environ.get("HYDRA_ACP_BIN", ""))
ENTRY = f"/v1/transformers/{NAME}"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Daemon:
    def __init__(self, home):
        self.home, self.clients, self.process = home, [], None

    async def start(self, conf=None, env=None, is_old=False, **config):
        home, port = self.home, free_port()
        if conf is not None:
            home.conf.write_text(conf)
        (home.path / "kept").mkdir(exist_ok=True)
        agents = {
            "forgetful": [],
            "mindful": ["--keep", str(home.path / "kept"), "--model", "gpt-5"],
            "euro": ["--currency", "EUR"],
            "codex": ["--model", "gpt-5[low]"],
            "opencode": [],
            "unpriced": ["--model", "home-made-1"],
        }
        config = {
            "daemon": {"port": port, "agentSyncIntervalMinutes": 0},
            # Pinned and empty, so that the real daemon stays off the network.
            "registry": {"url": f"http://127.0.0.1:{port}/none", "pinned": True},
            "agents": {
                n: {"command": AGENT[0], "args": AGENT[1:] + more} for n, more in agents.items()
            },
            "defaultAgent": "forgetful",
            "disableWorkspaceSnapshots": True,
            "transformers": {NAME: {"command": BUDGETER, "env": env or {}}},
            "defaultTransformers": [NAME],
        } | config
        home.hydra_config.write_text(json.dumps(config))
        registry = {"fetchedAt": time.time() * 1000, "data": {"version": "1", "agents": []}}
        (home.path / "registry.json").write_text(json.dumps(registry))
        command = [sys.executable, "-m", "hydra_budgeter.demo.host", *["--old"] * is_old]
        if REAL and not is_old:
            command = [*REAL, "daemon", "start", "--foreground"]
        variables = {"AGENT_PROMPTS": str(home.path / "prompts"), "NO_UPDATE_NOTIFIER": "1"}
        with open(home.path / "daemon.out", "ab") as out:
            self.process = await asyncio.create_subprocess_exec(
                *command,
                env=os.environ | variables | {"HYDRA_ACP_HOME": str(home.path)},
                cwd=home.path,
                stdout=out,
                stderr=out,
            )
        self.endpoint = await until(lambda: Endpoint.of_running_daemon(home), 60)
        found = json.loads((home.path / "daemon.pid").read_text())
        self.ws_url = found.get("wsUrl", f"ws://127.0.0.1:{port}/acp")
        if NAME in config["transformers"]:
            await self.guarded()
        return await self.client()

    async def stop(self):
        for client in self.clients:
            await client.socket.close()
        if self.process and self.process.returncode is None:
            self.process.terminate()
            await self.process.wait()

    async def client(self, name="editor"):
        self.clients.append(await Person.open(self.ws_url, self.endpoint.token, name))
        self.clients[-1].info = {"name": name, "version": "1"}
        self.clients[-1].cwd = str(self.home.path)
        return self.clients[-1]

    async def rest(self, path, method="GET", body=None):
        body = {} if body is None and method == "POST" else body
        return await asyncio.to_thread(self.endpoint.request, path, method, body, 20)

    async def cli(self, *arguments, **options):
        return (await asyncio.to_thread(budgeter, *arguments, **options)).stdout

    def status(self):
        return as_json(gather(self.home, asks_team=False))

    def budget(self, name="total"):
        return next(each for each in self.status()["budgets"] if each["name"] == name)

    async def expect(self, name="total", **figures):
        def seen():
            budget = self.budget(name)
            return {key: budget[key] for key in figures}

        try:
            await until(lambda: seen() == figures, 10)
        except TimeoutError:
            raise AssertionError(f"{seen()} != {figures}\n{self.log()}") from None

    async def in_state_file(self, cost):
        """The state file is written a moment after the ledger, which is what `expect` reads."""
        state = self.home.state

        def costs():
            return [item["cost"] for item in json.loads(state.read_text())["sessions"].values()]

        await until(lambda: state.exists() and costs() == [cost])

    async def guarded(self):
        await until(lambda: self.status()["running"], 60)

    async def stop_guard(self):
        try:
            await self.rest(f"{ENTRY}/stop", "POST")
        except RestError as error:
            assert error.status == 409, "which means that it had stopped already"
        await until(lambda: not self.status()["running"])

    async def start_guard(self):
        await self.rest(f"{ENTRY}/start", "POST")
        await self.guarded()

    async def guard_pid(self):
        return (await self.rest(ENTRY))["pid"]

    async def has(self, session, **fields):
        async def check():
            return fields.items() <= (await self.rest(f"/v1/sessions/{session}")).items()

        await until(check)

    async def recorded(self, session, total):
        """Wait until hydra's own files hold this lifetime cost."""

        def check():
            meta = json.loads((self.home.sessions / session / "meta.json").read_text())
            usage = meta.get("currentUsage", {})
            return usage.get("costAmount", 0) + usage.get("cumulativeCost", 0) == total

        await until(check)

    async def put_to_sleep_and_wake(self, session):
        await self.rest(f"/v1/sessions/{session}/kill", "POST")
        await self.has(session, status="cold")
        client = await self.client()
        await client.attach(session)
        return client

    async def run_script(self, text):
        """As `hydra cat` does: one prompt, and a detach."""
        client = await self.client("hydra-acp-cat")
        session = await client.begin()
        await client.prompt(session, text, ancillary=True)
        await client.peer.call("session/detach", {"sessionId": session})
        return session, client

    def prompts(self):
        path = self.home.path / "prompts"
        return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []

    def log(self):
        path = self.home.path / "transformers" / NAME / "current.log"
        return path.read_text() if path.exists() else ""


class Person(Client):
    choose = None
    """Picks one of a dialog's options."""

    async def _handle(self, peer, method, params):
        if method == "session/request_permission" and self.choose:
            chosen = self.choose(params["options"])["optionId"]
            return {"outcome": {"outcome": "selected", "optionId": chosen}}
        return await super()._handle(peer, method, params)

    async def begin(self, cwd=None, **options):
        return await self.new_session(str(cwd or self.cwd), **options)

    async def ask(self, session, text):
        async with asyncio.timeout(30):
            return (await self.prompt(session, text))["stopReason"]

    async def attach(self, session):
        params = {"sessionId": session, "historyPolicy": "none", "clientInfo": self.info}
        await self.peer.call("session/attach", params)

    async def sees(self, session, text):
        await until(lambda: text in self.shown(session))
