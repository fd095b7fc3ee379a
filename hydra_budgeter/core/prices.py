"""What tokens cost."""

import re
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from fractions import Fraction

    Rate: TypeAlias = int | Fraction
    """Micro-cents for one token. A fraction stays exact until a whole cost is rounded."""
else:
    # The library is quicker to import without `fractions`.
    Rate = object

PER_MILLION = 1_000_000
FAST = "fast"
"""The tier that Anthropic calls fast mode, and OpenAI priority processing."""

_LOCAL_PROVIDER = r"^(ollama(_chat)?|lm[-_ ]?studio|llama[-_.]?cpp|vllm|mlx|local)/"
_SIZE_TAG = r":(?!\dm\b)[ae]?(\d+x)?\d+(\.\d+)?[bm]\b"
"""As Ollama names a model: `qwen3:8b`, `mixtral:8x7b`, `gemma3:270m`. `:1m` is a context size."""


class Tokens(NamedTuple):
    """Four kinds that don't overlap: `input` leaves the cached tokens out."""

    input: int = 0
    output: int = 0
    cache_creation: int = 0
    cache_read: int = 0

    def beyond(self, earlier: "Tokens") -> "Tokens":
        """The rise in each kind, where a fall is none."""
        return Tokens(*(max(0, now - before) for now, before in zip(self, earlier, strict=True)))


class CallUsage(NamedTuple):
    """All that one call is charged for."""

    tokens: Tokens
    hour_writes: int = 0
    """The part of `tokens.cache_creation` that is kept for an hour, and costs more."""
    web_searches: int = 0
    is_us_only: bool = False
    """The provider was told to keep the call in the US, and charges more for its tokens."""

    @property
    def context_tokens(self) -> int:
        tokens = self.tokens
        return tokens.input + tokens.cache_creation + tokens.cache_read

    def beyond(self, earlier: "CallUsage") -> "CallUsage":
        """What this adds to an earlier count of the same call."""
        tokens = self.tokens.beyond(earlier.tokens)
        searches = max(0, self.web_searches - earlier.web_searches)
        hour_writes = min(self.hour_writes, tokens.cache_creation)
        return CallUsage(tokens, hour_writes, searches, self.is_us_only)


class TokenRates(NamedTuple):
    """The rate of each kind of token."""

    input: Rate
    output: Rate
    cache_creation: Rate
    cache_read: Rate

    def of(self, tokens: tuple[int, int, int, int]) -> Rate:
        """The exact cost."""
        return self[0] * tokens[0] + self[1] * tokens[1] + self[2] * tokens[2] + self[3] * tokens[3]


def whole(micro_cents: Rate) -> int:
    """A cost rounded up, so that many small calls are never free."""
    return -(-micro_cents // 1)


class Step(NamedTuple):
    """The rates of a call whose context is above a size."""

    above_tokens: int
    rates: TokenRates
    hour_write: Rate


class Price(NamedTuple):
    """A model's rates, and where they come from."""

    source: str
    steps: tuple[Step, ...]
    """The first step holds from a context of zero tokens."""
    web_search: Rate = 0
    """Micro-cents for one search."""
    is_guess: bool = False
    """These are the rates of another model of its family, as its own are not known."""
    us_only_factor: Rate = 1
    """What the cost of tokens is multiplied by, for a call that is kept in the US."""

    def at(self, context_tokens: int) -> Step:
        for step in reversed(self.steps):
            if context_tokens > step.above_tokens:
                return step
        return self.steps[0]

    def of(self, call_usage: CallUsage, context_tokens: int) -> Rate:
        """The exact cost, at the step that a context of this size is on."""
        _, rates, hour_write = self.at(context_tokens)
        tokens, hour_writes, web_searches, is_us_only = call_usage
        cost = rates.of(tokens)
        if hour_writes:
            cost += (hour_write - rates.cache_creation) * min(hour_writes, tokens.cache_creation)
        if is_us_only:
            cost *= self.us_only_factor
        return cost + self.web_search * web_searches if web_searches else cost


def is_local(model: str) -> bool:
    """Whether a name shows that the model runs on the user's own machine."""
    name = model.lower()
    is_hosted = name.endswith("cloud") or name.startswith("ollama-cloud/")
    return not is_hosted and bool(re.search(f"{_LOCAL_PROVIDER}|{_SIZE_TAG}", name))
