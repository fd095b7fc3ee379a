import subprocess
import sys
from datetime import date
from fractions import Fraction
from types import SimpleNamespace

import pytest

from hydra_budgeter import Rates
from hydra_budgeter.core.prices import CallUsage, Tokens, is_local
from hydra_budgeter.library.rates import costs_of
from hydra_budgeter.pricing import bundled_price, find_price, newest_change
from tests.support import at, budgeter, settings_of, usd


def price(name, conf="", tier=""):
    return find_price([name], settings_of(conf).rules, at("2026-12-01T12:00"), tier)


def test_a_bundled_price():
    assert price("claude-opus-4-6").at(0).rates.of(Tokens(22, 5572, 11_940, 521_904)) == usd(
        0.474987
    )


def test_an_own_price():
    found = price("glm", "[price:glm*]\nINPUT=1.40\nOUTPUT=4.40\nCACHE_READ=0.26")
    assert found.at(0).rates.of(Tokens(334_076, 139_931, 0, 15_623_360)) == usd(5.1454764)
    assert found.at(0).rates.cache_creation == 140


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


@pytest.mark.parametrize(
    "name",
    [
        "ollama/gpt-5",
        "lm-studio/openai/gpt-oss-20b",
        "LMStudio/deepseek-r1",
        "llama.cpp/mistral-large",
        "deepseek-r1:8b",
        "my-box/deepseek-r1:1.5b-qwen-distill-q4_K_M",
        "mixtral:8x7b",
        "gemma3:270m",
    ],
)
def test_a_local_model_has_only_the_users_price(name):
    assert is_local(name) and price(name) is None
    assert price(name, "[price:*]\nINPUT=1\nOUTPUT=1").at(0).rates.input == 100


@pytest.mark.parametrize(
    "name", ["us.amazon.nova-pro-v1:0", "gpt-5:batch", "gpt-oss:120b-cloud", "claude-opus-4-6:1m"]
)
def test_a_colon_alone_makes_no_model_local(name):
    assert not is_local(name)


@pytest.mark.parametrize(
    ("name", "tier", "output"),
    [
        ("claude-opus-4-8", "standard", 2500),
        ("claude-opus-4-8", "fast", 5000),
        ("claude-opus-4-8", "priority", 2500),
        ("claude-opus-4-8-fast", "", 5000),
        ("anthropic/claude-opus-4-8-fast[1m]", "", 5000),
        ("gpt-5.5", "priority", 7500),
        ("gpt-5.5[low]", "fast", 7500),
        ("openai/gpt-5.5-fast", "", 7500),
        ("gpt-5.5", "flex", 1500),
        ("gpt-5.5", "never-heard-of", 3000),
        ("grok-code-fast-1", "", 150),
    ],
)
def test_tiers(name, tier, output):
    assert price(name, tier=tier).at(0).rates.output == output


def test_one_hour_writes_and_web_searches():
    call_usage = CallUsage(Tokens(cache_creation=300_000), hour_writes=100_000, web_searches=3)
    assert price("claude-opus-4-8").of(call_usage, 0) == usd(2.28)
    own = "[price:m]\nINPUT=1\nOUTPUT=1\nCACHE_WRITE=2\n"
    assert price("m", own).of(call_usage, 0) == usd(0.6)
    assert price("m", own + "CACHE_WRITE_1H=4").of(call_usage, 0) == usd(0.8)


def test_the_users_price_for_a_fast_tier():
    conf = "[price:m]\nINPUT=1\nOUTPUT=1\n[price:m-fast]\nINPUT=3\nOUTPUT=3"
    assert [price("m", conf, tier).at(0).rates.input for tier in ("", "fast")] == [100, 300]


def test_announced_changes_do_not_make_the_prices_look_newer():
    assert date(2026, 11, 1) < newest_change(date(2030, 1, 1)) == newest_change(date(2029, 1, 1))
    assert newest_change(date(2030, 1, 1)).day != 1


def test_dollars_are_never_taken_for_another_currency():
    assert price("gpt-5", "CURRENCY=EUR") is None


