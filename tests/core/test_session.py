"""The session machine, by events alone."""

import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hydra_budgeter.core.budgets.rules import max_cost_budget
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.metering.dialects import Result, Share, Update
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import METER, UNDER_HYDRA, WRAP
from hydra_budgeter.core.session.effects import EndRun, Refuse
from hydra_budgeter.core.session.machine import SILENCE_MS, TRANSITIONS, State, Step
from hydra_budgeter.core.session.sessions import CANCEL_MS
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, cut, key, texts
from tests.support import usd

STRICT = f"STRICT=true\nRESERVE=1\n{DOLLAR_A_THOUSAND}"
S = key("s")
STEER = events.PromptArrived(S, is_steering=True)


def reported(total):
    return events.UsageReported(S, Update(0, has_cost=True), Reading(usd(total)))


def test_the_docs_show_the_table():
    page = (Path(__file__).parents[2] / "docs" / "development.md").read_text()
    rows = [re.findall(r"[A-Z_]{3,}|·", line) for line in page.splitlines() if line[:1] == "|"]
    assert [step.name for step in Step] in rows
    for state, steps in TRANSITIONS.items():
        assert [state.name, *(steps[step].name if step in steps else "·" for step in Step)] in rows


def test_a_turn_is_cut_off_only_if_it_goes_on_after_the_cost_that_reached_the_limit():
    desk = Desk(STRICT)
    desk.send(agent="claude")
    assert cut(desk.handle(reported(10))) == [] and desk.state() is State.FINISHING
    desk.end()
    assert desk.wait(100) == [] and desk.state() is State.IDLE
    desk.grant("total", 1)
    desk.send()
    desk.handle(reported(11))
    assert cut(desk.wait(100)) == ["s"] and desk.state() is State.CUT_OFF


def test_a_late_grace_does_not_cut_the_next_turn():
    desk = Desk("[ask]\nPER=turn\nHARD=1")
    desk.send()
    desk.handle(reported(1))
    assert desk.admits() and desk.wait(100) == []


def test_steering_an_idle_session_holds_nothing_until_a_call_shows_a_turn():
    desk = Desk(STRICT)
    desk.describe(model="m")
    assert desk.handle(STEER) == []
    assert (desk.state(), desk.account().held_micro_cents) == (State.EXPECTING, 0)
    desk.call(400)
    assert (desk.state(), desk.account().held_micro_cents) == (State.RUNNING, usd(0.6))
    assert desk.account().turns == 1


def test_a_turn_that_no_prompt_answers_for_lapses_in_silence_and_resumes_with_a_call():
    desk = Desk(STRICT)
    desk.describe(model="m")
    desk.handle(events.TurnStarted(S))
    desk.call(400)
    desk.wait(SILENCE_MS)
    assert desk.state() is State.RUNNING
    desk.wait(SILENCE_MS)
    assert (desk.account().held_micro_cents, desk.account().charged_micro_cents) == (0, usd(0.4))
    assert cut(desk.call(10_000)) == ["s"]


def test_the_end_of_the_agents_own_turn_does_not_end_the_prompt_that_took_over():
    desk = Desk(STRICT)
    desk.handle(events.TurnStarted(S))
    desk.handle(events.PromptArrived(S))
    desk.handle(events.TurnEnded(S, only_unprompted=True))
    assert (desk.state(), desk.account().held_micro_cents) == (State.RUNNING, usd(1))


def test_queued_prompts_take_their_turns_one_by_one():
    desk = Desk(STRICT, front_end=WRAP)
    for _ in range(2):
        assert desk.handle(events.PromptArrived(S)) == []
    held = []
    for _ in range(2):
        desk.end()
        held.append(desk.account().held_micro_cents)
    assert held == [usd(1), 0]


def test_two_agents_sessions_with_one_id_have_an_account_and_a_tally_each():
    desk = Desk("[chat]\nPER=session\nHARD=3", front_end=WRAP)
    one, two = SessionKey("one", "s"), SessionKey("two", "s")
    desk.read(3, one)
    desk.read(2, two)
    desk.restart()
    assert (desk.admits(one), desk.admits(two), desk.spent()) == (False, True, usd(5))


def test_a_subagent_spends_from_its_parents_accounts_and_turn():
    desk = Desk(f"STRICT=true\n[repo]\nDIR=/repo\nPER=session\nHARD=3\n{DOLLAR_A_THOUSAND}")
    desk.send(model="m", folder="/repo")
    desk.call(1000)
    assert desk.call(1000, subagent="one") == []
    assert cut(desk.call(1000, subagent="two")) == ["s"]
    desk.end(is_cancelled=True, tokens=Tokens(input=1100))
    assert desk.account("repo", folder="/repo").charged_micro_cents == usd(3.1)


