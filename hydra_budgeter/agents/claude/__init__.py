"""Claude Code: its hooks, its settings and what it adds to ACP."""

import sys
from collections.abc import Iterator
from pathlib import Path

from hydra_budgeter.acp.shapes import member, text_at
from hydra_budgeter.agents.claude.log import ClaudeLog, own_folder
from hydra_budgeter.agents.common.agent import (
    AcpExtensions,
    Agent,
    Environment,
    Hooks,
    Moment,
)
from hydra_budgeter.agents.common.settings_layers import decided_as, main_root_of, read_layer
from hydra_budgeter.core.budgets.quotas import QuotaReport, quota_report
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.session.events import UsageReported

SYSTEM_FOLDER = Path(
    "/Library/Application Support/ClaudeCode" if sys.platform == "darwin" else "/etc/claude-code"
)
"""Where an administrator keeps settings for all users."""
_QUOTA_WINDOWS = {"five_hour": "5h", "seven_day": "week"}


def _read_usage(usage: UsageReported, meta: object) -> UsageReported:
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
    for name, window in _QUOTA_WINDOWS.items():
        figures = member(limits, "unifiedWindows", name)
        if figures is None and member(limits, "rateLimitType") == name:
            figures = limits
        if isinstance(used := member(figures, "utilization"), (int, float)) and used is not True:
            reports.append(quota_report(window, 100 * used, member(figures, "resetsAt")))
    return [report for report in reports if report]


def _switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    """Of a repository's files, settings.json holds in its own folder, and the local one in all."""
    for variable in "CLAUDE_CODE_SIMPLE", "CLAUDE_CODE_SAFE_MODE":
        if environment.get(variable, "").strip().lower() in ("1", "true", "yes", "on"):
            yield f"{variable} in the environment"
    system = SYSTEM_FOLDER
    drop_ins = sorted(system.glob("managed-settings.d/[!.]*.json"))
    managed = [read_layer(path) for path in (system / "managed-settings.json", *drop_ins)]
    users_paths = (
        own_path,
        folder / ".claude/settings.json",
        folder / ".claude/settings.local.json",
        main_root_of(folder) / ".claude/settings.local.json",
    )
    yield from decided_as(True, ["disableAllHooks"], [*map(read_layer, users_paths), *managed])
    yield from decided_as(True, ["allowManagedHooksOnly"], managed)


_HOOKS = Hooks(
    own_folder,
    "settings.json",
    {
        "SessionStart": Moment.OPENING,
        "UserPromptSubmit": Moment.PROMPT,
        "PostToolBatch": Moment.CALL_AHEAD,
        "Stop": Moment.ANSWER,
        "StopFailure": Moment.INTERRUPTION,
        "SessionEnd": Moment.CLOSING,
    },
    Sign(is_one_for_each_call=True),
    log_lag_seconds=0.15,
    own_prompts=("<task-notification>",),
    takes_byte_order_mark=True,
    stops_in_silence=True,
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
    log_variables=("CLAUDE_CONFIG_DIR",),
    shell_marker="CLAUDECODE",
    rank=1,
)
