"""Qwen Code: its hooks, its settings and its command line, as of version 0.24.

No answer to a tool's hook ends a turn. But Qwen runs the prompt's hook again, with an empty prompt,
before each later call of a turn, and a stop there does. Subagents lack that hook, and so does a
session over ACP, so those can only be denied their tools, told to end, and slowed down.
"""

import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from hydra_budgeter.acp.shapes import member, text_at
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.answers import Answer, in_json
from hydra_budgeter.agents.common.hooks import HookContext, Hooks, Moment
from hydra_budgeter.agents.common.log import Environment
from hydra_budgeter.agents.common.settings_layers import (
    decided_as,
    read_layer,
    switched_on,
    system_files,
)
from hydra_budgeter.agents.common.tails import last_rows
from hydra_budgeter.agents.qwen.log import QwenLog, Row, is_in_goal, own_folder, subagents_file
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign

SYSTEM_FOLDER = Path(
    "/Library/Application Support/QwenCode" if sys.platform == "darwin" else "/etc/qwen-code"
)
"""Where an administrator keeps settings for all users."""
_PROMPT_EVENT = "UserPromptSubmit"
_TOOL_EVENT = "PreToolUse"
_HOLD_SECONDS = 30.0
"""Qwen waits at most a minute for a tool's hook, and Esc takes effect only once that is over."""
_LIMIT_OF_STOP = (
    "In its screen, though, a subagent is only told to end, and is slowed down if it goes on."
)
_ACP_FLAGS = {"--acp", "--experimental-acp"}
_LASTING_FLAGS = {*_ACP_FLAGS, "-i", "--prompt-interactive", "--input-format"}
_PLAIN_FLAGS = {"-y", "--yolo", "-c", "--continue", "-d", "--debug"}
_VALUE_FLAGS = {"-m", "--model", "--approval-mode", "-o", "--output-format", "--auth-type"}


def _moment_of(usual: Moment, hook_input: object) -> Moment:
    """The session's own calls are proved by its empty prompts, of which each call has only one."""
    if usual is Moment.PROMPT and member(hook_input, "prompt") == "":
        return Moment.CALL_AHEAD
    is_own_tool = usual is Moment.CALL_AHEAD and not text_at(hook_input, "agent_id")
    return Moment.REQUEST if is_own_tool else usual


def _subagent_in(hook_input: object) -> str:
    """A prompt that was queued while a subagent ran can have that one's id, in error."""
    is_tools = text_at(hook_input, "hook_event_name") == _TOOL_EVENT
    return text_at(hook_input, "agent_id") if is_tools else ""


def _is_of_goal(hook_input: object) -> bool:
    """A goal's turns run no prompt's hook."""
    return is_in_goal(text_at(hook_input, "transcript_path"))


def _is_headless(command_line: Sequence[str]) -> bool:
    """In doubt it is not, as an interrupt that comes twice would close a screen."""
    flags = {word.partition("=")[0] for word in command_line}
    if flags & _LASTING_FLAGS:
        return False
    return bool(flags & {"-p", "--prompt"}) or _has_bare_prompt(command_line)


def _has_bare_prompt(command_line: Sequence[str]) -> bool:
    """As in `qwen -y "fix the tests"`. After an unknown flag, a word may be that flag's value."""
    arguments = iter(command_line)
    if not any(word.endswith(("qwen", "cli.js")) for word in arguments):
        return False
    for word in arguments:
        if word in _VALUE_FLAGS:
            next(arguments, None)
        elif not word.startswith("-"):
            # A single word may be a command, such as `serve`.
            return " " in word
        elif word not in _PLAIN_FLAGS and word.partition("=")[0] not in _VALUE_FLAGS:
            return False
    return False


def _hold_seconds(hook: HookContext) -> float:
    """Qwen shows nothing of a hold, so only a model that goes on after a denial is held."""
    chat, subagent = (text_at(hook.hook_input, key) for key in ("transcript_path", "agent_id"))
    if not (subagent or _ACP_FLAGS & set(hook.command_line)):
        # The next hook ends this turn.
        return 0
    rows = last_rows(str(subagents_file(chat, subagent, ".jsonl")) if subagent else chat, Row)
    is_first_denial = rows and not any(part.is_denial for row in rows for part in row.parts)
    return 0 if is_first_denial else _HOLD_SECONDS


def _output_for(answer: Answer) -> str:
    reason, hook_input = answer.refusal or answer.stop, answer.hook_input
    if reason and answer.event == _PROMPT_EVENT:
        # Of a blocked prompt Qwen shows only the reason, so that has to carry all that is told.
        return in_json(Answer(answer.event, "", f"{answer.told}\n{reason}".lstrip(), ""))
    is_own_tool = answer.event == _TOOL_EVENT and not _subagent_in(hook_input)
    if reason and is_own_tool and _is_of_goal(hook_input):
        # A goal would follow a stopped turn with another. A question waits for the user instead.
        question = {
            "hookEventName": _TOOL_EVENT,
            "permissionDecision": "ask",
            "permissionDecisionReason": f"{answer.told}\nPress Esc to pause the goal.",
        }
        return json.dumps({"hookSpecificOutput": question})
    return in_json(answer)


def _switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    yield from switched_on(["QWEN_CODE_SIMPLE", "QWEN_CODE_SAFE_MODE"], environment)
    defaults, system = system_files("QWEN_CODE", SYSTEM_FOLDER, environment)
    paths = defaults, own_path, folder / ".qwen/settings.json", system
    layers = [read_layer(path, takes_comments=True) for path in paths]
    yield from decided_as(True, ["disableAllHooks"], layers)


_HOOKS = Hooks(
    own_folder,
    "settings.json",
    {
        "SessionStart": Moment.OPENING,
        _PROMPT_EVENT: Moment.PROMPT,
        _TOOL_EVENT: Moment.CALL_AHEAD,
        "Stop": Moment.ANSWER,
        "StopFailure": Moment.INTERRUPTION,
        "SessionEnd": Moment.CLOSING,
    },
    Sign(),
    moment_of=_moment_of,
    is_unasked=_is_of_goal,
    subagent_in=_subagent_in,
    output_for=_output_for,
    shown_at=(Moment.ANSWER,),
    log_lag_seconds=0.05,
    can_stop=False,
    hold_seconds=_hold_seconds,
    limit_of_stop=_LIMIT_OF_STOP,
    stops_in_silence=True,
    is_headless=_is_headless,
    # Newer versions take seconds too, but read any timeout from 1000 up as milliseconds.
    timeout_units=1000,
    takes_comments=True,
    takes_byte_order_mark=True,
    shows_names=True,
    switches=_switches,
)
AGENT = Agent(
    "qwen",
    "Qwen Code",
    Dialect(
        reports_cost=False,
        input_includes_cache=True,
        output_includes_thoughts=True,
    ),
    QwenLog,
    _HOOKS,
    log_variables=("QWEN_HOME", "QWEN_RUNTIME_DIR"),
    shell_marker="QWEN_CODE",
    resume_command="qwen --resume",
    rank=6,
    # Other agents are started with the names of Qwen's models, such as `qwen3-coder`.
    name_pattern=r"qwen(?!-?\d|/|-(coder|max|plus|flash|turbo))",
)
