"""The price list that this process uses: the bundled one, together with its home's kept one."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.pricing.catalog import Catalog
from hydra_budgeter.version import __version__

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo, Provider

    from hydra_budgeter.home import Home

_kept_path: Path | None = None
_catalog: Catalog | None = None
"""It is replaced whole, so one thread can load a list while another looks prices up."""


def use(home: "Home | None") -> None:
    """Have this process use the home's kept list too. Nothing is read until a price is needed."""
    global _kept_path, _catalog
    path = home.kept_prices if home else None
    if path != _kept_path:
        _kept_path, _catalog = path, None


def edition(home: "Home") -> str:
    """Changes whenever a process that starts now may find other prices than one before it."""
    from importlib.metadata import version

    return _edition(version("genai-prices"), home.kept_prices)


def is_behind(loaded_edition: str) -> bool:
    """Whether the kept file has changed since this edition was loaded. It costs one `stat`."""
    import genai_prices

    return loaded_edition != _edition(genai_prices.__version__, _kept_path)


def current() -> Catalog:
    """The list as it was last loaded. It blocks only if none has been."""
    return _catalog or load()


def load() -> Catalog:
    """Blocks. Reads the list, unless it is loaded and unchanged. It never goes online."""
    global _catalog
    catalog, path = _catalog, _kept_path
    if catalog is None or is_behind(catalog.edition):
        catalog = _read(path)
        if path == _kept_path:
            _catalog = catalog
    return catalog


def newest_change(today: date) -> date:
    """The data has no date of its own, but prices change every few days, so this is near it.

    A change that is announced ahead nearly always falls on the first of a month, and tells nothing.
    """
    models = [model for provider in load().providers for model in provider.models]
    dated = [each for model in models if isinstance(model.prices, list) for each in model.prices]
    starts = {getattr(each.constraint, "start_date", date.min) for each in dated}
    return max((day for day in starts if day <= today and day.day != 1), default=today)


def _edition(package_version: str, kept_path: Path | None) -> str:
    """Our own version is part of it, as a release may read a name in a new way."""
    packages = f"{__version__} {package_version}"
    if kept_path is None:
        return packages
    try:
        found = kept_path.stat()
    except OSError:
        return packages
    return f"{packages} {found.st_ino}-{found.st_mtime_ns}-{found.st_size}"


def _read(kept_path: Path | None) -> Catalog:
    import logging

    import genai_prices
    from genai_prices.data_snapshot import get_snapshot

    # The edition is taken first, so that a file that is replaced meanwhile is read again.
    read_edition = _edition(genai_prices.__version__, kept_path)
    providers, problem = get_snapshot().providers, None
    try:
        if kept_path and kept_path.exists():
            providers = _with_kept(providers, genai_prices.__version__, kept_path.read_bytes())
    except (OSError, ValueError) as error:
        reason = f"can't be read ({error.strerror})" if isinstance(error, OSError) else "is damaged"
        problem = Message(
            f"The price list {kept_path} {reason}, so the bundled prices are used.",
            "Run `budgeter price --update`, or delete the file.",
        )
        logging.getLogger(__name__).warning("%s", problem.text)
    return Catalog(providers, read_edition, problem)


def _with_kept(bundled: "list[Provider]", package_version: str, data: bytes) -> "list[Provider]":
    from hydra_budgeter.pricing.kept import decode

    kept = decode(data)
    is_upgraded_since = _release(package_version) > _release(kept.package_version)
    if is_upgraded_since:
        return _merged(bundled, kept.providers)
    return _merged(kept.providers, bundled)


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def _merged(newer: "list[Provider]", older: "list[Provider]") -> "list[Provider]":
    """The newer list, with the providers and the models that only the older one has."""
    providers = {provider.id: provider for provider in newer}
    for old in older:
        new = providers.get(old.id, old)
        providers[old.id] = replace(
            new,
            models=[*new.models, *_only_in_older(new, old)],
            model_match=new.model_match or old.model_match,
            provider_match=new.provider_match or old.provider_match,
            fallback_model_providers=new.fallback_model_providers or old.fallback_model_providers,
        )
    return list(providers.values())


def _only_in_older(newer: "Provider", older: "Provider") -> "Iterator[ModelInfo]":
    """A model that both have keeps the older list's names for it, at the newer list's rates."""
    newer_models = {model.id: model for model in newer.models}
    for old in older.models:
        if (new := newer_models.get(old.id)) is None:
            yield old
        elif new.match != old.match:
            yield replace(new, match=old.match)
