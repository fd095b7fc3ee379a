"""A cancel is checked by the calls that follow it."""

import pytest

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.effects import CancelAgain, CutOff, EndAgent, Warn
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, cut, key, texts
from tests.support import usd


def begin(agent="claude", conf="STRICT=true\nHARD=2"):
    desk = Desk(f"{conf}\n{DOLLAR_A_THOUSAND}")
    desk.send(agent=agent, model="m")
    return desk


def after_a_second(desk, dollars=1, **fields):
    desk.now += 1000
    effects = desk.log(desk.logged(dollars, **fields))
    return [type(effect) for effect in effects if not isinstance(effect, Warn)]


@pytest.mark.parametrize("agent", ["claude", "codex"])
def test_calls_that_were_in_flight_may_finish(agent):
    desk = begin(agent)
    assert after_a_second(desk, 2) == [CutOff]
    assert [after_a_second(desk, subagent=name) for name in ("", "a", "b")] == [[], [], []]
    assert desk.spent() == usd(5)


def test_the_gentler_way_comes_first_and_an_ending_that_fails_is_repeated():
    desk = begin()
    assert after_a_second(desk, 2) == [CutOff]
    desk.end(is_cancelled=True)
    steps = [after_a_second(desk, subagent="kid") for _ in range(9)]
    assert steps == [[], [CancelAgain], [EndAgent], [], [], [], [], [], [EndAgent]]


def test_no_second_cancel_is_tried_on_codexs_subagents():
    desk = begin("codex")
    after_a_second(desk, 2)
    desk.now += 1000
    (ended,) = desk.log(desk.logged(1, subagent="kid", began_ms=desk.now - 800))
    assert isinstance(ended, EndAgent)
    assert ended.message.fact.startswith("codex went on calling its model after the cut-off")


@pytest.mark.parametrize(("agent", "steps"), [("codex", [EndAgent]), ("claude", [])])
def test_a_subagent_that_the_cancel_has_missed_is_not_left_to_make_its_next_call(agent, steps):
    desk = begin(agent)
    after_a_second(desk, 2)
    assert after_a_second(desk, subagent="kid", goes_on=True) == steps


@pytest.mark.parametrize(("outlives_cancel", "steps"), [(True, [EndAgent]), (False, [])])
def test_a_background_subagent_is_not_given_the_time_that_a_cancel_takes(outlives_cancel, steps):
    desk = begin("codex")
    after_a_second(desk, 2)
    desk.now += 50
    call = desk.logged(1, subagent="kid", goes_on=True, outlives_cancel=outlives_cancel)
    assert [type(effect) for effect in desk.log(call)] == steps


def test_a_turn_whose_answer_reaches_the_limit_is_warned_and_not_said_to_be_cut_off():
    desk = begin("pi")
    effects = desk.log(desk.logged(2, goes_on=False)) + desk.wait(900) + desk.end(is_answer=True)
    effects += desk.wait(5000)
    assert not cut(effects)
    assert [each.level for each in effects if isinstance(each, Warn) and each.is_shown] == ["hard"]


def test_a_turn_that_does_not_end_after_its_answer_is_cut_off_after_all():
    desk = begin("pi")
    assert not cut(desk.log(desk.logged(2, goes_on=False)) + desk.wait(2999))
    assert cut(desk.wait(3000))


def test_a_turn_that_asks_for_a_tool_after_its_answer_is_cut_off_at_once():
    desk = begin("pi")
    desk.log(desk.logged(2, goes_on=False))
    assert cut(desk.log(desk.logged(1, goes_on=True)))


@pytest.mark.parametrize(("goes_on", "is_cut_off"), [(True, True), (False, False)])
@pytest.mark.parametrize("is_read_late", [False, True])
def test_a_subagent_that_is_at_work_as_its_turn_ends_gets_no_further_round(
    goes_on, is_cut_off, is_read_late
):
    desk = begin("codex")
    calls = desk.logged(1, subagent="kid", goes_on=goes_on), desk.logged(1, goes_on=False)
    desk.now += 20
    steps = [lambda: desk.log(*calls), lambda: desk.end(is_answer=True)]
    effects = [effect for step in steps[:: -1 if is_read_late else 1] for effect in step()]
    said = [each.message.fact.partition(".")[0] for each in effects if isinstance(each, CutOff)]
    assert said == ["Background work cut off"] * is_cut_off


