"""The ways in which agents report over ACP, and what their reports say."""

from typing import NamedTuple

from hydra_budgeter.core.prices import Tokens


class Dialect(NamedTuple):
    """How one agent's updates and results are to be read."""

    reports_cost: bool | None = None
    """Whether it sends a cost at the end of each turn. None where only a session can tell."""
    is_paired: bool = False
    """It sends two updates for a call: first its context + 1, and then its context + output."""
    cache_ms: int | None = None
    """How long its provider keeps an unused cache, where that is known."""
    repeats_on_cancel: bool = False
    subagents_outlive_cancel: bool = False
    """No cancel reaches any of its subagents. If only some are missed, their calls say so."""
    total_is_sum_of_log: bool = False
    """Its running total holds nothing but logged calls, and so gives away any that are missing."""
    fork_keeps_total: bool = False
    """A fork's running total starts from its parent's."""
    result_is_last_call: bool = False
    input_includes_cache: bool | None = None
    output_includes_thoughts: bool | None = None
    """For these two, None lets the result's own `totalTokens` tell."""

    def tokens_of(
        self, fresh: int, output: int, written: int, read: int, thoughts: int, total: int
    ) -> Tokens:
        """Sorts the counts in ACP's usage object into kinds that don't overlap."""
        includes_cache = self.input_includes_cache
        if includes_cache is None:
            includes_cache = fresh >= read + written and total - fresh - output in (0, thoughts)
        if includes_cache:
            fresh = max(0, fresh - read - written)
        includes_thoughts = self.output_includes_thoughts
        if includes_thoughts is None:
            includes_thoughts = thoughts <= output and total == fresh + written + read + output
        return Tokens(fresh, output if includes_thoughts else output + thoughts, written, read)


UNKNOWN = Dialect()

ALIASES = ("", "default", "auto")
"""Names that stand for a model without being one."""


class Update(NamedTuple):
    """A `usage_update`, apart from its reading."""

    context_tokens: int
    has_cost: bool = False
    model: str = ""
    dialect: Dialect = UNKNOWN
    """Set where its form gives its agent away, whatever name that runs under."""
    is_metered: bool = False
    """`budgeter meter` has added its cost, which leaves out the running turn."""
    is_free: bool = False
    """Its cost is zero."""
    is_notice: bool = False
    """It tells of something else, such as a quota, and only repeats the last size."""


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
