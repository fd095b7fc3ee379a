"""`budgeter demo`: the real guard process, against the stand-in host, in a scratch home."""

import asyncio
import json
import os
import sys
import tempfile
import textwrap
from asyncio.subprocess import PIPE, STDOUT
from collections.abc import Callable
from pathlib import Path

from hydra_budgeter.demo import agent
from hydra_budgeter.demo.client import Client
from hydra_budgeter.demo.host import Host

NAME = "hydra-acp-budgeter"
BUDGETER = [sys.executable, "-m", "hydra_budgeter"]
PATIENCE_SECONDS = 20
CALLS, GROWTH_TOKENS, OUTPUT_TOKENS = 40, 16_000, 7000
SUBAGENT_CALLS, SUBAGENT_TOKENS = 50, 60_000
PRICE = "[price:pretend-*]\nINPUT=5\nOUTPUT=25\nCACHE_WRITE=6.25\nCACHE_READ=1\n"


async def _until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(PATIENCE_SECONDS):
        while not condition():
            await asyncio.sleep(0.01)


class Stage:
    """The demo's one session, with what it does printed as a user would see it."""

    def __init__(self, client: Client, session: str, environment: dict[str, str]) -> None:
        self._client, self._session, self._environment = client, session, environment

    async def prompt(self, request: str, script: str, expected: str = "") -> None:
        """The agent acts out `script`; the reader sees what a user would have typed."""
        print(f"\n  you    > {request}")
        self._client.updates.clear()
        result = await self._client.prompt(self._session, script)
        await _until(lambda: expected in self._client.shown(self._session))
        for line in filter(None, self._client.shown(self._session).splitlines()):
            speaker = "agent" if line in script else "guard"
            lead = f"  {speaker:6} | "
            print(textwrap.fill(line, 80, initial_indent=lead, subsequent_indent=f"{'|':>10} "))
        print(f"         (turn ended: {result['stopReason']})", flush=True)

    async def run(self, *arguments: str, expected: str = "") -> None:
        async with asyncio.timeout(PATIENCE_SECONDS):
            # A charge reaches the disk a moment after its turn.
            while True:
                process = await asyncio.create_subprocess_exec(
                    *BUDGETER, *arguments, stdout=PIPE, stderr=STDOUT, env=self._environment
                )
                if expected in (output := (await process.communicate())[0].decode()):
                    break
        print(f"\n  $ budgeter {' '.join(arguments)}\n{textwrap.indent(output, '  ')}", end="")


def _cost_of_call(number: int) -> float:
    """At PRICE."""
    return (GROWTH_TOKENS * (6.25 + number) + OUTPUT_TOKENS * 25) / 1e6


def _long_turn() -> str:
    steps = [f"Starting on {CALLS} model calls.", "model pretend-1"]
    for number in range(CALLS):
        context = GROWTH_TOKENS * (number + 1)
        steps.append(f"call {context + 1} {context + OUTPUT_TOKENS} {_cost_of_call(number)}")
    return "; ".join(steps)


async def _play(stage: Stage, codex: Stage, conf: Path) -> None:
    print("\n1. Spend is counted, and each limit warns once.")
    await stage.prompt("Fix the login test.", "Fixed, for $3.; spend 3")
    await stage.prompt("Now tidy the module.", "Tidied, for $3.; spend 3", "soft")
    await stage.prompt("And port it to Rust.", "Ported, for $5.; spend 5", "hard limit")
    await stage.run("status", "--line", expected="11.00")
    print("\n2. At the hard limit, the agent never sees a prompt.")
    await stage.prompt("One more thing.", "Done.; spend 1")
    print("\n3. A reset admits the very next one.")
    await stage.run("reset")
    await stage.prompt("One more thing.", "Done, for $0.25.; spend 0.25")
    print("\n4. Real agents report a cost only when a turn is over. With STRICT=true and HARD=2,")
    print("   the guard prices each model call as it happens, and stops inside the turn.")
    conf.write_text(f"SOFT=none\nHARD=2\nSTRICT=true\n{PRICE}")
    await stage.prompt("Rewrite everything.", _long_turn(), "cut off")
    await stage.run("status", "--line", expected="$2.")
    print(f"  Left alone, that turn would have cost ${sum(map(_cost_of_call, range(CALLS))):.2f}.")
    print("\n5. Subagents show only in an agent's own log, and Codex's outlive a cancel.")
    print("   The guard follows the log, sees that the calls go on, and ends the agent.")
    await codex.run("reset")
    script = f"Handing this to a subagent.; runaway {SUBAGENT_TOKENS} {SUBAGENT_CALLS}; hang"
    await codex.prompt("Audit every file.", script, "session is closed")
    await codex.run("status", "--line", expected="hard")
    whole_cost = SUBAGENT_CALLS * SUBAGENT_TOKENS * 5 / 1e6
    print(f"  Left alone, that subagent would have cost ${whole_cost:.2f}.")


async def tour() -> None:
    print("A pretend agent, a stand-in for hydra, and the real guard, in a scratch folder.")
    print("Nothing is really spent. The limits are SOFT=5 and HARD=10.", flush=True)
    with tempfile.TemporaryDirectory(prefix="budgeter-demo-") as scratch:
        home = Path(scratch)
        environment = {
            name: value for name, value in os.environ.items() if not name.startswith("HYDRA_ACP_")
        } | {"HYDRA_ACP_HOME": scratch, "PYTHONIOENCODING": "utf-8"}
        pretend = ["-IS", agent.__file__]
        like_codex = {"args": [*pretend, "--model", "pretend-1"], "env": {"CODEX_HOME": scratch}}
        config = {
            "agents": {
                "pretend": {"command": sys.executable, "args": pretend},
                "pretend-codex": {"command": sys.executable, **like_codex},
            },
            "defaultAgent": "pretend",
            "transformers": {NAME: {"command": BUDGETER}},
            "defaultTransformers": [NAME],
        }
        (home / "config.json").write_text(json.dumps(config))
        try:
            async with Host(home, environment) as host:
                await _until(lambda: NAME in host.transformers and host.transformers[NAME].verbs)
                client = await Client.open(host.ws_url, host.token)
                stage = Stage(client, await client.new_session(scratch), environment)
                session = await client.new_session(scratch, agentId="pretend-codex")
                await _play(stage, Stage(client, session, environment), home / "budgeter.conf")
        except TimeoutError:
            log = (home / "transformers" / NAME / "current.log").read_text().splitlines()
            raise OSError(f"The demo's guard did not answer. {' '.join(log[-1:])}") from None
    print("\nTo guard your own sessions, run `budgeter setup`.")
