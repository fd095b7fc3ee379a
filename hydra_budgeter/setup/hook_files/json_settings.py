"""The budgeter's hooks and status line among an agent's other settings, in JSON."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra_budgeter.acp.shapes import list_at, member
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.hooks import HOOK_NAME, InstalledHook
from hydra_budgeter.hooks import signs
from hydra_budgeter.setup import jsonc
from hydra_budgeter.setup.hook_files.base import (
    SettingsFile,
    own_command_in,
    shell_line,
    timeout_of,
)

_IF_UNINSTALLED = " || echo ''"
"""Once the budgeter is uninstalled, the status line is empty and shows no error."""


class JsonSettings(SettingsFile):
    """Hooks are changed in place and added last, as an agent may keep approvals by position."""

    def __init__(self, agent: Agent, path: Path) -> None:
        super().__init__(agent, path)
        try:
            self.value = self._document().value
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
        self._status_key = agent.status_line.key if agent.status_line else ""
        status_line = member(self.value, self._status_key) if agent.status_line else None
        self.has_budgeters_status_line = bool(own_command_in(status_line, "statusline"))
        self.has_users_status_line = status_line is not None and not self.has_budgeters_status_line

    @property
    def own_parts(self) -> list[str]:
        return super().own_parts + ["the status line"] * self.has_budgeters_status_line

    @property
    def is_customised(self) -> bool:
        if not (self.agent.status_line and self.has_budgeters_status_line):
            return False
        found = self.value[self._status_key]
        as_written = self.agent.status_line.value_for(found["command"])
        return found != as_written or not found["command"].endswith(_IF_UNINSTALLED)

    def with_hooks(self, command: list[str]) -> str:
        document = self._document()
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

    def with_status_line(self, command: list[str]) -> str:
        """For a file without a status line of the user's. What they have added to ours stays."""
        assert self.agent.status_line
        document, key = self._document(), self._status_key
        wanted = self.agent.status_line.value_for(shlex.join(command) + _IF_UNINSTALLED)
        if key not in self.value:
            document.add((), wanted, key)
        elif not self.has_budgeters_status_line:
            document.replace((key,), wanted)
        elif self.value[key]["command"] != wanted["command"]:
            document.replace((key, "command"), wanted["command"])
        return document.text

    def without_status_line(self) -> str:
        return self._without([])

    def without_own(self) -> str:
        return self._without(self.hooks)

    def _without(self, hooks: list[InstalledHook]) -> str:
        """Removes these hooks, and the budgeter's status line."""
        document = self._document()
        if self.has_budgeters_status_line:
            document.remove((self._status_key,))
        for hook in reversed(hooks):
            self._remove(document, hook)
        return document.text

    def _document(self) -> jsonc.Document:
        return jsonc.Document(self.text, self.agent.hooks.takes_last_commas)

    def _body(self, event: str, command: list[str]) -> dict[str, Any]:
        hooks, moment = self.agent.hooks, self.agent.hooks.moments[event]
        body: dict[str, Any] = {"type": "command", "command": shell_line(command, hooks, moment)}
        if hooks.shows_names:
            body["name"] = HOOK_NAME
        body["timeout"] = timeout_of(hooks, moment)
        if hooks.may_wait(moment) and hooks.shows_status_message:
            body["statusMessage"] = signs.CHECKING
        return body | {"statusMessage": signs.HOLDING} if hooks.may_hold(moment) else body

    def _own_hooks(self) -> Iterator[InstalledHook]:
        for event, groups in self.value.get("hooks", {}).items():
            for at, group in enumerate(list_at(groups)):
                for number, body in enumerate(list_at(group, "hooks")):
                    if isinstance(body, dict) and self._hook_command(body):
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
