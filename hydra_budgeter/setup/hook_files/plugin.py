"""The budgeter's plugin, for an agent that has no hooks."""

import json
import re
from pathlib import Path

from hydra_budgeter.agents import common
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home
from hydra_budgeter.setup.edits import EditedFile
from hydra_budgeter.setup.hook_files.base import SettingsFile

_PLUGIN_HEAD = Path(common.__file__).with_name("plugin_head.js")
_PLUGIN_HEADER = "// hydra-budgeter's plugin."
_PLUGIN_COMMAND = re.compile(r"^const COMMAND = (\[.*\]);$", re.MULTILINE)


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

    @property
    def own_parts(self) -> list[str]:
        return ["the hooks"] if self.text else []

    @property
    def missing_events(self) -> list[str]:
        return []

    @property
    def is_outdated(self) -> bool:
        return self.text != self.with_hooks(self.command)

    def with_hooks(self, command: list[str]) -> str:
        template = f"{_PLUGIN_HEAD.read_text()}\n{self._template.read_text()}"
        return _PLUGIN_COMMAND.sub(lambda _: f"const COMMAND = {json.dumps(command)};", template)

    def without_own(self) -> str:
        return ""

    def write(self, home: Home, text: str) -> None:
        EditedFile(home, self.path).write(text.encode(), needs_backup=False, new_mode=0o644)

    def take_back(self, home: Home) -> list[Path]:
        edited = EditedFile(home, self.path)
        if self.text:
            self.path.unlink()
        return edited.take_back(lambda path: b"")
