"""What someone is told who comes to a session that was cut off."""

from hydra_budgeter.core.ledger.rows import Pause
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.effects import Tell
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, cut, key
from tests.core.test_hooks import hooked, step

STOPPED = "This session was stopped at 2026-07-15 12:00 UTC. Turn cut off."
GOES_ON = "It can go on now: send a prompt."


def told(effects):
    return [each.text for each in effects if isinstance(each, Tell)]


def join(desk, **how):
    return told(desk.handle(events.ClientJoined(key("s"), **how)))


def cut_off():
    desk = Desk("STRICT=true\nPERIOD=day\nSOFT=none\nHARD=4")
    desk.send()
    assert cut(desk.read(5)) == ["s"]
    desk.end()
    return desk


def test_the_next_guard_says_why_once_and_how_to_make_room():
    desk = cut_off()
    desk.restart()
    (text,) = join(desk)
    assert text.startswith(STOPPED) and "$5.00" in text and text.endswith("budgeter grant 8")
    assert join(desk) == [] and told(desk.send()) == []


def test_a_refusal_keeps_the_cut_off_and_an_admitted_prompt_ends_it():
    desk = cut_off()
    desk.now += HOUR_MS
    assert not desk.admits()
    desk.now += DAY_MS
    desk.restart()
    (text,) = join(desk)
    assert text.startswith(STOPPED) and text.endswith(GOES_ON)
    assert desk.admits()
    desk.restart()
    assert join(desk) == []


def test_whoever_saw_the_cut_off_is_not_told_but_each_newcomer_is():
    desk = cut_off()
    assert join(desk) == []
    assert [len(join(desk, is_newcomer=True)) for _ in range(2)] == [1, 1]


def test_without_a_greeting_the_first_prompt_is_told():
    desk = cut_off()
    desk.now += DAY_MS
    desk.restart()
    assert join(desk, awaits_history=True) == []
    (text,) = told(desk.send())
    assert text.startswith(STOPPED) and text.endswith("It can go on now.")


def test_a_pause_lets_it_go_on():
    desk = cut_off()
    desk.ledger.post(Pause("p", desk.now, desk.now + HOUR_MS))
    assert join(desk, is_newcomer=True)[0].endswith(GOES_ON)


def test_the_budget_of_a_subagents_model_still_stands_in_its_way():
    desk = Desk(f"STRICT=true\nHARD=99\n[dear]\nMODEL=m\nHARD=4\n{DOLLAR_A_THOUSAND}")
    desk.send(model="other")
    assert cut(desk.log(desk.logged(5, subagent="a"))) == ["s"]
    desk.restart()
    assert join(desk)[0].endswith("--budget dear")


def test_a_halted_turn_that_went_on_after_a_grant_is_not_stopped():
    desk = hooked("STRICT=true\nHARD=2")
    desk.admits()
    assert step(desk, 2) and len(join(desk, is_newcomer=True)) == 1
    desk.grant("total", 1)
    assert step(desk) == [] and join(desk, is_newcomer=True) == []


def test_a_side_call_of_a_resumed_agent_does_not_end_the_stop():
    desk = hooked("STRICT=true\nHARD=2")
    desk.admits()
    assert step(desk, 2)
    desk.grant("total", 1)
    desk.restart()
    assert step(desk) == [] and len(join(desk)) == 1
