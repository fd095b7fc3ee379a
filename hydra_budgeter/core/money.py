"""Money as integer micro-cents, and its spelling."""

MICRO_CENTS = 10**8
"""Micro-cents in one unit of any currency."""
ONE_CENT = MICRO_CENTS // 100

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


def rounded_up(micro_cents: int, step_micro_cents: int = ONE_CENT) -> int:
    return -(-micro_cents // step_micro_cents) * step_micro_cents


def exact(micro_cents: int) -> str:
    """The shortest decimal that is this amount, as a file or a command would take it."""
    whole, part = divmod(micro_cents, MICRO_CENTS)
    return f"{whole}.{part:08d}".rstrip("0").rstrip(".")


def spell(micro_cents: int, currency: str, as_code: bool = False) -> str:
    """`$6.00` or `CHF 6.00`. An amount under a cent keeps two digits, and never reads as zero."""
    decimals = _decimals_of(currency)
    if 0 < micro_cents < 10 ** (8 - decimals):
        decimals = min(8, 10 - len(str(micro_cents)))
    step = 10 ** (8 - decimals)
    return spell_exactly((micro_cents + step // 2) // step * step, currency, as_code)


def spell_exactly(micro_cents: int, currency: str, as_code: bool = False) -> str:
    """With all its digits, as a price for a million tokens needs."""
    if currency == PERCENT:
        return f"{exact(micro_cents)}%"
    whole, part = divmod(micro_cents, MICRO_CENTS)
    digits = f"{part:08d}".rstrip("0").ljust(_decimals_of(currency), "0")
    symbol = SYMBOLS[currency] if currency in SYMBOLS and not as_code else f"{currency} "
    return f"{symbol}{whole:,}{'.' if digits else ''}{digits}"


def _decimals_of(currency: str) -> int:
    return 0 if currency in _WITHOUT_CENTS else 2
