"""Money as integer micro-cents, and its spelling."""

MICRO_CENTS = 10**8
"""Micro-cents in one unit of any currency."""

MAX_UNITS = 10**15
"""Anything larger is a fault in its sender, not an amount."""

DOLLARS = "USD"
"""The currency of the listed prices, and of the costs in agents' logs."""
SYMBOLS = {"USD": "$", "EUR": "€", "GBP": "£", "JPY": "¥", "INR": "₹", "KRW": "₩", "ILS": "₪"}
PERCENT = "%"
"""Takes the place of a currency where an amount is a share of a quota."""
_WITHOUT_CENTS = {"JPY", "KRW"}


def reported(value: object) -> int:
    """Micro-cents in an amount that a program reported; 0 unless it is a positive number."""
    if isinstance(value, (float, int)) and value is not True and 0 < value <= MAX_UNITS:
        # The whole part is scaled apart, so that a large float's last digits don't blur.
        whole = int(value)
        return whole * MICRO_CENTS + round((value - whole) * MICRO_CENTS)
    return 0


def units(micro_cents: int) -> float:
    return micro_cents / MICRO_CENTS


def optional_units(micro_cents: int | None) -> float | None:
    return None if micro_cents is None else units(micro_cents)


def exact(micro_cents: int) -> str:
    """The shortest decimal that is this amount, as a file or a command would take it."""
    whole, part = divmod(micro_cents, MICRO_CENTS)
    return f"{whole}.{part:08d}".rstrip("0").rstrip(".")


def spell(micro_cents: int, currency: str, beside: int | None = None, as_code: bool = False) -> str:
    """`$6.00` or `CHF 6.00`.

    More decimals appear where the amount would read as zero, and where the limit that it
    stands `beside` has more.
    """
    if currency == PERCENT:
        return f"{exact(micro_cents)}%"
    fewest = 0 if currency in _WITHOUT_CENTS else 2
    decimals = max(fewest, len(exact(beside or 0).partition(".")[2]))
    while 0 < micro_cents < 10 ** (8 - decimals):
        decimals += 1
    step = 10 ** (8 - decimals)
    whole, part = divmod((micro_cents + step // 2) // step * step, MICRO_CENTS)
    digits = f"{part:08d}".rstrip("0").ljust(fewest, "0")
    symbol = SYMBOLS[currency] if currency in SYMBOLS and not as_code else f"{currency} "
    return f"{symbol}{whole:,}{'.' if digits else ''}{digits}"


def spell_limit(micro_cents: int, currency: str) -> str:
    """A limit is never rounded."""
    return spell(micro_cents, currency, beside=micro_cents)
