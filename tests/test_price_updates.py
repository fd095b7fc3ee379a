"""`price --update`, against a server on the loopback address."""

import asyncio
import json
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from hydra_budgeter import pricing
from hydra_budgeter.guard.price_list import PriceList
from hydra_budgeter.pricing import kept
from tests.support import at, budgeter, budgeter_here, settings_of


def feed(output=77, **changes):
    prices = {"input_mtok": 1, "output_mtok": output}
    models = [
        {"id": name, "match": {"equals": name}, "prices": prices} | changes
        for name in ("claude-opus-99", "claude-opus-4-6")
    ]
    return [{"id": "anthropic", "name": "Anthropic", "api_pattern": "x", "models": models}]


@pytest.fixture(autouse=True)
def no_home_is_left_in_use():
    yield
    pricing.use(None)


@pytest.fixture
def update(monkeypatch):
    """Runs the command against a server that gives this answer."""
    answer = SimpleNamespace()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(answer.status)
            self.end_headers()
            self.wfile.write(answer.body)

        def log_message(self, *_):
            pass

    def run(body, status=200, code=0):
        answer.status = status
        answer.body = body if isinstance(body, bytes) else json.dumps(body).encode()
        url = f"http://127.0.0.1:{server.server_port}/prices"
        return budgeter_here("price", "--update", "--url", url, code=code)

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield run
        server.shutdown()


def output_rate(name):
    return pricing.bundled_price(name, at("2026-12-01T12:00")).at(0).rates.output


def test_an_update_adds_and_changes_models_and_loses_none(home, update):
    before = pricing.edition(home)
    update(feed())
    assert "OUTPUT $77.00" in " ".join(budgeter("price", "claude-opus-99").stdout.split())
    pricing.use(home)
    names = "claude-opus-4-6", "claude-opus-4.6", "claude-opus-4-8", "gpt-5"
    assert [output_rate(name) for name in names] == [7700, 7700, 2500, 1000]
    assert before != pricing.edition(home) == pricing.load().edition
    assert "genai_prices:update" not in [thread.name for thread in threading.enumerate()]


def test_the_whole_bundled_list_survives_being_kept(home, update):
    def essentials(providers):
        models = [model for provider in providers for model in provider.models]
        return [(each.id, each.match, each.prices, each.price_variants) for each in models]

    bundled = pricing.load().providers
    update(json.loads(kept.encode(kept.KeptList("", bundled)))["providers"])
    assert essentials(kept.decode(home.kept_prices.read_bytes()).providers) == essentials(bundled)


@pytest.mark.parametrize(
    ("body", "status", "reason"),
    [
        (feed(), 503, "the server answered 503"),
        (b"", 200, "not a valid price list"),
        (b"<html>", 200, "not a valid price list"),
        ([{"id": "x"}], 200, "not a valid price list"),
        ({"error": "no"}, 200, "Expected a provider array"),
        ([], 200, "it has no prices"),
        (feed(prices={}), 200, "it has no prices"),
        (feed(prices=[]), 200, "it has no prices"),
        (feed(-1), 200, "negative or out of range"),
        (feed("1e999999"), 200, "negative or out of range"),
        (feed(match={"regex": "("}), 200, "not a valid price list"),
    ],
)
def test_a_bad_download_changes_nothing(home, update, body, status, reason):
    update(feed())
    before = pricing.edition(home), home.kept_prices.read_bytes()
    error = update(body, status, code=1).stderr
    assert reason in error and error.endswith("The prices are unchanged.\n")
    assert (pricing.edition(home), home.kept_prices.read_bytes()) == before


def test_a_url_that_is_none(home):
    assert (
        "Can't get a price list" in budgeter_here("price", "--update", "--url", "", code=1).stderr
    )
    assert not home.kept_prices.exists()


def test_the_default_url_is_that_of_genai_prices():
    assert kept.DEFAULT_URL == "https://genai-prices.pydantic.dev/v1/prices"


@pytest.mark.parametrize("arguments", [(), ("gpt-5", "--url", "x")])
def test_usage_errors(arguments):
    assert "--update" in budgeter_here("price", *arguments, code=2).stderr


def test_after_an_upgrade_the_bundled_list_comes_first(home, update):
    update(feed())
    document = json.loads(home.kept_prices.read_bytes())
    home.kept_prices.write_text(json.dumps(document | {"package_version": "0.3.11"}))
    pricing.use(home)
    assert [output_rate("claude-opus-4-6"), output_rate("claude-opus-99")] == [2500, 7700]


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\xff",
        b"[]",
        b'{"providers": [',
        *(
            json.dumps({"package_version": "9", "providers": feed(match=match)}).encode()
            for match in ({}, 5, {"regex": 5})
        ),
    ],
)
def test_a_damaged_file_leaves_the_bundled_list(home, data):
    home.own.mkdir()
    home.kept_prices.write_bytes(data)
    pricing.use(home)
    assert output_rate("claude-opus-4-6") == 2500
    assert "is damaged" in pricing.load().problem.fact


def test_the_command_tells_of_damage_and_an_update_mends_it(home, update):
    home.own.mkdir()
    home.kept_prices.write_text("{")
    assert f"{home.kept_prices} is damaged" in budgeter("price", "gpt-5").stderr
    update(feed())
    assert budgeter("price", "gpt-5").stderr == ""


def test_naming_the_home_and_the_edition_loads_no_prices():
    code = (
        "import sys; from hydra_budgeter import pricing; from hydra_budgeter.home import Home; "
        "pricing.use(Home.find()); pricing.edition(Home.find()); "
        "assert not {'genai_prices', 'pydantic'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


async def test_a_guard_takes_up_a_changed_file_off_its_loop(home, update, monkeypatch):
    async def taken_up():
        async with asyncio.timeout(30):
            while prices.edition != pricing.edition(home):
                prices.look()
                await asyncio.sleep(0.01)

    prices = PriceList(home, SimpleNamespace(rules=settings_of("").rules))
    prices.start_loading()
    await taken_up()
    update(feed())
    may_read, decode = threading.Event(), kept.decode
    monkeypatch.setattr(kept, "decode", lambda data: may_read.wait(30) and decode(data))
    prices.look()
    assert prices.is_loaded and output_rate("claude-opus-4-6") == 2500
    may_read.set()
    await taken_up()
    assert output_rate("claude-opus-4-6") == 7700
    home.kept_prices.write_text("{")
    await taken_up()
    assert output_rate("claude-opus-4-6") == 2500 and "is damaged" in prices.problem.fact
