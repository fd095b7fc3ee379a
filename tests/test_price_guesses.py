"""Guesses are tested on a list of their own, as the newest of a real family keeps changing."""

from decimal import Decimal

import pytest
from genai_prices.types import (
    ClauseContains,
    ClauseEquals,
    ClauseOr,
    ClauseStartsWith,
    ModelInfo,
    ModelPrice,
    PriceVariant,
    Provider,
)

from hydra_budgeter.pricing import find_price, in_force
from hydra_budgeter.pricing.catalog import Catalog
from tests.support import at, settings_of


def model(name, output, *aliases, is_prefix=False, fast=None):
    clauses = [(ClauseStartsWith if is_prefix else ClauseEquals)(name), *map(ClauseEquals, aliases)]
    variants = fast and [PriceVariant({"speed": "fast"}, ModelPrice(output_mtok=Decimal(fast)))]
    prices = ModelPrice(input_mtok=Decimal(min(1, output)), output_mtok=Decimal(output))
    return ModelInfo(name, ClauseOr(clauses), prices=prices, price_variants=variants)


def provider(name, claims, *models):
    return Provider(name, name, "", model_match=claims and ClauseContains(claims), models=[*models])


PROVIDERS = [
    provider(
        "anthropic",
        "claude",
        model("claude-3-opus-latest", 75),
        model("claude-opus-5", 10, is_prefix=True),
        model("claude-opus-5-6", 20, fast=40),
        model("claude-3-7-sonnet", 14),
        model("claude-sonnet-5-6", 15),
        model("claude-haiku-4-5", 5, is_prefix=True),
    ),
    provider("aws", None, model("us.anthropic.claude-opus-5-6", 22)),
    provider(
        "google",
        "gemini",
        model("gemini-2.5-pro", 8),
        model("gemini-3.1-pro-preview", 12),
        model("gemini-3.5-flash-lite", 2),
        model("gemini-3.8-flash", 7, is_prefix=True),
    ),
    provider(
        "openai",
        "gpt-",
        model("gpt-4-0613", 60),
        model("gpt-5.3-codex", 13),
        model("gpt-5.4", 16, "gpt-5.4-codex"),
        model("gpt-5.4-mini", 4),
        model("gpt-5.5", 30),
    ),
    provider("openrouter", None, model("qwen/qwen3-max", 6), model("gift/gift-1", 0)),
    provider("x-ai", "grok", model("grok-4.20", 3), model("grok-4.7", 9)),
]


@pytest.fixture
def small_list(monkeypatch):
    monkeypatch.setattr(in_force, "_catalog", Catalog(PROVIDERS, "", None))


def price(*names, conf=""):
    return find_price(names, settings_of(conf).rules, at("2026-12-01T12:00"))


@pytest.mark.parametrize(
    ("name", "relative", "output"),
    [
        ("claude-opus-9-9", "anthropic/claude-opus-5-6", 20),
        ("claude-opus-5-9", "anthropic/claude-opus-5-6", 20),
        ("Claude-Opus-9.9-20280101[1m]", "anthropic/claude-opus-5-6", 20),
        ("claude-opus-9-thinking", "anthropic/claude-opus-5-6", 20),
        ("claude-opus-9-fast", "anthropic/claude-opus-5-6 in the fast tier", 40),
        ("claude-ballad-6", "anthropic/claude-opus-5-6", 20),
        ("us.anthropic.claude-opus-9-9-20280101-v1:0", "aws/us.anthropic.claude-opus-5-6", 22),
        ("global.anthropic.claude-sonnet-9-v1:0", "anthropic/claude-sonnet-5-6", 15),
        ("openrouter/anthropic/claude-9-sonnet", "anthropic/claude-sonnet-5-6", 15),
        ("claude-haiku-9@20280101", "anthropic/claude-haiku-4-5", 5),
        ("claude-haiku-4-50:1m", "anthropic/claude-haiku-4-5", 5),
        ("gpt-9", "openai/gpt-5.5", 30),
        ("openai/gpt-9-2028-01-01/high", "openai/gpt-5.5", 30),
        ("gpt-5.4-2028-01-01", "openai/gpt-5.4", 16),
        ("gpt-9-mini", "openai/gpt-5.4-mini", 4),
        ("gpt-9-codex[low]", "openai/gpt-5.4", 16),
        ("gpt-5.3-codex-spark", "openai/gpt-5.3-codex", 13),
        ("gemini-9-pro-preview-05-06", "google/gemini-3.1-pro-preview", 12),
        ("models/gemini-9-flash", "google/gemini-3.8-flash", 7),
        ("gemini-3.8-flash-lite", "google/gemini-3.5-flash-lite", 2),
        ("qwen9-max", "openrouter/qwen/qwen3-max", 6),
        ("grok-9", "x-ai/grok-4.7", 9),
    ],
)
def test_a_new_model_takes_the_rates_of_the_newest_of_its_family(
    small_list, name, relative, output
):
    found = price(name)
    assert (found.source, found.is_guess) == (f"genai-prices, for {relative}", True)
    assert found.at(0).rates.output == output * 100


@pytest.mark.parametrize("name", ["claude-opus-5-20260101", "claude-opus-5.0", "claude-opus-5-6"])
def test_a_listed_version_is_no_guess(small_list, name):
    assert not price(name).is_guess


@pytest.mark.parametrize(
    "name",
    [
        "codex-auto-review",
        "my-model",
        "my-model-2",
        "claude",
        "gpt-unheard-of",
        "gift-1",
        "9",
        "ollama/gpt-9",
        "qwen9-max:8b",
        "openrouter/qwen/qwen3-max:free",
        "gpt-9-free[low]",
    ],
)
def test_no_guess(small_list, name):
    assert price(name) is None


def test_a_local_model_gets_no_guess_by_its_other_name(small_list):
    assert price("gpt-9", "ollama/gpt-9") is None


def test_every_real_price_comes_before_a_guess(small_list):
    found = [
        price("gpt-9", "gpt-5.4"),
        price("gpt-9", conf="[price:gpt-9]\nINPUT=1\nOUTPUT=2"),
        price("gpt-9", "auto", conf="[price:auto]\nINPUT=1\nOUTPUT=3"),
    ]
    assert [each.at(0).rates.output for each in found] == [1600, 200, 300]
    assert not any(each.is_guess for each in found)


@pytest.mark.parametrize(
    "name",
    [
        *(f"claude-{family}-99" for family in ("opus", "sonnet", "haiku")),
        *("claude-opus-4-10", "gpt-99", "gpt-99-mini", "gpt-99-codex"),
        *("gemini-99-pro", "gemini-99-flash", "us.openai.gpt-99-sol"),
    ],
)
def test_the_bundled_list_has_each_agents_families(name):
    found = price(name)
    assert found.is_guess and found.at(0).rates.output > 0
