"""The budgeter's hooks in an agent's own settings, or in a plugin for the agent."""

import json
import os
import re
import shlex
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra_budgeter.acp.shapes import list_at, text_at
from hydra_budgeter.agents.common.agent import HOOK_NAME, Agent, InstalledHook, LogLocation, Moment
from hydra_budgeter.agents.common.settings_layers import MAX_BYTES
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home
from hydra_budgeter.hooks import signs
from hydra_budgeter.setup import jsonc
from hydra_budgeter.store import files

TIMEOUT_SECONDS = 30
"""This is longer than a hook waits for its guard, so the hook can report that failure itself."""
HOLD_SECONDS = 7 * 24 * 3600
"""The timeout of a hook that pauses a tool call. When it runs out, the agent goes on."""
_CLOSING_SECONDS = 3
"""The timeout at an interruption and at a session's end, where the user is waiting."""
_NOT_RUN = signs.signed(
    "This session is unguarded, as its hook did not run. If the budgeter is uninstalled, "
    "remove this hook."
)
_BYTE_ORDER_MARK = "\ufeff"
_PLUGIN_HEADER = "// hydra-budgeter's plugin."
_PLUGIN_COMMAND = re.compile(r"^const COMMAND = (\[.*\]);$", re.MULTILINE)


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
    def without_hooks(self) -> str: ...

    @property
    @abstractmethod
    def command(self) -> list[str]:
        """What its hooks run. Empty if it has none."""

    @property
    def missing_events(self) -> list[str]:
        return []

    def switch_that_is_off(self, folder: Path, environment: Mapping[str, str]) -> str:
        """Names the setting that turns the hooks off in this folder. Empty if none does."""
        return next(iter(self.agent.hooks.switches(self.path, folder, environment)), "")

    def write(self, text: str) -> Path | None:
        """Gives the backup of what was there."""
        return files.rewrite(self.path, (self._bom + text).encode(errors="surrogateescape"))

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


class JsonSettings(SettingsFile):
    """Hooks are changed in place and added last, as an agent may keep approvals by position."""

    def __init__(self, agent: Agent, path: Path) -> None:
        super().__init__(agent, path)
        try:
            self.value = jsonc.Document(self.text).value
        except (ValueError, RecursionError) as error:
            raise self._unusable(f"is not valid JSON ({error})") from None
        if jsonc.has_comments(self.text) and not agent.hooks.takes_comments:
            raise self._unusable(f"has a comment, so {agent.title} passes over the whole file")
        hooks = self.value.get("hooks", {}) if isinstance(self.value, dict) else None
        events = agent.hooks.moments
        is_well_formed = isinstance(hooks, dict) and all(
            isinstance(hooks.get(event, []), list) for event in events
        )
        if not is_well_formed:
            raise self._unusable("must be an object, whose `hooks` is an object of lists")
        self.hooks = list(self._own_hooks())

    @property
    def missing_events(self) -> list[str]:
        present = {hook.event for hook in self.hooks}
        return [event for event in self.agent.hooks.moments if event not in present]

    @property
    def command(self) -> list[str]:
        return next((_words_of(hook.body, self.agent) for hook in self.hooks), [])

    def with_hooks(self, command: list[str]) -> str:
        document = jsonc.Document(self.text)
        wanted = {event: self._body(event, command) for event in self.agent.hooks.moments}
        firsts = {hook.event: hook for hook in reversed(self.hooks)}
        for hook in reversed(self.hooks):
            if hook.event not in wanted or hook != firsts[hook.event]:
                self._remove(document, hook)
            elif hook.body != wanted[hook.event]:
                document.replace(hook.path, wanted[hook.event])
        if "hooks" not in document.value:
            document.add((), {}, "hooks")
        for event in (event for event in wanted if event not in firsts):
            group = {"hooks": [wanted[event]]}
            if event in document.value["hooks"]:
                document.add(("hooks", event), group)
            else:
                document.add(("hooks",), [group], event)
        return document.text

    def without_hooks(self) -> str:
        document = jsonc.Document(self.text)
        for hook in reversed(self.hooks):
            self._remove(document, hook)
        return document.text if self.hooks else self.text

    def _body(self, event: str, command: list[str]) -> dict[str, Any]:
        hooks, moment = self.agent.hooks, self.agent.hooks.moments[event]
        # Any exit code but 0 and 1 blocks the prompt in one agent or another.
        fallback = shlex.join(["echo", json.dumps({"systemMessage": _NOT_RUN})])
        body = {"type": "command", "command": f"{shlex.join(command)} || {fallback}"}
        if hooks.shows_names:
            body["name"] = HOOK_NAME
        if moment is Moment.CALL_AHEAD and not hooks.can_stop:
            return body | {"timeout": HOLD_SECONDS, "statusMessage": signs.HOLDING}
        is_leaving = moment in (Moment.CLOSING, Moment.INTERRUPTION)
        seconds = _CLOSING_SECONDS if is_leaving else TIMEOUT_SECONDS
        return body | {"timeout": seconds * hooks.timeout_units}

    def _own_hooks(self) -> Iterator[InstalledHook]:
        for event, groups in self.value.get("hooks", {}).items():
            for at, group in enumerate(list_at(groups)):
                for number, body in enumerate(list_at(group, "hooks")):
                    if isinstance(body, dict) and _words_of(body, self.agent):
                        yield InstalledHook(event, at, number, body)

    @staticmethod
    def _remove(document: jsonc.Document, hook: InstalledHook) -> None:
        """Removes a hook, with the group, the event and the `hooks` object that this empties."""
        hooks = document.value["hooks"]
        groups = hooks[hook.event]
        path = hook.path
        for length, fellows in (3, groups[hook.group]["hooks"]), (2, groups), (1, hooks):
            if len(fellows) > 1 or document.has_comments(hook.path[:length]):
                break
            path = hook.path[:length]
        document.remove(path)


