import subprocess
import sys

import pytest

from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.pricing import find_price
from tests.support import at, budgeter, settings_of, usd


def price(name, conf=""):
    return find_price([name], settings_of(conf).rules, at("2026-12-01T12:00"))


def test_a_bundled_price():
    assert price("claude-opus-4-6").at(0).of(Tokens(22, 5572, 11_940, 521_904)) == usd(0.474987)


def test_an_own_price():
    found = price("glm", "[price:glm*]\nINPUT=1.40\nOUTPUT=4.40\nCACHE_READ=0.26")
    assert found.at(0).of(Tokens(334_076, 139_931, 0, 15_623_360)) == usd(5.1454764)
    assert found.at(0).cache_creation == 140


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("gpt-6.2-sol[low]", "openai/gpt-6.2-sol"),
        ("GPT-5/high", "openai/gpt-5"),
        ("anthropic/claude-sonnet-4-5", "anthropic/claude-sonnet-4-5"),
        ("some-gateway/claude-sonnet-4-5-20250929", "anthropic/claude-sonnet-4-5"),
        ("openrouter/anthropic/claude-sonnet-4.5", "openrouter/anthropic/claude-sonnet-4.5"),
    ],
)
def test_names_as_agents_spell_them(name, model):
    assert price(name).source == f"genai-prices, for {model}"


@pytest.mark.parametrize(
    "name", ["home-made-1", "ollama/deepseek-r1", "auto", "default", "", "/", "[", "x" * 300]
)
def test_no_price_is_never_zero(name):
    assert price(name) is None


def test_dollars_are_never_taken_for_another_currency():
    assert price("gpt-5", "CURRENCY=EUR") is None


def test_the_most_exact_section_wins():
    conf = "[price:*]\nINPUT=1\nOUTPUT=1\n[price:gpt-5]\nINPUT=2\nOUTPUT=2"
    assert [price(name, conf).at(0).input for name in ("gpt-5[low]", "gpt-4o")] == [200, 100]


def test_an_aliass_section_comes_after_the_real_models_price():
    rules = settings_of("[price:auto]\nINPUT=10\nOUTPUT=10").rules
    found = [find_price([name, "auto"], rules, at("2026-12-01T12:00")) for name in ("gpt-5", "new")]
    assert [each.at(0).input for each in found] == [125, 1000]


def test_a_bedrock_id():
    assert "for aws/" in price("us.anthropic.claude-sonnet-4-5-20250929-v1:0").source


def test_the_command(home):
    shown = " ".join(budgeter("price", "claude-opus-4-6").stdout.split())
    assert "genai-prices" in shown and "CACHE_WRITE $6.25 CACHE_READ $0.50" in shown
    assert "Add [price:home-made-1]" in budgeter("price", "home-made-1", code=1).stderr


def test_status_does_not_load_the_prices(home):
    home.conf.write_text("STRICT=true")
    command = [sys.executable, "-X", "importtime", "-m", "hydra_budgeter", "status"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "hydra_budgeter.core.ledger" in imported and "genai_prices" not in imported
