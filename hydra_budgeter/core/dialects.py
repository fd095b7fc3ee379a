"""How each agent reports, and what its reports say."""

from typing import NamedTuple

from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.core.rules import matches


class Dialect(NamedTuple):
    """How one agent's updates and results are to be read."""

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


class Update(NamedTuple):
    """A `usage_update`, apart from its reading."""

    context_tokens: int
    has_cost: bool = False
    model: str = ""
    is_claudes: bool = False
    is_metered: bool = False
    """`budgeter meter` has added its cost, which leaves out the running turn."""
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
    is_answer: bool = False
    """It is the agent's own result, of a turn that was not cancelled."""

    @property
    def main_model(self) -> str:
        return max(self.models, key=lambda share: share.input, default=Share("")).model


def dialect_of(agent: str) -> Dialect:
    return next((each for glob, each in DIALECTS.items() if matches(agent, [glob])), UNKNOWN)