class Plugin(SettingsFile):
    """The whole file is the budgeter's, so it has no backup."""

    def __init__(self, agent: Agent, path: Path, template: Path) -> None:
        super().__init__(agent, path)
        self._template = template
        if self.text and not self.text.startswith(_PLUGIN_HEADER):
            raise UserError(f"{path} is not the budgeter's plugin. Move it; it is untouched.")

    @property
    def command(self) -> list[str]:
        found = _PLUGIN_COMMAND.search(self.text)
        try:
            return [str(word) for word in json.loads(found[1])] if found else []
        except ValueError:
            return []

    def with_hooks(self, command: list[str]) -> str:
        template = self._template.read_text()
        return _PLUGIN_COMMAND.sub(lambda _: f"const COMMAND = {json.dumps(command)};", template)

    def without_hooks(self) -> str:
        return ""

    def write(self, text: str) -> None:
        try:
            if text:
                files.make_folder(self.path.parent)
                files.replace(self.path.resolve(), text.encode(), durable=True, mode=0o644)
            else:
                self.path.unlink()
        except OSError as error:
            raise UserError(f"Can't write {self.path}: {error.strerror}.") from None


def _words_of(body: dict[str, Any], agent: Agent) -> list[str]:
    """Splits the budgeter's hook command. Empty for other hooks, and for a line that does more."""
    try:
        words = shlex.split(text_at(body, "command"))
    except ValueError:
        return []
    words = words[:-3] if words[-3:-1] == ["||", "echo"] else words
    match words[:-2] if words[-2:-1] == ["--home"] else words:
        case [program, "hook", agent.name] | [_, "-m", program, "hook", agent.name]:
            return words if program.endswith("budgeter") else []
    return []


def is_found(home: Home, agent: Agent) -> bool:
    """Whether the agent is installed, by its command or by its settings' folder."""
    return bool(shutil.which(agent.name)) or os.path.isdir(_folder_of(home, agent))


def path_of(home: Home, agent: Agent) -> Path:
    """Gives the file that the agent reads its hooks from, if it is started from this shell."""
    return Path(_folder_of(home, agent), agent.hooks.file)


def _folder_of(home: Home, agent: Agent) -> str:
    return os.path.abspath(agent.hooks.folder(LogLocation("", "", home.environment)))


def open_settings(agent: Agent, path: Path) -> SettingsFile:
    template = agent.hooks.plugin
    return Plugin(agent, path, template) if template else JsonSettings(agent, path)
