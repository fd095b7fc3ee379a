"""What agents send: usage, results and the choice of a model."""

from hydra_budgeter.acp.readings import reading_in
from hydra_budgeter.acp.shapes import count_at, list_at, member, text_at
from hydra_budgeter.core.budgets.quotas import QuotaReport, quota_report
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.metering.dialects import ALIASES, Dialect, Result, Share, Update
from hydra_budgeter.core.prices import FAST
from hydra_budgeter.core.session.events import UsageReported

PROMPT = "session/prompt"
STEERING = "_session/steering"
"""A prompt that is put into a running turn."""
GOALS = ("_session/goal", "_codex/session/goal_control")
"""A goal makes the agent start turns by itself."""
GATED = (PROMPT, STEERING, *GOALS)
CANCEL = "session/cancel"
_CLAUDE_WINDOWS = {"five_hour": "5h", "seven_day": "week"}
METER_KEY = "hydra-budgeter"
"""In `_meta`, where `budgeter meter` marks a cost that leaves out the running turn."""


def starts_work(method: str, params: object) -> bool:
    """Whether a client's request can make a model be called, and so has to pass the gate."""
    if method in GOALS:
        return member(params, "action") not in ("pause", "clear")
    has_prompt = bool(text_at(params, "sessionId") and list_at(params, "prompt"))
    return method in (PROMPT, STEERING) or (bool(method) and has_prompt)


def is_slash_command(params: object) -> bool:
    return any(text_at(block, "text").startswith("/") for block in list_at(params, "prompt")[:1])


def tells_of_failure(update: object) -> bool:
    """Codex ends a turn whose model it could not reach with `end_turn`, and says so only here."""
    return text_at(update, "_meta", "codex", "threadStatus", "type") == "systemError"


def usage_from(session: SessionKey, update: object, subagent: str = "") -> UsageReported:
    meta = member(update, "_meta")
    amounts = member(update, "cost", "amount"), member(meta, "hydra-acp", "cumulativeCost")
    is_metered = member(meta, METER_KEY, "turnPending") is True
    has_cost = not is_metered and any(type(amount) in (int, float) for amount in amounts)
    claudes_model = text_at(meta, "_claude/model")
    model = claudes_model or text_at(meta, METER_KEY, "model")
    # Claude names the model <synthetic> where it made no call.
    is_placeholder = model.startswith("<")
    seen = Update(
        context_tokens=count_at(update, "used"),
        has_cost=has_cost,
        model="" if is_placeholder else model,
        is_claudes=bool(claudes_model),
        is_metered=is_metered,
        is_free=has_cost and not any(amounts),
        is_notice=member(meta, "_claude/rateLimit") is not None,
    )
    quotas = _quotas_in(member(meta, "_claude/rateLimit")) if seen.is_notice else ()
    return UsageReported(session, seen, reading_in(update), subagent, quotas)


def _quotas_in(limits: object) -> list[QuotaReport]:
    """Without `unifiedWindows`, Claude tells only of the window that is nearest its limit."""
    reports = []
    for name, window in _CLAUDE_WINDOWS.items():
        figures = member(limits, "unifiedWindows", name)
        if figures is None and member(limits, "rateLimitType") == name:
            figures = limits
        if isinstance(used := member(figures, "utilization"), (int, float)) and used is not True:
            reports.append(quota_report(window, 100 * used, member(figures, "resetsAt")))
    return [report for report in reports if report]


def is_yes(result: object, ticket: str) -> bool:
    """For the result of a dialog. The option's id is one that no client could send blindly."""
    is_chosen = member(result, "outcome", "outcome") == "selected"
    return is_chosen and member(result, "outcome", "optionId") == ticket


def result_from(result: object, dialect: Dialect) -> Result:
    names = "input", "output", "cachedWrite", "cachedRead", "thought", "total"
    tokens = dialect.tokens_of(*(count_at(result, "usage", f"{name}Tokens") for name in names))
    shares = map(_share, list_at(result, "_meta", "quota", "model_usage"))
    models = tuple(share for share in shares if share.model not in ALIASES)
    return ending_from(result)._replace(tokens=tokens if any(tokens) else None, models=models)


def ending_from(body: object) -> Result:
    """How a turn ended, without its counts."""
    reason = member(body, "stopReason")
    is_answer = reason in ("end_turn", "max_tokens", "max_turn_requests")
    return Result(is_cancelled=reason == "cancelled", is_answer=is_answer)


def model_in(body: object) -> str:
    """The selected model in an update or a result, by any of the protocol's spellings."""
    for option in list_at(body, "configOptions"):
        if "model" in (member(option, "category"), _id_of(option)):
            return text_at(option, "currentValue")
    return (
        text_at(body, "models", "currentModelId")
        or text_at(body, "currentModelId")
        or text_at(body, "currentModel")
    )


def title_in(update: object) -> str:
    is_about_session = member(update, "sessionUpdate") == "session_info_update"
    return text_at(update, "title") if is_about_session else ""


def tier_in(body: object) -> str | None:
    """The tier of prices that the options in an update or a result select, if they have a say."""
    for option in list_at(body, "configOptions"):
        if _id_of(option) in ("fast-mode", "fast"):
            return FAST if member(option, "currentValue") in ("on", True) else ""
    return None


def _id_of(option: object) -> str:
    """Version 2 of the protocol has renamed it."""
    return text_at(option, "id") or text_at(option, "configId")


def _share(entry: object) -> Share:
    def count(*keys: str) -> int:
        return sum(count_at(entry, "token_count", key) for key in keys)

    read = count("input_tokens", "inputTokens", "cachedInputTokens")
    return Share(text_at(entry, "model"), read, count("output_tokens", "outputTokens"))
