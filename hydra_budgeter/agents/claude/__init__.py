"""Claude Code: its hooks, its settings and what it adds to ACP."""

import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

from hydra_budgeter.acp.shapes import member, text_at
from hydra_budgeter.agents.claude.log import ClaudeLog, own_folder
from hydra_budgeter.agents.claude.status_line import QUOTA_WINDOWS, STATUS_LINE
from hydra_budgeter.agents.common.agent import AcpExtensions, Agent
from hydra_budgeter.agents.common.hooks import HookContext, Hooks, Moment
from hydra_budgeter.agents.common.log import Environment, LogLocation
from hydra_budgeter.agents.common.settings_layers import (
    Layer,
    decided_as,
    main_root_of,
    read_layer,
    root_of,
    switched_on,
)
from hydra_budgeter.core.budgets.quotas import QuotaReport, quota_report
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign

if TYPE_CHECKING:
    from hydra_budgeter.core.session.events import UsageReported

SYSTEM_FOLDER = Path(
    "/Library/Application Support/ClaudeCode" if sys.platform == "darwin" else "/etc/claude-code"
)
"""Where an administrator keeps settings for all users."""
_SETTINGS = "settings.json"
_FAMILIES = ("opus", "sonnet", "haiku", "fable")
"""Each of these names stands for the newest model of its family."""
_UNDECIDED = ("default", "best", "opusplan")
"""These names stand for a model that depends on the account or the mode."""


def _read_usage(usage: "UsageReported", meta: object) -> "UsageReported":
    """Adds the model and the subscription's quotas, which Claude puts in an update's `_meta`."""
    if model := text_at(meta, "_claude/model"):
        # Claude names the model <synthetic> where it made no call.
        model = "" if model.startswith("<") else model
        usage = usage._replace(update=usage.update._replace(model=model, dialect=_DIALECT))
    if (limits := member(meta, "_claude/rateLimit")) is not None:
        notice = usage.update._replace(is_notice=True)
        usage = usage._replace(update=notice, quotas=_quotas_in(limits))
    return usage


def _quotas_in(limits: object) -> list[QuotaReport]:
    """Without `unifiedWindows`, Claude tells only of the window that is nearest its limit."""
    reports = []
    for name, window in QUOTA_WINDOWS.items():
        figures = member(limits, "unifiedWindows", name)
        if figures is None and member(limits, "rateLimitType") == name:
            figures = limits
        if isinstance(used := member(figures, "utilization"), (int, float)) and used is not True:
            reports.append(quota_report(window, 100 * used, member(figures, "resetsAt")))
    return [report for report in reports if report]


def _switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    yield from switched_on(["CLAUDE_CODE_SIMPLE", "CLAUDE_CODE_SAFE_MODE"], environment)
    managed = _managed_layers()
    yield from decided_as(True, ["disableAllHooks"], [*_users_layers(own_path, folder), *managed])
    yield from decided_as(True, ["allowManagedHooksOnly"], managed)


def _users_layers(own_path: Path, folder: Path) -> list[Layer]:
    """Of a repository's files, settings.json holds in its own folder, and the local one in all."""
    paths = (
        own_path,
        folder / ".claude/settings.json",
        folder / ".claude/settings.local.json",
        main_root_of(root_of(folder)) / ".claude/settings.local.json",
    )
    return [read_layer(path) for path in paths]


def _managed_layers() -> list[Layer]:
    drop_ins = sorted(SYSTEM_FOLDER.glob("managed-settings.d/[!.]*.json"))
    return [read_layer(path) for path in (SYSTEM_FOLDER / "managed-settings.json", *drop_ins)]


def _moment_of(usual: Moment, hook_input: object) -> Moment | None:
    """A turn can't go on without the compaction that it starts by itself."""
    return None if text_at(hook_input, "trigger") == "auto" else usual


def _next_model(hook: HookContext) -> str:
    """`claude -p` names no model when it starts, so that is taken from where Claude takes it."""
    if text_at(hook.hook_input, "hook_event_name") != "SessionStart":
        return text_at(hook.hook_input, "to_model")
    name = next(filter(None, _chosen_models(hook)), "").removesuffix("[1m]")
    if name in _FAMILIES:
        pinned = hook.environment.get(f"ANTHROPIC_DEFAULT_{name.upper()}_MODEL")
        return pinned or f"claude-{name}-latest"
    return "" if name in _UNDECIDED else name


def _chosen_models(hook: HookContext) -> Iterator[str]:
    """Yields what each place says of the model, with the place that wins first."""
    for flag, value in reversed(list(pairwise([*hook.command_line, ""]))):
        if flag.partition("=")[0] == "--model":
            yield flag.partition("=")[2] or value
    yield hook.environment.get("ANTHROPIC_MODEL", "")
    folder = text_at(hook.hook_input, "cwd")
    own_path = Path(own_folder(LogLocation("", folder, hook.environment)), _SETTINGS)
    for layer in reversed([*_users_layers(own_path, Path(folder)), *_managed_layers()]):
        yield text_at(layer.value, "model")


_HOOKS = Hooks(
    own_folder,
    _SETTINGS,
    {
        "SessionStart": Moment.OPENING,
        "PostModelSwitch": Moment.OPENING,
        "UserPromptSubmit": Moment.PROMPT,
        "PreCompact": Moment.COMPACTION,
        "PostToolBatch": Moment.CALL_AHEAD,
        "Stop": Moment.ANSWER,
        "StopFailure": Moment.INTERRUPTION,
        "Interrupt": Moment.INTERRUPTION,
        "SessionEnd": Moment.CLOSING,
    },
    Sign(is_one_for_each_call=True),
    moment_of=_moment_of,
    next_model=_next_model,
    first_versions={"PostModelSwitch": "2.1.251", "Interrupt": "2.1.335"},
    objects_to_unknown_events=True,
    log_lag_seconds=0.15,
    own_prompts=("<task-notification>",),
    takes_byte_order_mark=True,
    stops_in_silence=True,
    can_wait=True,
    shows_status_message=True,
    lacks_screen=lambda command_line: not {"-p", "--print"}.isdisjoint(command_line),
    switches=_switches,
)
_DIALECT = Dialect(
    reports_cost=True,
    is_paired=True,
    cache_ms=5 * 60_000,
    input_includes_cache=False,
    output_includes_thoughts=True,
)
AGENT = Agent(
    "claude",
    "Claude Code",
    _DIALECT,
    ClaudeLog,
    _HOOKS,
    AcpExtensions(read_usage=_read_usage),
    STATUS_LINE,
    log_variables=("CLAUDE_CONFIG_DIR",),
    shell_marker="CLAUDECODE",
    resume_command="claude --resume",
    rank=1,
)
