"""Kimi Code: its hooks, as of version 2.1.

No answer from a hook ends a turn, and a signal closes the whole screen. Kimi also shows nothing
while a hook runs, and waits for ten minutes at most. So at a limit a tool is denied, which shows
the reason and tells the model to end its turn. A model that goes on is paused at its next tool.
"""

import json
import os
import stat
import termios
import tty
from collections.abc import Iterable, Sequence
from contextlib import suppress

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.answers import Answer
from hydra_budgeter.agents.common.hooks import HookContext, Hooks, Moment
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.common.processes import agent_passes
from hydra_budgeter.agents.common.tails import DENIAL_MARK, last_rows
from hydra_budgeter.agents.kimi.log import KimiLog, Row, own_folder
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign

_PROCESS_NAME = "kimi-code"
_LONGEST_TIMEOUT_SECONDS = 600
_HOLD_SECONDS = 540
"""Leaves a hook time to start and to answer. At its timeout, Kimi would run the tool."""
_AFTER_REFUSAL = (
    "If Kimi's screen now stays busy, type your next prompt and send it with Ctrl-S, "
    "or leave with Ctrl-D twice."
)


def _output_for(answer: Answer) -> str:
    """Kimi shows a message only from a prompt's hook, and gives it to the model too."""
    text = "\n".join(filter(None, (answer.told, answer.stop, answer.refusal)))
    if not answer.refusal:
        return json.dumps({"message": text})
    if answer.event == "UserPromptSubmit":
        text = f"{text}\n\n{_AFTER_REFUSAL}"
    denial = {"permissionDecision": "deny", "permissionDecisionReason": text}
    return json.dumps({"hookSpecificOutput": denial})


def _is_headless(command_line: Sequence[str]) -> bool:
    """Kimi overwrites its arguments with its name, so its process has to be looked at."""
    is_kimi = list(filter(None, command_line)) == [_PROCESS_NAME]
    return is_kimi and agent_passes(_is_single_run, command_line)


def _is_single_run(pid: int) -> bool:
    """Rules out a screen, an editor's agent, which reads a pipe, and the web server."""
    import psutil

    process = psutil.Process(pid)
    if any(each.status == psutil.CONN_LISTEN for each in process.net_connections()):
        return False
    if os.path.samefile(_input_of(pid), os.devnull):
        return True
    # A screen reads single keys, except while it has lent its terminal to a text editor.
    has_lent_terminal = any(_shares_input(child.pid, pid) for child in process.children())
    return _reads_whole_lines(pid) and not has_lent_terminal


def _input_of(pid: int) -> str:
    return f"/proc/{pid}/fd/0"


def _shares_input(pid: int, other_pid: int) -> bool:
    with suppress(FileNotFoundError):
        return os.path.samefile(_input_of(pid), _input_of(other_pid))
    return False


def _reads_whole_lines(pid: int) -> bool:
    """Whether its input is a terminal that is in its ordinary mode."""
    if not stat.S_ISCHR(os.stat(_input_of(pid)).st_mode):
        return False
    descriptor = os.open(_input_of(pid), os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    with open(descriptor, "rb", buffering=0) as terminal:
        return terminal.isatty() and bool(termios.tcgetattr(terminal)[tty.LFLAG] & termios.ICANON)


def _hold_seconds(hook: HookContext) -> float:
    session, folder = (text_at(hook.hook_input, name) for name in ("session_id", "cwd"))
    wires = KimiLog(LogLocation(session, folder, hook.environment), ()).paths(is_thorough=True)
    threads = [last_rows(path, Row) for path in wires]
    if not any(row.type == "usage.record" for rows in threads for row in rows):
        # Such a log would never show that a denial is ignored.
        return _HOLD_SECONDS
    prompted_ms = max((row.time or 0 for row in threads[0] if _is_users_prompt(row)), default=0)
    in_turn = ((row for row in rows if (row.time or 0) >= prompted_ms) for rows in threads)
    return _HOLD_SECONDS if any(map(_has_ignored_denial, in_turn)) else 0


def _is_users_prompt(row: Row) -> bool:
    return row.type == "turn.prompt" and row.origin is not None and row.origin.kind == "user"


def _has_ignored_denial(rows: Iterable[Row]) -> bool:
    """Whether a thread has had a tool denied, and is now at the tools of a later call."""
    was_denied = is_at_later_tools = False
    for row in rows:
        if row.type == "usage.record":
            is_at_later_tools = was_denied
        elif row.event and row.event.type == "step.end":
            is_at_later_tools = False
        elif row.event and (result := row.event.result) and result.is_error:
            was_denied |= DENIAL_MARK in str(result.output)
    return is_at_later_tools


_HOOKS = Hooks(
    own_folder,
    "config.toml",
    # SessionStart is left out, as it names the default alias and not the session's model.
    {
        "UserPromptSubmit": Moment.PROMPT,
        "PreToolUse": Moment.CALL_AHEAD,
        "Stop": Moment.ANSWER,
        "StopFailure": Moment.INTERRUPTION,
        "Interrupt": Moment.INTERRUPTION,
        "SessionEnd": Moment.CLOSING,
    },
    Sign(names_subagent=False),
    output_for=_output_for,
    shown_at=(Moment.PROMPT,),
    log_lag_seconds=0.15,
    can_stop=False,
    hold_seconds=_hold_seconds,
    limit_of_stop=(
        "In its screen or an editor, though, the model is only told to end its turn, and is "
        "slowed down if it goes on."
    ),
    is_headless=_is_headless,
    longest_timeout_seconds=_LONGEST_TIMEOUT_SECONDS,
    takes_byte_order_mark=True,
)
AGENT = Agent(
    "kimi",
    "Kimi Code",
    Dialect(reports_cost=False, subagents_outlive_cancel=True),
    KimiLog,
    _HOOKS,
    log_variables=("KIMI_CODE_HOME",),
    resume_command="kimi --session",
    rank=8,
    # Other agents are often given, or named after, a model such as `kimi-k3`.
    name_pattern=r"(?<![a-z])kimi(?![-_ .]?(k\d|for[-_ ]|latest))",
    # Its forerunner, kimi-cli, has the same command, and other logs and settings.
    is_known_by_command=False,
)
