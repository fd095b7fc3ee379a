"""What all the forms of an agent's file of hooks have in common."""

import os
import shlex
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.hooks import Hooks, InstalledHook, Moment
from hydra_budgeter.agents.common.settings_layers import MAX_BYTES
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home
from hydra_budgeter.hooks import signs
from hydra_budgeter.setup.edits import EditedFile

TIMEOUT_SECONDS = 30
"""This is longer than a hook waits for its guard, so the hook can report that failure itself."""
HOLD_SECONDS = 7 * 24 * 3600
"""The timeout of a hook that keeps a prompt or a tool waiting. The agent goes on after it."""
_CLOSING_SECONDS = 3
"""The timeout at an interruption and at a session's end, where the user is waiting."""
_NOT_RUN = signs.signed(
    "This session is unguarded, as its hook did not run. If the budgeter is uninstalled, "
    "remove this hook."
)
_BYTE_ORDER_MARK = "\ufeff"


class SettingsFile(ABC):
    """An agent's file of hooks, as it was when read. Raises UserError if it can't be used."""

    def __init__(self, agent: Agent, path: Path) -> None:
        self.agent, self.path = agent, path
        self.hooks: list[InstalledHook] = []
        data = self._read()
        self.text, has_bom = data.removeprefix(_BYTE_ORDER_MARK), data.startswith(_BYTE_ORDER_MARK)
        self.has_bad_bom = has_bom and not agent.hooks.takes_byte_order_mark
        """True if a byte-order mark keeps the agent from reading the file. Writing removes it."""
        self._bom = _BYTE_ORDER_MARK if has_bom and not self.has_bad_bom else ""

    @abstractmethod
    def with_hooks(self, command: list[str]) -> str: ...

    @abstractmethod
    def without_own(self) -> str:
        """Its text without any of `own_parts`."""

    @property
    def own_parts(self) -> list[str]:
        """Names what it has of the budgeter's."""
        return ["the hooks"] if self.hooks else []

    @property
    def command(self) -> list[str]:
        """What its hooks run. Empty if it has none."""
        return next((self._hook_command(hook.body) for hook in self.hooks), [])

    @property
    def missing_events(self) -> list[str]:
        present = {hook.event for hook in self.hooks}
        return [event for event in self.agent.hooks.moments if event not in present]

    @property
    def is_outdated(self) -> bool:
        """True for a plugin that another version of the budgeter has written."""
        return False

    def switch_that_is_off(self, folder: Path, environment: Mapping[str, str]) -> str:
        """Names the setting that turns the hooks off in this folder. Empty if none does."""
        return next(iter(self.agent.hooks.switches(self.path, folder, environment)), "")

    def write(self, home: Home, text: str) -> Path | None:
        """Gives the backup of what was there, if it has made one."""
        return EditedFile(home, self.path).write(self._encoded(text))

    def take_back(self, home: Home) -> list[Path]:
        """Removes all that setup has added. Gives the backups that stay."""
        return EditedFile(home, self.path).take_back(
            self._users_part_of, lambda path: type(self)(self.agent, path).is_customised
        )

    @property
    def is_customised(self) -> bool:
        """Whether the budgeter's part has something that its user has written."""
        return False

    def _users_part_of(self, path: Path) -> bytes:
        file = type(self)(self.agent, path)
        return file._encoded(file.without_own()) if file.own_parts else path.read_bytes()

    def _encoded(self, text: str) -> bytes:
        return (self._bom + text).encode(errors="surrogateescape")

    def _hook_command(self, body: object) -> list[str]:
        return own_command_in(body, "hook", self.agent.name)

    def _read(self) -> str:
        if not os.path.exists(self.path):
            return ""
        try:
            if not self.path.is_file() or self.path.stat().st_size > MAX_BYTES:
                raise self._unusable(f"is not a file of up to {MAX_BYTES // 2**20} MB")
            data = self.path.read_bytes()
        except OSError as error:
            raise UserError(f"Can't read {self.path}: {error.strerror}.") from None
        if b"\0" in data:
            raise self._unusable(f"is not in UTF-8, so {self.agent.title} can't read it either")
        return data.decode(errors="surrogateescape")

    def _unusable(self, fault: str) -> UserError:
        return UserError(f"{self.path} {fault}. Fix it; it is untouched.")


def own_command_in(body: object, *arguments: str) -> list[str]:
    """Splits a `command` that runs the budgeter with these arguments, wherever it is installed.

    It is empty for another command, and for a line that does more.
    """
    try:
        words = shlex.split(text_at(body, "command"))
    except ValueError:
        return []
    words = words[:-3] if words[-3:-1] == ["||", "echo"] else words
    words = words[:-2] if words[-2:-1] == ["--timeout"] else words
    match words[:-2] if words[-2:-1] == ["--home"] else words:
        case [_, "-m", program, *given] | [program, *given]:
            return words if program.endswith("budgeter") and given == [*arguments] else []
    return []


def shell_line(command: list[str], hooks: Hooks, moment: Moment) -> str:
    """Any exit code but 0 and 1 blocks the prompt in one agent or another, so it ends with 0."""
    # An agent may quote the whole line when it refuses a compaction, where this text would mislead.
    told = "" if moment is Moment.COMPACTION else _NOT_RUN
    fallback = shlex.join(["echo", signs.as_output(hooks, told)])
    if hooks.may_wait(moment):
        command = [*command, "--timeout", str(timeout_of(hooks, moment) // hooks.timeout_units)]
    return f"{shlex.join(command)} || {fallback}"


def timeout_of(hooks: Hooks, moment: Moment) -> int:
    """Gives a hook's timeout, in the agent's own units."""
    is_leaving = moment in (Moment.CLOSING, Moment.INTERRUPTION)
    seconds = _CLOSING_SECONDS if is_leaving else TIMEOUT_SECONDS
    seconds = HOLD_SECONDS if hooks.may_hold(moment) or hooks.may_wait(moment) else seconds
    return min(seconds, hooks.longest_timeout_seconds) * hooks.timeout_units
