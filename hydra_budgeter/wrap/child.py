"""The agent's process, and all that it starts."""

import os
import subprocess
from collections.abc import Mapping
from contextlib import suppress

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.wrap.supervisor import step_behind_supervisor


class StartError(UserError):
    """An agent that can't be started. The exit codes are a shell's."""

    def __init__(self, command: str, error: OSError) -> None:
        super().__init__(f"Can't start {clipped(command, 200)}: {error.strerror}.")
        self.code = 127 if isinstance(error, FileNotFoundError) else 126


class Child:
    """Runs the agent in a process group of its own, which ends however the proxy ends."""

    def __init__(self, command: list[str], own_variables: Mapping[str, str] | None = None) -> None:
        self.environment = {**os.environ, **(own_variables or {})}
        self.command, self.supervisor_pipe = command, step_behind_supervisor()
        (its_stdin, self.stdin), (self.stdout, its_stdout) = os.pipe(), os.pipe()
        try:
            self.process = subprocess.Popen(
                command,
                stdin=its_stdin,
                stdout=its_stdout,
                env=self.environment,
                start_new_session=True,
            )
        except OSError as error:
            raise StartError(command[0], error) from None
        os.close(its_stdin)
        os.close(its_stdout)
        # If the proxy itself gets SIGKILL, this shell sees its pipe close.
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", f"read _; kill -s KILL -- -{self.process.pid}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.process.pid, number)

    def clear_away(self) -> None:
        self._watchdog.communicate()
