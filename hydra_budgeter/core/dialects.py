"""How each agent reports, and its updates and results parsed accordingly."""

from typing import NamedTuple

from hydra_budgeter.core.counting import count_at, member, text_at
from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.core.rules import matches


class Dialect(NamedTuple):
    reports_cost: bool | None = None
    """At the end of each turn. None where only the session can show it."""
    is_paired: bool = False
    """Two updates for a call, context + 1 and then context + output, instead of only the second."""
    cache_ms: int | None = None
    """How long its provider keeps an unused cache, where that is known."""
    repeats_on_cancel: bool = False
    result_is_last_call: bool = False
    input_includes_cache: bool | None = None
    output_includes_thoughts: bool | None = None
    """For these two, None lets the result's own `totalTokens` tell."""


CLAUDE = Dialect(
    reports_cost=True,
    is_paired=True,
    cache_ms=5 * 60_000,
    input_includes_cache=False,
    output_includes_thoughts=True,
)
DIALECTS = {
    "*claude*": CLAUDE,
    "*opencode*": Dialect(reports_cost=True, result_is_last_call=True, input_includes_cache=False),
    "*codex*": Dialect(
        reports_cost=False,
        repeats_on_cancel=True,
        input_includes_cache=False,
        output_includes_thoughts=True,
    ),
    "*gemini*": Dialect(
        reports_cost=False, input_includes_cache=True, output_includes_thoughts=False
    ),
}
UNKNOWN = Dialect()

ALIASES = ("", "default", "auto")
"""Names that stand for a model without being one."""

METER_KEY = "hydra-budgeter"
"""In `_meta`, where `budgeter meter` marks a cost that leaves out the running turn."""


class Update(NamedTuple):
    """A `usage_update`, apart from its reading."""

    context_tokens: int
    has_cost: bool = False
    model: str = ""
    is_claudes: bool = False
    is_metered: bool = False
    is_free: bool = False
    """Its cost is zero."""


class Share(NamedTuple):
    """One model's part in a turn."""

    model: str
    input: int = 1
    output: int = 1


class Result(NamedTuple):
    """What is known of a turn's end."""

    is_cancelled: bool = False
    tokens: Tokens | None = None
    models: tuple[Share, ...] = ()

    @property
    def main_model(self) -> str:
        return max(self.models, key=lambda share: share.input, default=Share("")).model


NO_RESULT = Result()


def dialect_of(agent: str) -> Dialect:
    return next((each for glob, each in DIALECTS.items() if matches(agent, [glob])), UNKNOWN)


def update_from(update: object) -> Update:
    meta = member(update, "_meta")
    amounts = member(update, "cost", "amount"), member(meta, "hydra-acp", "cumulativeCost")
    has_cost = any(type(amount) in (int, float) for amount in amounts)
    is_metered = member(meta, METER_KEY, "turnPending") is True
    claudes = text_at(meta, "_claude/model")
    model = claudes or text_at(meta, METER_KEY, "model")
    return Update(
        count_at(update, "used"),
        has_cost and not is_metered,
        "" if model.startswith("<") else model,  # such as <synthetic>, which is no model
        bool(claudes),
        is_metered,
        has_cost and not is_metered and not any(amounts),
    )


def result_from(result: object, dialect: Dialect) -> Result:
    names = "input", "output", "cachedWrite", "cachedRead", "thought", "total"
    fresh, output, written, read, thoughts, total = (
        count_at(result, "usage", f"{name}Tokens") for name in names
    )
    includes_cache = dialect.input_includes_cache
    if includes_cache is None:
        includes_cache = fresh >= read + written and total - fresh - output in (0, thoughts)
    if includes_cache:
        fresh = max(0, fresh - read - written)
    includes_thoughts = dialect.output_includes_thoughts
    if includes_thoughts is None:
        includes_thoughts = thoughts <= output and total == fresh + written + read + output
    tokens = Tokens(fresh, output if includes_thoughts else output + thoughts, written, read)
    entries = member(result, "_meta", "quota", "model_usage")
    models = tuple(
        _share(entry)
        for entry in (entries if isinstance(entries, list) else ())
        if text_at(entry, "model") not in ALIASES
    )
    is_cancelled = member(result, "stopReason") == "cancelled"
    return Result(is_cancelled, tokens if any(tokens) else None, models)


def _share(entry: object) -> Share:
    def count(*keys: str) -> int:
        return sum(count_at(entry, "token_count", key) for key in keys)

    read = count("input_tokens", "inputTokens", "cachedInputTokens")
    return Share(text_at(entry, "model"), read, count("output_tokens", "outputTokens"))