def test_ever_new_subagents_are_not_in_flight_for_ever():
    desk = begin("codex")
    after_a_second(desk, 2)
    steps = [after_a_second(desk, subagent=str(number)) for number in range(6)]
    assert steps == [[]] * 5 + [[EndAgent]]


def test_an_agent_without_a_log_is_checked_by_its_updates():
    desk, steps = begin("deaf"), []
    assert cut(desk.call(2000)) == ["s"]
    for number in range(3, 20):
        assert desk.call(number * 1000) == [], "these were in the pipe"
    for number in range(20, 23):
        desk.now += 1000
        steps.append([type(effect) for effect in desk.call(number * 1000)])
    assert steps == [[], [CancelAgain], [EndAgent]]


def test_nothing_is_ended_once_the_budget_is_lifted():
    desk = begin("codex")
    after_a_second(desk, 2)
    desk.end(is_cancelled=True)
    desk.grant("total", 10)
    assert [after_a_second(desk, subagent="kid") for _ in range(4)] == [[]] * 4


@pytest.mark.parametrize("conf", ["STRICT=true\nHARD=2", "[ask]\nPER=turn\nHARD=2"])
def test_spend_after_the_turn_is_stopped_the_same_way(conf):
    desk = begin("codex", conf)
    after_a_second(desk)
    desk.end()
    desk.now += 1000
    assert "Background work cut off." in texts(desk.log(desk.logged(1, subagent="kid")))[-1]
    assert [after_a_second(desk, subagent="kid") for _ in range(2)] == [[], [EndAgent]]
    assert desk.account().held_micro_cents == 0


def test_without_strict_background_spend_only_warns():
    desk = begin(conf="ESTIMATE=true\nHARD=2")
    desk.end()
    assert [after_a_second(desk, subagent="kid") for _ in range(5)] == [[]] * 5
    assert not desk.admits()


def test_a_finished_turns_last_row_cuts_nothing_off():
    desk = begin()
    assert cut(desk.log(desk.logged(2), may_end_turn=True)) == []
    assert cut(desk.end() + desk.wait(100)) == []
    assert after_a_second(desk) == []


def test_a_turn_that_goes_on_after_a_grant_is_cut_off_again():
    desk = begin(conf="STRICT=true\nHARD=2\n[asks]\nTURNS=1")
    assert after_a_second(desk, 2) == [CutOff]
    desk.grant("total", 3)
    assert [after_a_second(desk) for _ in range(3)] == [[], [], [CutOff]]


def test_steering_a_turn_that_is_cut_off_does_not_end_the_check():
    desk = begin("codex", "[ask]\nPER=turn\nHARD=2")
    assert after_a_second(desk, 2) == [CutOff]
    desk.handle(events.PromptArrived(key("s"), is_steering=True))
    assert after_a_second(desk, subagent="kid", goes_on=True) == [EndAgent]


@pytest.mark.parametrize("dollars", [1, 2])
def test_a_clock_that_is_set_back_stops_no_stop(dollars):
    desk = begin("codex")
    after_a_second(desk, dollars)
    desk.end()
    desk.now -= 600_000
    assert [EndAgent] in [after_a_second(desk, subagent="kid") for _ in range(3)]


def test_a_session_that_was_only_loaded_is_stopped_once_its_own_agent_is_at_work():
    desk = Desk(f"STRICT=true\nHARD=2\n{DOLLAR_A_THOUSAND}")
    desk.handle(events.Loaded(key("s"), SpendLabels("codex", "m")))
    desk.call(1000)
    assert [after_a_second(desk) for _ in range(5)] == [[]] * 5
    desk.call(2000)
    assert after_a_second(desk) == [CutOff]
