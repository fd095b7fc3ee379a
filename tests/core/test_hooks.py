"""The session machine, where it hears only of an agent's hooks."""

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import HOOKS, WRAP
from hydra_budgeter.core.session.effects import CutOff, Halt, Refuse
from hydra_budgeter.core.session.machine import SILENCE_MS, State
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, key
from tests.support import usd


def hooked(conf):
    desk = Desk(f"ESTIMATE=true\n{conf}\n{DOLLAR_A_THOUSAND}", front_end=HOOKS)
    desk.rules = desk.rules._replace(can_cancel=False)
    desk.restart()
    return desk


def step(desk, dollars=0, subagent=""):
    desk.now += 1000
    effects = desk.log(desk.logged(dollars, subagent=subagent)) if dollars else []
    effects += desk.handle(events.CallAhead(key("s"), subagent))
    return [type(each) for each in effects if isinstance(each, (CutOff, Halt))]


def test_a_turn_is_cut_off_once_and_halted_until_there_is_room():
    desk = hooked("STRICT=true\nHARD=2")
    assert desk.admits()
    assert [step(desk, 1), step(desk, 1), step(desk, 0, "a")] == [[], [CutOff, Halt], [Halt]]
    desk.grant("total", 1)
    assert (step(desk), desk.state()) == ([], State.RUNNING)
    assert step(desk, 1) == [CutOff, Halt]


def test_a_turn_whose_last_call_reaches_the_limit_is_not_cut_off():
    desk = hooked("STRICT=true\nHARD=2")
    desk.admits()
    effects = desk.log(desk.logged(3)) + desk.end(is_answer=True)
    assert [(each.level, each.is_shown) for each in effects] == [("hard", True)]


def test_a_turns_limit_binds_its_subagents_after_its_end_and_not_the_next_turn():
    desk = hooked("[ask]\nPER=turn\nHARD=2")
    desk.admits(), step(desk, 1), desk.end()
    assert step(desk, 1, "a") == [CutOff, Halt]
    assert desk.admits() and step(desk, 1) == []


def test_a_turn_whose_end_is_never_told_gives_way_to_the_next_prompt_or_lapses():
    desk = hooked("STRICT=true\nHARD=2\nRESERVE=2")
    for _ in range(2):
        assert desk.handle(events.PromptArrived(key("s"))) == []
    assert desk.account().held_micro_cents == usd(2)
    desk.wait(SILENCE_MS)
    assert desk.account().held_micro_cents == 0


def test_a_turn_that_has_lapsed_in_a_long_tool_keeps_what_it_has_spent():
    desk = hooked("[ask]\nPER=turn\nHARD=2")
    desk.admits(), step(desk, 1)
    desk.wait(SILENCE_MS), desk.wait(SILENCE_MS)
    assert (desk.state(), step(desk), step(desk, 1)) == (State.EXPECTING, [], [CutOff, Halt])


def test_a_turn_that_is_being_held_does_not_lapse():
    desk = hooked("[ask]\nPER=turn\nHARD=2")
    desk.admits(), step(desk, 2)
    for _ in range(3):
        desk.wait(SILENCE_MS)
        assert step(desk) == [Halt]


def test_a_hook_waits_for_its_call_unless_the_log_has_just_failed_to_show_one():
    desk = hooked("")
    desk.admits()
    timing, due = desk.sessions.live[key("s")].timing, []
    for dollars in 1, 0, 0, 1:
        due.append(timing.is_call_due(""))
        step(desk, dollars)
    assert [*due, timing.is_call_due(""), timing.is_call_due("a")] == [1, 1, 0, 0, 1, 1]
    desk.now += 1
    desk.log(desk.logged(1))
    assert not timing.is_call_due("")


def test_a_reading_does_not_charge_again_what_a_terminal_has_charged():
    editor = Desk(f"ESTIMATE=true\n{DOLLAR_A_THOUSAND}", front_end=WRAP)
    terminal = hooked("")
    editor.admits(), editor.read(1), editor.end()
    terminal.now = editor.now = editor.now + 60_000
    call = terminal.logged(2, model="other", reported_micro_cents=usd(2))
    terminal.log(call, name=SessionKey.in_terminal("opencode", "s"))
    terminal.flush()
    editor.now += 60_000
    editor.log(call, is_missed=True), editor.admits(), editor.read(3.5)
    assert editor.spent() == usd(3.5)


