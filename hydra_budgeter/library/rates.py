"""Token counts and their prices."""

from enum import Enum
from typing import NamedTuple, Protocol, Self

from hydra_budgeter.core.prices import Rate, TokenRates
from hydra_budgeter.library.amounts import Amount, count_of, ratio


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
    """The two cache counts of `Usage` are read too, where an object has them."""

    @property
    def input_tokens(self) -> int | None: ...
    @property
    def output_tokens(self) -> int | None: ...


class Rates(TokenRates):
    """Micro-cents for one token: $3 for a million tokens is 300."""

    __slots__ = ()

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
        from time import time

        from hydra_budgeter.pricing import bundled_price

        if (price := bundled_price(name, int(time() * 1000))) is None:
            raise LookupError(f"{name!r:.80} has no known price. Give its rates with Rates(...).")
        return cls(*price.at(context_tokens))


def tokens_in(usage: UsageLike) -> tuple[int, int, int, int]:
    fresh, output = usage.input_tokens or 0, usage.output_tokens or 0
    written = getattr(usage, "cache_creation_input_tokens", 0) or 0
    read = getattr(usage, "cache_read_input_tokens", 0) or 0
    # One test for the usual case: the bits of non-negative ints have no sign.
    if type(fresh + output + written + read) is int and (fresh | output | written | read) >= 0:
        return fresh, output, written, read
    fresh, output, written, read = (
        count_of(count, "a token count") for count in (fresh, output, written, read)
    )
    return fresh, output, written, read


def _rate(value: Amount | Rate) -> Rate:
    from fractions import Fraction

    exact = value.as_integer_ratio() if isinstance(value, Fraction) else ratio(value, "a rate")
    if exact is None or exact[0] < 0:
        raise ValueError(f"a rate must be finite and not negative, not {value!r:.60}")
    return exact[0] if exact[1] == 1 else Fraction(*exact)
