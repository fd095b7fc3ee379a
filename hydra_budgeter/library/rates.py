"""Token counts and their prices."""

from enum import Enum
from fractions import Fraction
from time import time
from typing import Any, NamedTuple, Protocol, Self

from hydra_budgeter.core.metering.dialects import UNKNOWN
from hydra_budgeter.core.prices import FAST, CallUsage, Rate, TokenRates, Tokens
from hydra_budgeter.library.amounts import Amount, count_of, ratio

_LARGEST_CONTEXT = 1_000_000
"""A usage with this much input is taken for a sum, which says nothing of any call's context."""


class TokenKind(Enum):
    """Each value is the name of its rate."""

    INPUT = "input"
    OUTPUT = "output"
    CACHE_CREATION = "cache_creation"
    CACHE_READ = "cache_read"


class Usage(NamedTuple):
    """As Anthropic counts: `input_tokens` leaves the cached tokens out."""

    input_tokens: int
    output_tokens: int
    cache_creation_input_tokens: int = 0
    cache_read_input_tokens: int = 0


class UsageLike(Protocol):
    """Cached tokens are read too, under the names that Anthropic, OpenAI or ACP gives them."""

    @property
    def input_tokens(self) -> int | None: ...
    @property
    def output_tokens(self) -> int | None: ...


class Rates(TokenRates):
    """Micro-cents for one token: $3 for a million tokens is 300."""

    _listing: "tuple[str, int, int] | None" = None
    """For those of `for_model`: the model, the context size and the time that they are for."""

    def __new__(
        cls,
        input: Amount | Rate,
        output: Amount | Rate,
        cache_creation: Amount | Rate,
        cache_read: Amount | Rate,
    ) -> Self:
        return super().__new__(cls, *map(_rate, (input, output, cache_creation, cache_read)))

    @classmethod
    def flat(cls, n: Amount | Rate) -> Self:
        return cls(n, n, n, n)

    @classmethod
    def for_model(cls, name: str, context_tokens: int = 0) -> Self:
        """From the bundled prices, for a context of this size. Raises LookupError without one."""
        from hydra_budgeter.pricing import bundled_price

        at_ms = int(time() * 1000)
        if (price := bundled_price(name, at_ms)) is None:
            raise LookupError(f"{name!r:.80} has no known price. Give its rates with Rates(...).")
        rates = cls(*price.at(context_tokens).rates)
        rates._listing = name, context_tokens, at_ms
        return rates


def costs_of(usage: UsageLike, rates: Rates) -> tuple[Rate, Rate]:
    """Exactly, of all that goes in and of the output. A listed model is priced as a guard does."""
    tokens = fresh, output, written, read = tokens_in(usage)
    if (listing := getattr(rates, "_listing", None)) is None:
        return rates.of((fresh, 0, written, read)), rates.output * output
    from hydra_budgeter.pricing import bundled_price

    name, context_tokens, at_ms = listing
    is_fast = getattr(usage, "speed", None) == FAST
    tier = FAST if is_fast else getattr(usage, "service_tier", "") or ""
    price = bundled_price(name, at_ms, tier)
    assert price is not None
    is_us_only = getattr(usage, "inference_geo", None) == "us"
    call_usage = CallUsage(
        tokens._replace(output=0),
        _detail(usage, "cache_creation", "ephemeral_1h_input_tokens"),
        _detail(usage, "server_tool_use", "web_search_requests"),
        is_us_only,
    )
    is_of_acp = hasattr(usage, "cached_read_tokens")
    is_sum_of_calls = is_of_acp or call_usage.context_tokens >= _LARGEST_CONTEXT
    context_tokens = context_tokens or (0 if is_sum_of_calls else call_usage.context_tokens)
    output_usage = CallUsage(Tokens(output=output), is_us_only=is_us_only)
    return price.of(call_usage, context_tokens), price.of(output_usage, context_tokens)


def tokens_in(usage: UsageLike) -> Tokens:
    if hasattr(usage, "cache_creation_input_tokens") or hasattr(usage, "cache_read_input_tokens"):
        written = _count(getattr(usage, "cache_creation_input_tokens", 0))
        read = _count(getattr(usage, "cache_read_input_tokens", 0))
        return Tokens(_count(usage.input_tokens), _count(usage.output_tokens), written, read)
    if hasattr(usage, "input_tokens_details") or not hasattr(usage, "input_tokens"):
        return _as_openai_counts(usage)
    return _as_acp_counts(usage)


def _as_openai_counts(usage: Any) -> Tokens:
    """Its input includes the cached tokens. Chat completions have other names than responses."""
    is_chat = hasattr(usage, "prompt_tokens")
    read_in = usage.prompt_tokens if is_chat else usage.input_tokens
    output = usage.completion_tokens if is_chat else usage.output_tokens
    details = "prompt_tokens_details" if is_chat else "input_tokens_details"
    written = _detail(usage, details, "cache_write_tokens")
    read = _detail(usage, details, "cached_tokens")
    return Tokens(max(0, _count(read_in) - written - read), _count(output), written, read)


def _as_acp_counts(usage: UsageLike) -> Tokens:
    names = "cached_write_tokens", "cached_read_tokens", "thought_tokens", "total_tokens"
    others = (_count(getattr(usage, name, 0)) for name in names)
    return UNKNOWN.tokens_of(_count(usage.input_tokens), _count(usage.output_tokens), *others)


def _detail(usage: object, group: str, name: str) -> int:
    return _count(getattr(getattr(usage, group, None), name, 0))


def _count(value: int | None) -> int:
    return count_of(value or 0, "a token count")


def _rate(value: Amount | Rate) -> Rate:
    exact = value.as_integer_ratio() if isinstance(value, Fraction) else ratio(value, "a rate")
    if exact is None or exact[0] < 0:
        raise ValueError(f"a rate must be finite and not negative, not {value!r:.60}")
    return exact[0] if exact[1] == 1 else Fraction(*exact)