def test_a_parents_reported_cost_covers_its_subagents_estimated_calls():
    desk = Desk(STRICT)
    desk.send(model="m")
    desk.call(1000, subagent="one")
    desk.read(1.25)
    desk.end()
    assert desk.spent() == usd(1.25)


@pytest.mark.parametrize("front_end", [WRAP, METER])
def test_a_subagents_charged_estimate_is_on_its_parents_tally(front_end):
    desk = Desk(STRICT, front_end=front_end)
    desk.send(model="m")
    desk.call(1000, subagent="one")
    desk.end(is_cancelled=True)
    assert desk.sessions.view(S).counted.prepaid.micro_cents == usd(1)
    desk.read(1.25)
    assert desk.spent() == (usd(1.25) if front_end is WRAP else 0)


@pytest.mark.parametrize("front_end", [WRAP, METER])
def test_a_price_under_the_selected_name_does_not_stand_in_for_another_model(front_end):
    desk = Desk(f"{DOLLAR_A_THOUSAND}[price:cheap]\nINPUT=3\nOUTPUT=3", front_end=front_end)
    for model in ("cheap", "unheard-of"):
        desk.send(model="m")
        desk.end(tokens=Tokens(input=10_000), models=(Share(model),))
    assert desk.sessions.view(S).counted.prepaid.micro_cents == usd(0.03)
    assert desk.spent() == (usd(0.03) if front_end is WRAP else 0)


def run_with_ceiling(amount):
    desk = Desk(front_end=WRAP)
    desk.rules = desk.rules._replace(budgets=(max_cost_budget(usd(amount)), *desk.rules.budgets))
    desk.restart()
    return desk


def test_max_cost_is_a_budget_that_no_reset_or_other_process_moves():
    desk, other = run_with_ceiling(2), Desk()
    other.read(4, "other")
    other.flush()
    desk.read(1.5)
    desk.reset()
    assert desk.spent("--max-cost") == usd(1.5)


def test_a_run_ends_when_its_cancel_is_ignored():
    desk = run_with_ceiling(1)
    desk.send()
    assert texts(desk.read(1)) == ["Turn cut off. Spent $1.00 of the $1.00 that --max-cost allows."]
    assert [type(effect) for effect in desk.wait(CANCEL_MS)] == [EndRun]


def test_a_turn_that_ends_exactly_at_the_ceiling_leaves_the_next_prompt_to_end_the_run():
    desk = run_with_ceiling(1)
    desk.send()
    desk.handle(reported(1))
    assert desk.end() + desk.wait(CANCEL_MS) == []
    assert [type(effect) for effect in desk.send()] == [Refuse, EndRun]


LABELS = SpendLabels("claude", "m")
ANY_EVENT = st.sampled_from(
    [
        *(
            events.Created(S, LABELS),
            events.Loaded(S, LABELS),
            events.ClientJoined(S),
            events.Closed(S),
        ),
        *(
            events.Described(S, SpendLabels("codex", "m")),
            events.TurnStarted(S),
            events.TurnFound(S),
        ),
        *(events.PromptArrived(S), STEER, events.TurnEnded(S, Result(is_cancelled=True))),
        *(events.TurnEnded(S), events.TurnEnded(S, only_unprompted=True), "time passes"),
        *(reported(total) for total in (1, 4, 11)),
        *(events.UsageReported(S, Update(size)) for size in (0, 1001, 6000)),
        events.UsageReported(S, Update(2000), None, "child"),
    ]
)


@settings(max_examples=120)
@given(st.sampled_from([UNDER_HYDRA, WRAP]), st.lists(ANY_EVENT, max_size=30))
def test_after_any_events_answering_the_prompts_and_waiting_leaves_no_hold(front_end, told):
    desk = Desk.in_new_home(STRICT, "2026-07-15T12:00", front_end)
    for event in told:
        desk.wait(SILENCE_MS) if event == "time passes" else desk.handle(event)
    for _ in range(told.count(events.PromptArrived(S))):
        desk.end()
    for _ in range(2):
        desk.wait(SILENCE_MS)
    assert desk.account().held_micro_cents == 0
    assert not desk.sessions.view(S).has_turn
    desk.kill()
