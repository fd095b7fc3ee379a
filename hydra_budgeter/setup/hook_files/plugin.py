"""The budgeter's plugin, for an agent that has no hooks."""

import json
import re
from pathlib import Path

from hydra_budgeter.agents import common
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.setup.hook_files.base import SettingsFile
from hydra_budgeter.store import files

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
    def missing_events(self) -> list[str]:
        return []

    @property
    def is_outdated(self) -> bool:
        return self.text != self.with_hooks(self.command)

    def with_hooks(self, command: list[str]) -> str:
        template = f"{_PLUGIN_HEAD.read_text()}\n{self._template.read_text()}"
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