def test_two_guards_that_take_turns_at_one_of_hydras_sessions_share_its_tally():
    hydra, hooks = Desk(), hooked("")
    hydra.read(1), hydra.flush()
    hooks.now = hydra.now = hydra.now + 60_000
    hooks.log(hooks.logged(2, model="other", reported_micro_cents=usd(2))), hooks.flush()
    hydra.now += 1
    hydra.read(3.5)
    assert hydra.spent() == usd(3.5)


OPUS = "HARD=100\n[opus]\nMODEL=*opus*\nHARD=2\n[price:*]\nINPUT=1000\nOUTPUT=0"


def expect(desk, model):
    desk.handle(events.Described(key("s"), next_model=model))


def test_a_model_that_is_named_only_before_a_call_is_gated_there():
    desk = hooked(OPUS.replace("HARD=2", "HARD=0"))
    assert desk.admits()
    expect(desk, "sonnet")
    assert step(desk) == []
    expect(desk, "opus")
    assert step(desk) == [CutOff, Halt]


def test_without_strict_a_models_budget_stops_no_turn_that_it_has_let_run():
    desk = hooked(OPUS)
    desk.send()
    for model, dollars in ("opus", 3), ("sonnet", 1), ("opus", 1):
        expect(desk, model)
        assert step(desk) == []
        desk.log(desk.logged(dollars, model=model))
    desk.end()
    assert not desk.admits()


def test_the_log_overrules_the_model_that_was_expected():
    desk = hooked(OPUS)
    expect(desk, "sonnet")
    desk.send()
    desk.log(desk.logged(3, model="opus"))
    desk.end()
    assert not desk.admits()


def test_a_side_call_is_refused_as_a_prompt_is_and_is_no_turn():
    desk = hooked("STRICT=true\nHARD=2\nTURNS=5")
    assert desk.handle(events.SideCallAsked(key("s"))) == []
    assert (desk.state(), desk.account().turns) == (State.IDLE, 0)
    desk.log(desk.logged(2))
    assert [type(each) for each in desk.handle(events.SideCallAsked(key("s")))] == [Refuse]


def test_without_strict_work_that_starts_again_by_itself_is_halted_at_a_limit():
    desk = hooked("HARD=5")
    desk.send(model="m")
    desk.end()
    assert [step(desk, 1), step(desk, 4), step(desk, 1)] == [[], [], []]
    desk.end()
    assert [step(desk), step(desk), step(desk, 1, "a")] == [[CutOff, Halt], [Halt], []]
    desk.grant("total", 5)
    assert [step(desk), step(desk, 9)] == [[], []]


def test_a_turn_that_can_only_be_paused_is_not_said_to_be_cut_off():
    desk = hooked("STRICT=true\nHARD=1")
    desk.send(model="m")
    desk.log(desk.logged(1))
    effects = desk.handle(events.CallAhead(key("s"), can_end_turn=False))
    assert [each.message.fact.partition(".")[0] for each in effects] == ["Turn halted"] * 2


def test_a_session_may_show_that_its_model_is_excluded():
    desk = hooked("MODEL=!m\nHARD=0")
    assert desk.admits()
    assert step(desk, 1) == [] and desk.admits()


def test_a_session_whose_model_is_not_excluded_is_stopped_at_its_first_call():
    desk = hooked("MODEL=!other\nHARD=0")
    assert desk.admits()
    assert step(desk, 1) == [CutOff, Halt] and not desk.admits()


def test_a_session_that_never_names_its_model_is_not_excluded():
    desk = hooked("MODEL=!other\nHARD=0")
    assert desk.admits()
    desk.log(desk.logged(1, model=""))
    assert step(desk) == [CutOff, Halt] and not desk.admits()
    desk.restart()
    assert not desk.admits()


def test_only_one_session_is_let_in_on_a_wrong_guess_about_its_model():
    desk = hooked("MODEL=!other\nHARD=0")
    assert desk.admits("first", agent="a")
    desk.log(desk.logged(1), name="first")
    desk.end("first")
    assert not desk.admits("second", agent="a")
    assert desk.admits("third", agent="a", model="other")
    desk.log(desk.logged(1, model="other"), name="third")
    assert desk.admits("fourth", agent="a")
