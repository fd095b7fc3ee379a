"""A turn's spend comes from its entries, and so outlives a guard."""

import pytest

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.history import History, Recorded
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import UNDER_HYDRA, WRAP
from hydra_budgeter.core.session.effects import CutOff, Halt
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, cut, key
from tests.core.test_hooks import hooked, step
from tests.support import usd

FIVE_A_TURN = "[ask]\nPER=turn\nHARD=5"


def after_three_calls(front_end=UNDER_HYDRA):
    desk = Desk(f"ESTIMATE=true\n{FIVE_A_TURN}\n{DOLLAR_A_THOUSAND}", front_end=front_end)
    desk.admits()
    for _ in range(3):
        assert call_is_cut(desk) is False
    return desk


def call_is_cut(desk):
    desk.now += 1000
    return cut(desk.log(desk.logged(1.5))) == ["s"]


@pytest.mark.parametrize("interruption", [Desk.restart, Desk.close])
def test_a_hooked_turn_goes_on_in_a_new_guard_or_a_reopened_session(interruption):
    desk = hooked(FIVE_A_TURN)
    desk.admits()
    assert [step(desk, 1.5) for _ in range(3)] == [[], [], []]
    interruption(desk)
    assert [step(desk), step(desk, 1.5)] == [[], [CutOff, Halt]]
    assert desk.spent("ask") == usd(6)
    assert len({entry.turn for entry in desk.entries()}) == 1


def test_only_calls_since_its_start_count_toward_a_turn_at_a_logs_first_read():
    desk = hooked(FIVE_A_TURN)
    older = desk.logged(20)
    desk.now += 1000
    desk.admits(), step(desk, 1.5), desk.restart()
    desk.now += 1000
    desk.log(older, desk.logged(1.5), desk.logged(1.5), is_missed=True)
    assert (step(desk), desk.spent("ask")) == ([], usd(4.5))
    assert (step(desk, 1.5), desk.spent("ask")) == ([CutOff, Halt], usd(6))


@pytest.mark.parametrize("is_stopped_in_order", [False, True])
def test_a_turn_that_hydras_next_guard_finds_keeps_its_spend(is_stopped_in_order):
    desk = after_three_calls()
    if is_stopped_in_order:
        desk.handle(events.Stopping())
    desk.restart()
    desk.handle(events.TurnFound(key("s")))
    assert (call_is_cut(desk), desk.spent("ask")) == (True, usd(6))


def end_in_hydras_records(desk):
    rows = [Recorded(desk.now, Reading(usd(4.5)))]
    history = History(0, rows, rows[0].reading, 1, desk.now)
    desk.restart()
    desk.handle(events.RecordsRead(key("s"), SpendLabels(), history))


@pytest.mark.parametrize("end", [Desk.end, Desk.close, end_in_hydras_records])
def test_a_turn_that_is_found_after_the_last_has_ended_starts_from_nothing(end):
    desk = after_three_calls()
    end(desk), desk.restart()
    desk.now += 1000
    desk.handle(events.TurnFound(key("s")))
    assert (call_is_cut(desk), desk.spent("ask")) == (False, usd(1.5))


def test_a_turn_under_wrap_dies_with_its_guard():
    desk = after_three_calls(WRAP)
    desk.restart()
    desk.now += 1000
    desk.handle(events.TurnFound(key("s")))
    assert (call_is_cut(desk), desk.spent("ask")) == (False, usd(1.5))


def test_calls_before_a_turns_prompt_are_not_its_own_when_the_clock_is_set_back():
    desk = after_three_calls()
    desk.end()
    desk.now -= 600_000
    desk.admits(), call_is_cut(desk), desk.restart()
    desk.handle(events.TurnFound(key("s")))
    assert desk.spent("ask") == usd(1.5)
