"""Downloads the current price list, and turns it into the file that a home keeps, and back.

The updater of genai-prices gives objects and not the text that it fetched. They are written out
again as JSON in that library's own layout, beside the version of it that was installed.
"""

import json
import re
from dataclasses import dataclass, fields, is_dataclass
from datetime import date, time
from decimal import Decimal
from typing import Any

import genai_prices
from genai_prices.types import ModelPrice, Provider, TieredPrices
from genai_prices.update_prices import DEFAULT_UPDATE_URL, UpdatePrices
from pydantic import ConfigDict, TypeAdapter

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import MAX_UNITS
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.pricing.rates import expense_of

DEFAULT_URL = DEFAULT_UPDATE_URL
_UNUSED_FIELDS = {"extractors", "description", "price_comments", "pricing_urls"}
_MOST_DECIMALS = 40
_SHAPE_ERRORS = (KeyError, TypeError, AssertionError, StopIteration, RecursionError, re.error)
"""What JSON of the wrong shape raises besides ValueError, here and in genai-prices."""
_RATES = TypeAdapter(dict[str, Decimal | TieredPrices])
_PROVIDERS = TypeAdapter(list[Provider], config=ConfigDict(arbitrary_types_allowed=True))


@dataclass(frozen=True)
class KeptList:
    """What `price --update` has fetched."""

    package_version: str
    """The version of genai-prices at the time. A later one is taken to bundle newer prices."""
    providers: list[Provider]


def download(url: str) -> bytes:
    """The one use of the network. Gives a file that `decode` accepts, or raises UserError."""
    try:
        snapshot = UpdatePrices(url=url).fetch()
        data = encode(KeptList(genai_prices.__version__, snapshot.providers if snapshot else []))
        decode(data)
    # The updater passes on the errors of its HTTP client and of its parsers, of many classes.
    except Exception as error:
        raise UserError(
            f"Can't get a price list from {url}: {_reason(error)}. The prices are unchanged."
        ) from None
    return data


def encode(kept: KeptList) -> bytes:
    return json.dumps(kept, default=_as_json, separators=(",", ":")).encode()


def decode(data: bytes) -> KeptList:
    """Raises ValueError unless it is a list that prices can be looked up in."""
    try:
        document = json.loads(data, object_hook=_from_json)
        providers = _PROVIDERS.validate_python(document["providers"])
        package_version = str(document["package_version"])
    except _SHAPE_ERRORS as error:
        raise ValueError("it is not a valid price list") from error
    for provider in providers:
        provider.models = [model for model in provider.models if model.prices]
    if not any(expense_of(model) for provider in providers for model in provider.models):
        raise ValueError("it has no prices")
    return KeptList(package_version, providers)


def _reason(error: Exception) -> str:
    if response := getattr(error, "response", None):
        return f"the server answered {response.status_code} {response.reason_phrase}"
    is_from_a_parser = isinstance(error, ValueError) and type(error) is not ValueError
    if is_from_a_parser:
        return "it is not a valid price list"
    return clipped(str(error).partition("\n")[0] or type(error).__name__, 200).rstrip(".")


def _as_json(value: object) -> object:
    if isinstance(value, (Decimal, date, time)):
        return str(value)
    if is_dataclass(value):
        named = {field.name: getattr(value, field.name) for field in fields(value)}
    else:
        named = vars(value)
    # The fields `or_` and `and_` are `or` and `and` in JSON.
    return {
        name.removesuffix("_"): each
        for name, each in named.items()
        if each is not None and name not in _UNUSED_FIELDS and not name.startswith("_")
    }


def _from_json(document: dict[str, Any]) -> dict[str, Any]:
    """Checks what would otherwise fail in the middle of a lookup, and builds each `ModelPrice`."""
    if "regex" in document:
        re.compile(document["regex"])
    if isinstance(document.get("prices"), dict):
        rates = _RATES.validate_python(document["prices"])
        if not all(map(_is_possible, rates.values())):
            raise ValueError("it has a price that is negative or out of range")
        document["prices"] = ModelPrice(**rates)
    return document


def _is_possible(rate: Decimal | TieredPrices) -> bool:
    if isinstance(rate, TieredPrices):
        has_real_steps = all(tier.start >= 0 and _is_possible(tier.price) for tier in rate.tiers)
        return has_real_steps and _is_possible(rate.base)
    return 0 <= rate <= MAX_UNITS and rate.adjusted() >= -_MOST_DECIMALS
