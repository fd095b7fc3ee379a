"""Which listed model a name stands for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from hydra_budgeter.core.metering.dialects import ALIASES
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.pricing import names
from hydra_budgeter.pricing.rates import expense_of

if TYPE_CHECKING:
    from genai_prices.types import MatchLogic, ModelInfo, Provider

_BEDROCK = "aws"
_PREFERRED_SELLERS = ("zai", "openrouter")
"""Z.ai makes GLM, though the list doesn't say so. OpenRouter passes on the makers' prices."""


class Listing(NamedTuple):
    """A model as one provider sells it."""

    provider_id: str
    model: "ModelInfo"
    is_fast: bool = False
    """The name that led here asks for the fast tier."""


class Catalog:
    """One edition of the price list. It never changes, so what is looked up in it can be cached."""

    def __init__(self, providers: "list[Provider]", edition: str, problem: Message | None) -> None:
        self.providers, self.edition = providers, edition
        self.problem = problem
        """Why the home's kept list is left out, if it is."""

    def find(self, name: str) -> Listing | None:
        """The named provider's listing, else the maker's, else any other seller's."""
        plain_name = names.without_fast_mark(name)
        for search in (self._from_provider_or_maker, self._from_any_seller):
            found = search(name)
            # Some models have `-fast` in their own name. In any other name it stands for the tier.
            names_a_tier = plain_name != name and not (found and "fast" in found.model.id.lower())
            if names_a_tier and (plain := search(plain_name)):
                return plain._replace(is_fast=True)
            if found:
                return found
        return None

    def maker_of(self, model_name: str) -> "Provider | None":
        """The provider that claims names like this one, whether or not it lists the model."""
        for provider in self.providers:
            if provider.model_match and provider.model_match.is_match(model_name):
                return provider
        return None

    def sellers(self) -> "list[Provider]":
        """Every provider, with the most trusted first."""
        ranks = {provider_id: rank for rank, provider_id in enumerate(_PREFERRED_SELLERS)}
        return sorted(self.providers, key=lambda provider: ranks.get(provider.id, len(ranks)))

    def _from_provider_or_maker(self, name: str) -> Listing | None:
        for provider, reference in self._spellings(name):
            if provider and (model := self._model_at(provider, reference)):
                return Listing(provider.id, model)
        return None

    def _spellings(self, name: str) -> "Iterator[tuple[Provider | None, str]]":
        """Each provider that may have the model, and what it would call it."""
        parts = name.split("/")
        if len(parts) > 1:
            yield self._provider(parts[0]), "/".join(parts[1:])
        if names.is_free(name):
            # The maker's price is not what this costs.
            return
        region, maker, model = names.as_bedrock_id(parts[-1])
        if maker:
            yield self._provider(_BEDROCK), parts[-1]
            yield self._provider(_BEDROCK), parts[-1].removeprefix(region)
        # The parts are tried from the end, which also gets past a suffix such as gpt-5/high.
        for part in reversed(parts):
            yield self.maker_of(part), part
        if maker:
            yield self.maker_of(model), model

    def _from_any_seller(self, name: str) -> Listing | None:
        """Only by its exact name, and never at zero: another seller's offer may not be ours."""
        wanted = names.as_bedrock_id(names.last_part(name)).model
        if wanted in ALIASES or names.is_free(name):
            return None
        maker = self.maker_of(wanted)
        for provider in [*([maker] if maker else []), *self.sellers()]:
            for model in provider.models:
                if names.last_part(model.id) == wanted and expense_of(model):
                    return Listing(provider.id, model)
        return None

    def _provider(self, name: str) -> "Provider | None":
        from genai_prices.data_snapshot import find_provider_by_id

        return find_provider_by_id(self.providers, name)

    def _model_at(self, provider: "Provider", reference: str) -> "ModelInfo | None":
        """As the list's own search, but without the models that only resemble this name."""
        fallbacks = map(self._provider, provider.fallback_model_providers or ())
        for each in filter(None, [provider, *fallbacks]):
            models = [model for model in each.models if not _only_resembles(reference, model, each)]
            found = replace(each, models=models).find_model(reference)
            if found and expense_of(found) is not None:
                return found
        return None


def exact_names(model: "ModelInfo") -> list[str]:
    """Its id, and the other names that the list spells out in full for it."""
    return [model.id.lower(), *_spelled_out(model.match)]


def _spelled_out(clause: "MatchLogic") -> Iterator[str]:
    if name := getattr(clause, "equals", ""):
        yield name.lower()
    for alternative in getattr(clause, "or_", ()):
        yield from _spelled_out(alternative)


def _only_resembles(reference: str, model: "ModelInfo", provider: "Provider") -> bool:
    """Whether the list matches the name by its start, although it is another model's.

    The pattern for `claude-opus-4-1` also matches `claude-opus-4-10`, a later version, and that
    for `gemini-3.6-flash` matches `gemini-3.6-flash-image`, which is of another listed family.
    """
    matches_any_ending = model.is_match(f"{reference}~")
    if not matches_any_ending:
        return False
    wanted, listed = names.lineage_of(reference), names.lineage_of(model.id)
    if listed.version and wanted.version > listed.version:
        return True
    is_narrower_family = set(wanted.family) > set(listed.family)
    families = (names.lineage_of(each.id).family for each in provider.models)
    return is_narrower_family and wanted.family in families
