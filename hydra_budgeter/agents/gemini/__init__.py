"""Gemini CLI: its hooks and its settings."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

from hydra_budgeter.acp.shapes import list_at, text_at, texts_at
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.hooks import HOOK_NAME, Hooks, Moment
from hydra_budgeter.agents.common.jsonl import Shape
from hydra_budgeter.agents.common.log import Environment
from hydra_budgeter.agents.common.settings_layers import Layer, decided_as, read_layer, system_files
from hydra_budgeter.agents.common.tails import last_rows
from hydra_budgeter.agents.gemini.log import GeminiLog, own_folder
from hydra_budgeter.core.budgets.scopes import is_within
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.periods import from_iso
from hydra_budgeter.home import real_folder

SYSTEM_FOLDER = Path(
    "/Library/Application Support/GeminiCli" if sys.platform == "darwin" else "/etc/gemini-cli"
)
"""Where an administrator keeps settings for all users."""
_CANCELLED = ("info", "Request cancelled.")


def _switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    """The lists of disabled hooks add up, so no later file can take a name off."""
    defaults, user, system = _layers(own_path, environment)
    layers = [defaults, user, system]
    if _trusts(own_path, folder, environment):
        workspace = read_layer(folder / ".gemini/settings.json", takes_comments=True)
        layers = [defaults, user, workspace, system]
    yield from decided_as(False, ["hooksConfig.enabled"], layers)
    for layer in layers:
        if HOOK_NAME in list_at(layer.value, "hooksConfig", "disabled"):
            yield f"hooksConfig.disabled in {layer.path}"


def _layers(own_path: Path, environment: Environment) -> list[Layer]:
    """The system's defaults, the user's settings and the system's overrides."""
    defaults, system = system_files("GEMINI_CLI", SYSTEM_FOLDER, environment)
    return [read_layer(path, takes_comments=True) for path in (defaults, own_path, system)]


def _trusts(own_path: Path, folder: Path, environment: Environment) -> bool:
    """Of the rules in trustedFolders.json that cover the folder, the longest decides."""
    if environment.get("GEMINI_RESTRICTED_MODE") == "true":
        return False
    if (forced := environment.get("GEMINI_CLI_TRUST_WORKSPACE")) in ("true", "false"):
        return forced == "true"
    layers = _layers(own_path, environment)
    if any(decided_as(False, ["security.folderTrust.enabled"], layers)):
        return True
    named = environment.get("GEMINI_CLI_TRUSTED_FOLDERS_PATH")
    rules_path = Path(named or own_path.with_name("trustedFolders.json"))
    rules = texts_at(read_layer(rules_path, takes_comments=True).value)
    for path in sorted(rules, key=len, reverse=True):
        covered = os.path.dirname(path) if rules[path] == "TRUST_PARENT" else path
        if covered and is_within(str(folder), real_folder(covered)):
            return rules[path] in ("TRUST_FOLDER", "TRUST_PARENT")
    return False


class Note(Shape):
    """A row of the log for something that the screen has shown."""

    type: str
    timestamp: str
    content: str


def _was_cancelled(hook_input: object, since_ms: int) -> bool:
    """Esc leaves a hook running, and only the log tells of it."""
    notes = last_rows(text_at(hook_input, "transcript_path"), Note)
    cancels = (each for each in notes if (each.type, each.content) == _CANCELLED)
    return any(from_iso(each.timestamp) >= since_ms for each in cancels)


_HOOKS = Hooks(
    own_folder,
    "settings.json",
    {
        "SessionStart": Moment.OPENING,
        "BeforeAgent": Moment.PROMPT,
        "BeforeModel": Moment.CALL_AHEAD,
        "AfterAgent": Moment.ANSWER,
        "SessionEnd": Moment.CLOSING,
    },
    Sign(comes_before_call=True, names_model=True, names_subagent=False),
    next_model=lambda hook: text_at(hook.hook_input, "llm_request", "model"),
    can_wait=True,
    was_cancelled=_was_cancelled,
    lacks_screen=lambda command_line: not {"-p", "--prompt"}.isdisjoint(command_line),
    timeout_units=1000,
    takes_comments=True,
    shows_names=True,
    switches=_switches,
    trusts=_trusts,
)
AGENT = Agent(
    "gemini",
    "Gemini CLI",
    Dialect(reports_cost=False, input_includes_cache=True, output_includes_thoughts=False),
    GeminiLog,
    _HOOKS,
    log_variables=("GEMINI_CLI_HOME",),
    shell_marker="GEMINI_CLI",
    resume_command="gemini --resume",
    rank=4,
)
