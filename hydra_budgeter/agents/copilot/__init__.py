"""GitHub Copilot CLI: its hooks, its settings and its command line, as of version 1.0.102.

No answer from a tool's hook ends a turn, and a signal closes the whole screen. So a headless run
is interrupted, and a turn in the screen is paused at its next tool.
"""

import json
import math
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.answers import Answer
from hydra_budgeter.agents.common.files import names_in, stamp_of
from hydra_budgeter.agents.common.hooks import HookContext, Hooks, Moment
from hydra_budgeter.agents.common.log import Environment, LogLocation
from hydra_budgeter.agents.common.processes import agent_passes
from hydra_budgeter.agents.common.settings_layers import decided_as, read_layer, root_of
from hydra_budgeter.agents.common.tails import DENIAL_MARK, last_rows
from hydra_budgeter.agents.copilot.log import CopilotLog, events_path, own_folder
from hydra_budgeter.agents.copilot.rows import PROMPT, Event
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.periods import from_iso

SYSTEM_FOLDER = Path(
    "/Library/Application Support/GitHubCopilot"
    if sys.platform == "darwin"
    else "/etc/github-copilot"
)
"""Where an administrator keeps settings for all users."""
_SERVER_FLAGS = {"--acp", "--server", "--headless", "--stdio"}
_RECENT_SESSIONS = 20
"""A subagent's session is looked for among this many of those that were last written to."""


def _output_for(answer: Answer) -> str:
    """A line of progress is shown to the user, and not to the model. The decision comes last."""
    lines: list[dict[str, str]] = []
    if told := "\n".join(filter(None, (answer.told, answer.stop))):
        lines.append({"type": "progress", "message": told})
    if answer.refusal and answer.event == "PreToolUse":
        lines.append({"permissionDecision": "deny", "permissionDecisionReason": answer.refusal})
    elif answer.refusal:
        lines.append({"decision": "block", "reason": answer.refusal})
    return "\n".join(map(json.dumps, lines))


def _is_headless(command_line: Sequence[str]) -> bool:
    """A single run has its prompt after `-p`, or else on its stdin."""
    flags = {word.partition("=")[0] for word in command_line}
    if flags & {"-p", "--prompt"}:
        return True
    # Another program, such as an editor, may have Copilot built in, and must not be interrupted.
    is_own_program = bool(command_line) and os.path.basename(command_line[0]) == "copilot"
    may_read_prompt = is_own_program and not flags & {*_SERVER_FLAGS, "-i", "--interactive"}
    return may_read_prompt and agent_passes(_has_piped_input, command_line)


def _has_piped_input(pid: int) -> bool:
    return not stat.S_ISCHR(os.stat(f"/proc/{pid}/fd/0").st_mode)


def _session_of(hook_input: object, environment: Environment) -> str:
    """A subagent's hook names only its parent, which may be a subagent too."""
    parent = text_at(hook_input, "parent_agent_id")
    here = LogLocation(parent, text_at(hook_input, "cwd"), environment)
    if not parent or stamp_of(events_path(here)):
        return parent or text_at(hook_input, "session_id")
    paths = {name: events_path(here._replace(id=name)) for name in names_in(CopilotLog.root(here))}
    changes = [(stamp.changed_ns, name) for name in paths if (stamp := stamp_of(paths[name]))]
    family = parent, text_at(hook_input, "agent_id")
    for _, session in sorted(changes, reverse=True)[:_RECENT_SESSIONS]:
        if any(event.agent_id in family for event in last_rows(paths[session], Event)):
            return session
    return parent


def _hold_seconds(hook: HookContext) -> float:
    """Only its screen shows why a hook waits, and not for a subagent.

    Elsewhere a tool is first denied, which shows the reason and tells the model to end its turn.
    """
    session = _session_of(hook.hook_input, hook.environment)
    location = LogLocation(session, text_at(hook.hook_input, "cwd"), hook.environment)
    events = last_rows(events_path(location), Event)
    subagent = text_at(hook.hook_input, "agent_id") or None
    is_unseen = subagent or not _SERVER_FLAGS.isdisjoint(hook.command_line)
    if is_unseen and not _has_ignored_denial(each for each in events if each.agent_id == subagent):
        return 0
    # When its user interrupts a turn, Copilot still waits for that turn's hooks to end.
    began_ms = from_iso(text_at(hook.hook_input, "timestamp"))
    aborts = (event for event in events if event.type == "abort")
    return 0 if any(from_iso(abort.timestamp) >= began_ms for abort in aborts) else math.inf


def _has_ignored_denial(events: Iterable[Event]) -> bool:
    """Whether, since its user's last prompt, a thread has had a tool denied and has gone on."""
    was_denied = has_gone_on = False
    for event in events:
        if event.type == PROMPT and not event.data.source:
            was_denied = has_gone_on = False
        has_gone_on |= was_denied and event.is_answer
        was_denied |= DENIAL_MARK in text_at(event.data.error, "message")
    return has_gone_on


def _switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    root = root_of(folder)
    of_project = (
        root / settings_folder / name
        for settings_folder in (".claude", ".github/copilot")
        for name in ("settings.json", "settings.local.json")
    )
    paths = own_path, *of_project
    layers = [read_layer(path, takes_comments=True, takes_last_commas=True) for path in paths]
    yield from decided_as(True, ["disableAllHooks"], layers)
    managed = read_layer(SYSTEM_FOLDER / "managed-settings.json")
    yield from decided_as(True, ["allowManagedHooksOnly"], [managed])


_HOOKS = Hooks(
    own_folder,
    # Its folder `hooks/` is not used, as VS Code runs the hooks in there for its own chat.
    "settings.json",
    {
        "UserPromptSubmit": Moment.PROMPT,
        "PreToolUse": Moment.CALL_AHEAD,
        "Stop": Moment.ANSWER,
        "SessionEnd": Moment.CLOSING,
    },
    Sign(),
    session_of=_session_of,
    marker="COPILOT_PROJECT_DIR",
    output_for=_output_for,
    log_lag_seconds=0.5,
    own_prompts=("<system_notification>",),
    can_stop=False,
    hold_seconds=_hold_seconds,
    shows_output_at_once=True,
    limit_of_stop="In its screen or an editor, though, the turn is only paused.",
    is_headless=_is_headless,
    takes_comments=True,
    takes_last_commas=True,
    takes_byte_order_mark=True,
    # Older versions log tokens only at their exit, and give a subagent's hooks no parent. These
    # two events would have them charged estimates that nothing replaces.
    first_versions={"PreToolUse": "1.0.93", "Stop": "1.0.93"},
    switches=_switches,
)
AGENT = Agent(
    "copilot",
    "Copilot CLI",
    Dialect(reports_cost=False, input_includes_cache=True, output_includes_thoughts=True),
    CopilotLog,
    _HOOKS,
    log_variables=("COPILOT_HOME",),
    shell_marker="COPILOT_CLI",
    resume_command="copilot --resume",
    rank=7,
    # In ACP's registry, `github-copilot` is the language server, which keeps no such log.
    name_pattern=r"copilot[-_ ]cli|(?<!github[-_ ])copilot(?![-_ ](language|ls\b))",
    is_known_by_command=False,
)
