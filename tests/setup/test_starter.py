"""The first budgeter.conf, and the sentence that describes it."""

import pytest

from hydra_budgeter.settings.load import load
from tests.support import budgeter_here, usd

USUAL = "$20.00 a day, a warning at $16.00, and at most $10.00 for one turn"


@pytest.mark.parametrize(
    ("flags", "variables", "said", "ask"),
    [
        ("--hard 20", {}, USUAL, 5),
        ("", {"HARD": "20"}, USUAL, 5),
        ("--hard none", {}, "no hard limit", 5),
        ("--hard none --soft 3", {}, "no hard limit and a warning at $3.00", 5),
        ("--hard 0", {}, "a limit of zero, which refuses every prompt", 5),
        (
            "--hard 3 --soft none --period none",
            {},
            "$3.00 until a reset and at most $1.50 for one turn",
            1.5,
        ),
        (
            "--soft 50%",
            {"WINDOW": "5h"},
            "$10.00 in any 5h, a warning at $5.00, and at most $5.00 for one turn",
            5,
        ),
        (
            "--hard 3000",
            {"CURRENCY": "JPY", "RATE": "150"},
            "¥3,000 a day, a warning at ¥2,400, and at most ¥1,500 for one turn",
            750,
        ),
    ],
)
def test_it_says_what_it_has_written(home, flags, variables, said, ask):
    env = {f"HYDRA_ACP_BUDGETER_{key}": value for key, value in variables.items()}
    assert f"{home.conf}: {said}.\n" in budgeter_here("setup", *flags.split(), env=env).stdout
    settings = load(home)
    assert (settings.rules.ask_micro_cents, settings.warnings) == (usd(ask), ())


def test_the_warning_and_the_cap_on_a_turn_follow_the_limit(home):
    budgeter_here("setup", "--hard", "20")
    budgeter_here("setup", "--hard", "6")
    day, turn = load(home).rules.budgets
    assert (day.soft_micro_cents, turn.hard_micro_cents, turn.per) == (usd(4.8), usd(3), "turn")


def test_a_variable_that_overrides_a_flag_is_named():
    said = budgeter_here("setup", "--hard", "20", env={"HYDRA_ACP_BUDGETER_HARD": "3"}).stdout
    assert "Unset the variable HYDRA_ACP_BUDGETER_HARD, as it overrides --hard." in said