def test_the_most_exact_section_wins():
    conf = "[price:*]\nINPUT=1\nOUTPUT=1\n[price:gpt-5]\nINPUT=2\nOUTPUT=2"
    assert [price(name, conf).at(0).rates.input for name in ("gpt-5[low]", "gpt-4o")] == [200, 100]


def test_an_aliass_section_comes_after_the_real_models_price():
    rules = settings_of("[price:auto]\nINPUT=10\nOUTPUT=10").rules
    found = [find_price([name, "auto"], rules, at("2026-12-01T12:00")) for name in ("gpt-5", "new")]
    assert [each.at(0).rates.input for each in found] == [125, 1000]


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
    assert "hydra_budgeter.core.ledger.ledger" in imported and "genai_prices" not in imported


@pytest.mark.parametrize(
    ("name", "model", "output"),
    [
        ("openai.gpt-5.5", "aws/openai.gpt-5.5", 3300),
        ("us.openai.gpt-5.5", "aws/openai.gpt-5.5", 3300),
        ("us.openai.gpt-6.2-sol", "aws/regional.openai.gpt-6.2-sol", 1100),
        ("global.openai.gpt-6.2-sol", "aws/global.openai.gpt-6.2-sol", 1000),
        ("openai.gpt-5", "openai/gpt-5", 1000),
        ("system.ai.gpt-oss-20b", "databricks/databricks-gpt-oss-20b", None),
        ("glm-4.6", "zai/GLM-4.6", 220),
        ("some-gateway/glm-4.6", "zai/GLM-4.6", 220),
        ("qwen3-max", "openrouter/qwen/qwen3-max", None),
        ("claude-sonnet-4-5-20250929:1m", "anthropic/claude-sonnet-4-5", 1500),
    ],
)
def test_a_name_that_some_provider_has(name, model, output):
    found = price(name)
    assert (found.source, found.is_guess) == (f"genai-prices, for {model}", False)
    assert output in (None, found.at(0).rates.output)


def test_a_tier_takes_its_first_rates_before_they_begin():
    early = at("2026-09-01T12:00")
    outputs = [bundled_price("gpt-5.5", early, tier).at(0).rates.output for tier in ("", "fast")]
    assert outputs == [3000, 7500]


def test_a_call_kept_in_the_us_pays_a_tenth_more_for_listed_tokens_only():
    call_usage = CallUsage(Tokens(100_000, 10_000), web_searches=1, is_us_only=True)
    assert price("claude-sonnet-4-6").of(call_usage, 0) == usd(0.505)
    assert price("m", "[price:m]\nINPUT=3\nOUTPUT=15").of(call_usage, 0) == usd(0.45)


def test_the_library_charges_for_the_us_and_never_guesses():
    usage = SimpleNamespace(input_tokens=100_000, output_tokens=10_000, inference_geo="us")
    assert costs_of(usage, Rates.for_model("claude-sonnet-4-6")) == (usd(0.33), usd(0.165))
    assert costs_of(usage, Rates(300, 1500, 0, 0)) == (usd(0.3), usd(0.15))
    for name in ("claude-opus-99-9", "claude-opus-4-10"):
        with pytest.raises(LookupError):
            Rates.for_model(name)


def test_listed_prices_are_converted_exactly():
    conf = "CURRENCY=EUR\nRATE=0.857\n[price:m]\nINPUT=1\nOUTPUT=1"
    found = price("claude-opus-4-8", conf)
    assert found.at(0).rates == tuple(map(Fraction, ("428.5", "2142.5", "535.625", "42.85")))
    assert (found.at(0).hour_write, found.web_search) == (857, 857_000)
    assert price("m", conf).at(0).rates.input == 100
    assert price("claude-opus-99", conf).is_guess
    assert price("claude-opus-99", "CURRENCY=EUR") is None


def test_the_command_says_what_is_converted_or_guessed(home):
    home.conf.write_text("CURRENCY=EUR\nRATE=0.9")
    shown = " ".join(budgeter("price", "claude-opus-4-6").stdout.split())
    assert "converted from US dollars at RATE=0.9" in shown and "OUTPUT €22.50" in shown
    guessed = budgeter("price", "claude-opus-99").stdout
    assert "a guess, from genai-prices, for anthropic/claude-opus-" in guessed
