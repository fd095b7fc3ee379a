"""What tokens cost."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from fractions import Fraction

    Rate: TypeAlias = int | Fraction
    """Micro-cents for one token. A fraction stays exact until a whole cost is rounded."""
else:
    # The library is quicker to import without `fractions`.
    Rate = object

PER_MILLION = 1_000_000


class Tokens(NamedTuple):
    """Four kinds that don't overlap: `input` leaves the cached tokens out."""

    input: int = 0
    output: int = 0
    cache_creation: int = 0
    cache_read: int = 0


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
    """Rounded up, so that many small calls are never free."""
    return -(-micro_cents // 1)


class Price(NamedTuple):
    """A model's rates, and where they come from."""

    source: str
    steps: tuple[tuple[int, TokenRates], ...]
    """Rates, and the context size above which they hold; the first holds from zero."""

    def at(self, context_tokens: int) -> TokenRates:
        later = [rates for above, rates in self.steps[1:] if context_tokens > above]
        return later[-1] if later else self.steps[0][1]
