"""Runs one transformer for the stand-in host, and restarts it when it dies."""

import asyncio
import secrets
from contextlib import suppress
from pathlib import Path

from hydra_budgeter.demo.peer import Json

_DO_NOT_RESTART = 78
_RESTART_SECONDS = 1.0


class Supervised:
    """A transformer's process, started again whenever it ends."""

    def __init__(self, name: str, entry: Json, home: Path, environment: dict[str, str]) -> None:
        self.name, self.token = name, secrets.token_hex(16)
        self._command = [*(entry.get("command") or [name]), *entry.get("args", [])]
        self._log = home / "transformers" / name / "current.log"
        self._environment = environment | entry.get("env", {})
        self._environment |= {"HYDRA_ACP_TOKEN": self.token, "HYDRA_ACP_TRANSFORMER_NAME": name}
        self._process: asyncio.subprocess.Process | None = None
        self._keeping: asyncio.Task[None] | None = None

    def describe(self) -> Json:
        if self._process and self._process.returncode is None:
            return {"name": self.name, "status": "running", "pid": self._process.pid}
        return {"name": self.name, "status": "stopped"}

    def start(self) -> None:
        if self._keeping is None:
            self._keeping = asyncio.create_task(self._keep_running())

    async def stop(self) -> None:
        if keeping := self._keeping:
            self._keeping = None
            keeping.cancel()
        if self._process:
            with suppress(ProcessLookupError):
                self._process.terminate()
            await self._process.wait()

    async def _keep_running(self) -> None:
        self._log.parent.mkdir(parents=True, exist_ok=True)
        while True:
            with open(self._log, "ab") as log:
                self._process = await asyncio.create_subprocess_exec(
                    *self._command,
                    env=self._environment,
                    stdin=asyncio.subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                )
            if await self._process.wait() == _DO_NOT_RESTART:
                return
            await asyncio.sleep(_RESTART_SECONDS)
