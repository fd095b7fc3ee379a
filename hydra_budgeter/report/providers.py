"""Which company a model's spend goes to, as far as the model's name tells."""

from hydra_budgeter.core.metering.dialects import ALIASES
from hydra_budgeter.core.prices import is_local
from hydra_budgeter.pricing import names
from hydra_budgeter.pricing.catalog import Catalog
from hydra_budgeter.report.labels import UNKNOWN

_LOCAL = "(local models)"


def provider_of(model: str, catalog: Catalog) -> str:
    """The seller in a name such as `openrouter/…`, and otherwise the model's maker."""
    from genai_prices.data_snapshot import find_provider_by_id

    name = names.tidy(model)
    if name in ALIASES:
        return UNKNOWN
    if is_local(name):
        return _LOCAL
    parts = name.split("/")
    sellers = parts[:1] if len(parts) > 1 else []
    if names.as_bedrock_id(parts[-1]).maker:
        sellers.append("aws")
    candidates = [
        *(find_provider_by_id(catalog.providers, seller) for seller in sellers),
        *map(catalog.maker_of, reversed(parts)),
    ]
    provider = next(filter(None, candidates), None)
    return provider.name if provider else UNKNOWN
