"""Claude Code's `statusLine`, whose input is the only place where a terminal shows its quota."""

from hydra_budgeter.acp.shapes import member, text_at
from hydra_budgeter.agents.claude.log import NO_CALL, ClaudeLog, Message, Row
from hydra_budgeter.agents.common.files import stamp_of
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.common.status_line import StatusInput, StatusLine
from hydra_budgeter.agents.common.tails import last_rows
from hydra_budgeter.core.budgets.quotas import quota_report
from hydra_budgeter.core.periods import from_iso

QUOTA_WINDOWS = {"five_hour": "5h", "seven_day": "week"}
_REFRESH_SECONDS = 15
"""Without this, the line would show no waiting prompt, no pause and no other window's spend."""
_MAX_TEXT_LENGTH = 4096
_MAX_PERCENT = 200
"""Use can pass 100% by a little. A figure beyond this is a fault, and must not close a budget."""


def _value_for(command: str) -> dict[str, object]:
    return {"type": "command", "command": command, "refreshInterval": _REFRESH_SECONDS}


def _read(told: object) -> StatusInput:
    def text(*path: str) -> str:
        found = text_at(told, *path)
        return found if len(found) < _MAX_TEXT_LENGTH and _is_path_like(found) else ""

    reports = []
    for name, window in QUOTA_WINDOWS.items():
        figures = member(told, "rate_limits", name)
        used, resets = member(figures, "used_percentage"), member(figures, "resets_at")
        if isinstance(used, (int, float)) and used <= _MAX_PERCENT:
            reports.append(quota_report(window, used, resets))
    folder = text("workspace", "project_dir") or text("cwd")
    model, quotas = text("model", "id").removesuffix("[1m]"), list(filter(None, reports))
    return StatusInput(text("session_id"), text("transcript_path"), folder, model, quotas)


def _is_path_like(text: str) -> bool:
    """Neither a file nor the ledger can be asked about a NUL, or about half of a character."""
    return not any(char == "\0" or "\ud800" <= char <= "\udfff" for char in text)


def _last_call_ms(location: LogLocation) -> int:
    """Looks only at the file that has changed last, which may be a subagent's."""
    paths = ClaudeLog(location, ()).paths(is_thorough=False) if location.is_safe else ()
    changes = [(stamp.changed_ns, path) for path in paths if (stamp := stamp_of(path))]
    rows = last_rows(max(changes)[1], Row) if changes else ()
    return next((from_iso(row.timestamp) for row in reversed(rows) if _is_call(row)), 0)


def _is_call(row: Row) -> bool:
    message = row.message
    return row.type == "assistant" and isinstance(message, Message) and message.model != NO_CALL


STATUS_LINE = StatusLine("statusLine", _value_for, _read, _last_call_ms)
