"""A new model is charged at its family's rates, and put right once it has a price."""

import pytest

from hydra_budgeter.commands import repricing
from hydra_budgeter.core.metering.calls import Call, LoggedTotal
from hydra_budgeter.core.metering.corrections import Surplus, corrections
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.core.session.context import HOOKS, WRAP
from hydra_budgeter.pricing import find_price
from hydra_budgeter.store import guesses
from tests.core.desk import Desk, key, texts
from tests.support import settings_of, usd

NEW, OPUS = "claude-opus-9-9", "claude-opus-4-8"
NO_LIMITS = "SOFT=none\nHARD=none\n"


def priced(dollars_a_million, model=NEW, top=NO_LIMITS):
    return f"{top}[price:{model}]\nINPUT={dollars_a_million}\nOUTPUT=0\nCACHE_WRITE_1H=100\n"


def correct(desk, conf):
    desk.flush()
    is_complete = repricing.correct(desk.home, settings_of(conf).rules)
    desk.configure(conf)
    return is_complete


def figures(desk):
    return desk.spent(), desk.account().estimated_micro_cents


def guessed(model=NEW, conf=NO_LIMITS, **options):
    """A turn of a million tokens. Gives the desk, and what its user was told."""
    desk = Desk(conf, **options)
    desk.send(agent="claude", model=model)
    return desk, texts(desk.log(desk.logged(500, model=model), desk.logged(500, model=model)))


def test_a_guess_is_an_estimate_and_is_told_once():
    desk, (text,) = guessed()
    rate = find_price([NEW], desk.rules, desk.now).at(0).rates.input
    assert figures(desk) == (rate * 1_000_000,) * 2 > (0, 0)
    assert f'"{NEW}" has no price yet' in text


@pytest.mark.parametrize("model", [NEW, "my-model"])
@pytest.mark.parametrize("dollars", [1, 80])
def test_a_section_corrects_guesses_and_zeros_once(model, dollars):
    desk, _ = guessed(model)
    desk.end()
    for conf in priced(dollars, model), priced(dollars, model), priced(7, model):
        assert correct(desk, conf)
        assert figures(desk) == (usd(dollars), 0)
    assert sum(each.input_tokens for each in desk.entries()) == 1_000_000
    assert not any(gap.at_ms for gap in desk.ledger.facts.unpriced.values())


@pytest.mark.parametrize(("dollars", "total"), [(60, 70), (70, 70), (80, 80)])
@pytest.mark.parametrize("model", [NEW, "my-model"])
def test_what_a_reading_has_covered_is_not_charged_again(model, dollars, total):
    desk, _ = guessed(model)
    desk.read(70), desk.end()
    correct(desk, priced(dollars, model))
    assert figures(desk) == (usd(total), 0)


@pytest.mark.parametrize("ends_first", [False, True])
@pytest.mark.parametrize("is_corrected_first", [False, True])
def test_the_next_reading_does_not_repeat_a_correction(ends_first, is_corrected_first):
    euros = f"CURRENCY=EUR\n{NO_LIMITS}"
    desk, _ = guessed(OPUS, euros)
    if ends_first:
        desk.end(is_cancelled=True), desk.send()
    (correct if is_corrected_first else Desk.configure)(desk, f"RATE=1\n{euros}")
    for total in 6, 7.5:
        desk.now += 5000
        desk.log(desk.logged(200, model=OPUS)), desk.read(total, currency="USD")
        correct(desk, f"RATE=1\n{euros}")
    assert figures(desk) == (usd(7.5), 0)


def test_two_models_share_what_a_reading_has_covered():
    desk, _ = guessed("my-a")
    desk.log(desk.logged(1000, model="my-b")), desk.read(4), desk.end()
    correct(desk, priced(5, "my-a")), correct(desk, priced(5, "my-*"))
    assert figures(desk) == (usd(10), 0)


def test_a_listed_price_takes_nothing_back_that_a_reading_has_confirmed():
    desk, _ = guessed()
    desk.read(70), desk.flush()
    found = desk.store.look_up(lambda db: guesses.of_session(db, key("s"), "USD"))
    cheap = find_price(["claude-haiku-4-5"], desk.rules, desk.now)
    for surpluses, lowers in ([Surplus(desk.now, 1)], False), ([], True):
        made = corrections(found, surpluses, lambda _: cheap, desk.rules)
        assert [each.micro_cents < 0 for each in made] == [lowers] * 2


def test_a_correction_stays_before_a_later_reset_and_keeps_the_kinds_of_token():
    desk = Desk(NO_LIMITS)
    desk.log(
        Call("a", desk.now, NEW, CallUsage(Tokens(cache_creation=1_000_000), hour_writes=10_000))
    )
    desk.reset()
    correct(desk, priced(1))
    assert (desk.spent(), sum(each.micro_cents for each in desk.entries())) == (0, usd(1.99))


def test_rate_gives_a_guess_first_and_a_section_the_price():
    euros = f"CURRENCY=EUR\n{NO_LIMITS}"
    desk, _ = guessed(conf=euros)
    desk.end()
    correct(desk, f"RATE=2\n{euros}")
    rate = find_price([NEW], desk.rules, desk.now).at(0).rates.input
    assert figures(desk) == (rate * 1_000_000,) * 2
    correct(desk, priced(1, top=euros))
    assert figures(desk) == (usd(1), 0)


def test_a_total_does_not_repeat_a_correction():
    euros, opus = f"CURRENCY=EUR\n{NO_LIMITS}", "claude-opus-4-8"
    desk, _ = guessed(opus, euros, front_end=HOOKS)
    desk.end()
    correct(desk, f"RATE=1\n{euros}")
    desk.log(
        totals=[
            LoggedTotal(
                "total", usd(5), desk.now, desk.now, (opus,), (desk.logged(1000, model=opus),)
            )
        ]
    )
    assert figures(desk) == (usd(5), 0)


def test_an_estimate_from_a_results_tokens_is_corrected_and_stays_an_estimate():
    desk = Desk(NO_LIMITS, front_end=WRAP)
    desk.send(agent="other", model=NEW), desk.end(tokens=Tokens(1_000_000))
    correct(desk, priced(80))
    assert figures(desk) == (usd(80), usd(80))
