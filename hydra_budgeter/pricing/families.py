"""Which listed model lends its rates to one that the list lacks."""

from collections.abc import Iterable
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from hydra_budgeter.core.prices import Rate
from hydra_budgeter.pricing import names
from hydra_budgeter.pricing.catalog import Catalog, Listing, exact_names
from hydra_budgeter.pricing.names import Lineage
from hydra_budgeter.pricing.rates import expense_of

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo


class _Member(NamedTuple):
    """One name of a listed model. `gpt-5.5` is in two families, as `gpt-5.5-codex` names it too."""

    name: str
    lineage: Lineage
    model: "ModelInfo"


def find_relative(catalog: Catalog, name: str) -> Listing | None:
    """The newest of the name's family, from the provider in the name if that sells it."""
    parts = name.split("/")
    for index in reversed(range(len(parts))):
        region, maker, model_name = names.as_bedrock_id(parts[index])
        if relative := _relative_of(catalog, model_name):
            found = catalog.find("/".join([*parts[:index], f"{region}{maker}{relative.name}"]))
            asks_for_fast = names.without_fast_mark(model_name) != model_name
            is_fast = asks_for_fast and "fast" not in relative.lineage.family
            return found and found._replace(is_fast=is_fast)
    return None


def _relative_of(catalog: Catalog, model_name: str) -> _Member | None:
    wanted = names.lineage_of(model_name)
    is_one_bare_word = not wanted.version and len(wanted.family) == 1
    if not wanted.family or is_one_bare_word:
        return None
    if maker := catalog.maker_of(model_name):
        return _among_makers_models(_members(catalog, maker.id), wanted)
    if not wanted.version:
        return None
    # The list knows no maker for some families, such as Qwen's.
    found = (_in_family(_members(catalog, seller.id), wanted) for seller in catalog.sellers())
    return next(filter(None, found), None)


def _among_makers_models(members: list[_Member], wanted: Lineage) -> _Member | None:
    """A name with new words, such as `claude-opus-9-thinking`, loses them from the end."""
    if found := _in_family(members, wanted):
        return found
    if not wanted.version:
        return None
    for length in reversed(range(1, len(wanted.family))):
        stem = wanted.family[:length]
        same_version = (each for each in members if each.lineage == (stem, wanted.version))
        same_stem = (each for each in members if each.lineage.family[:length] == stem)
        if found := _newest(same_version) or _newest(same_stem):
            return found
    return None


def _in_family(members: list[_Member], wanted: Lineage) -> _Member | None:
    """A listed version under a new date keeps that version's rates."""
    family = [each for each in members if each.lineage.family == wanted.family]
    same_version = (each for each in family if wanted.version and each.lineage == wanted)
    return _newest(same_version) or _newest(family)


def _newest(members: Iterable[_Member]) -> _Member | None:
    """Of several that are as new, the one with the plainest name, and then the most expensive."""

    def rank(member: _Member) -> tuple[tuple[int, ...], int, Rate]:
        family, version = member.lineage
        return version, -len(family), expense_of(member.model) or 0

    return max((each for each in members if expense_of(each.model)), key=rank, default=None)


@lru_cache(maxsize=128)
def _members(catalog: Catalog, provider_id: str) -> list[_Member]:
    provider = next(each for each in catalog.providers if each.id == provider_id)
    return [
        _Member(names.last_part(name), names.lineage_of(name), model)
        for model in provider.models
        for name in exact_names(model)
        if not names.is_free(name)
    ]
