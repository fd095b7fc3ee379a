"""Reads the JSON that an agent gives its hook, and keeps of it what the guard needs."""

import json
import sys
from itertools import islice

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.hooks.wire import HookRequest

MAX_INPUT_BYTES = 256 * 2**20
_MAX_FIELD_LENGTH = 4096
_OPENING_LENGTH = 32
_DETAILS_DEPTH = 2
_MAX_DETAILS = 50
_MAX_DETAIL_LENGTH = 256
_PATHS = ("cwd", "transcript_path")


def read_request() -> HookRequest:
    data = sys.stdin.buffer.read(MAX_INPUT_BYTES + 1)
    if len(data) > MAX_INPUT_BYTES:
        raise UserError(f"Its input is over {MAX_INPUT_BYTES // 2**20} MB.")
    try:
        body = json.loads(data.decode("utf-8-sig", "replace"), strict=False)
    except (ValueError, RecursionError):
        raise UserError("Its input is not JSON.") from None
    names = "hook_event_name", "session_id", "cwd", "transcript_path", "agent_id", "model"
    event, session, folder, log, subagent, model = (
        text_at(body, name)[:_MAX_FIELD_LENGTH] for name in names
    )
    if not (event and session):
        raise UserError("Its input lacks hook_event_name or session_id.")
    has_no_log = body.get("transcript_path", "") is None
    opening = text_at(body, "prompt")[:_OPENING_LENGTH]
    details = _details_of(body, _DETAILS_DEPTH)
    request = HookRequest(event, session, folder, log, subagent, model, opening)
    return request._replace(has_no_log=has_no_log, details=details)


def _details_of(body: dict[str, object], depth: int) -> dict[str, object]:
    """Leaves out lists, long texts and deep objects, which is where a conversation's text is."""
    details: dict[str, object] = {}
    for key, value in islice(body.items(), _MAX_DETAILS):
        longest = _MAX_FIELD_LENGTH if key in _PATHS else _MAX_DETAIL_LENGTH
        is_long = isinstance(value, str) and len(value) > longest
        if isinstance(value, dict) and depth > 1:
            details[key[:_MAX_DETAIL_LENGTH]] = _details_of(value, depth - 1)
        elif not (is_long or isinstance(value, (dict, list))):
            details[key[:_MAX_DETAIL_LENGTH]] = value
    return details
