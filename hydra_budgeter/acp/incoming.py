"""What agents send: usage, results and the choice of a model."""

from hydra_budgeter.acp.readings import reading_in
from hydra_budgeter.acp.shapes import count_at, list_at, member, text_at
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.metering.dialects import ALIASES, Dialect, Result, Share, Update
from hydra_budgeter.core.prices import FAST
from hydra_budgeter.core.session.effects import Ask
from hydra_budgeter.core.session.events import Answered, UsageReported

METER_KEY = "hydra-budgeter"
"""Under this key of `_meta`, `budgeter meter` says that its cost leaves out the running turn."""


def is_slash_command(params: object) -> bool:
    return any(text_at(block, "text").startswith("/") for block in list_at(params, "prompt")[:1])


def standard_usage_from(session: SessionKey, update: object, subagent: str = "") -> UsageReported:
    meta = member(update, "_meta")
    amounts = member(update, "cost", "amount"), member(meta, "hydra-acp", "cumulativeCost")
    is_metered = member(meta, METER_KEY, "turnPending") is True
    has_cost = not is_metered and any(type(amount) in (int, float) for amount in amounts)
    seen = Update(
        context_tokens=count_at(update, "used"),
        has_cost=has_cost,
        model=text_at(meta, METER_KEY, "model"),
        is_metered=is_metered,
        is_free=has_cost and not any(amounts),
    )
    return UsageReported(session, seen, reading_in(update), subagent)


def answer_to(ask: Ask, result: object) -> Answered:
    """An error has no result. No client can guess the id of the option that allows the spend."""
    is_chosen = member(result, "outcome", "outcome") == "selected"
    is_yes = is_chosen and member(result, "outcome", "optionId") == ask.ticket
    return Answered(ask.session, ask.ticket, is_yes, was_shown=result is not None)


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
    """Gives the price tier that an update or a result selects, or None if it names none."""
    for option in list_at(body, "configOptions"):
        if _id_of(option) in ("fast-mode", "fast"):
            return FAST if member(option, "currentValue") in ("on", True) else ""
    return None


def _id_of(option: object) -> str:
    """Version 2 of the protocol renamed an option's `id` to `configId`."""
    return text_at(option, "id") or text_at(option, "configId")


def _share(entry: object) -> Share:
    def count(*keys: str) -> int:
        return sum(count_at(entry, "token_count", key) for key in keys)

    read = count("input_tokens", "inputTokens", "cachedInputTokens")
    return Share(text_at(entry, "model"), read, count("output_tokens", "outputTokens"))
