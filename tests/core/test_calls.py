"""Logged calls, beside readings and estimates of the same spend."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, Call
from hydra_budgeter.core.metering.dialects import Update
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import METER, WRAP
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, cut, key, texts
from tests.support import usd

OPUS = "claude-opus-4-8"
CONF = f"ESTIMATE=true\nHARD=none\nSOFT=none\n{DOLLAR_A_THOUSAND}"


def opus(desk, dollars, call_id=None, **fields):
    """At the list price, which Claude reports too: $5 for a million tokens."""
    return desk.logged(dollars * 200, call_id, OPUS, **fields)


def begin(conf=CONF, agent="claude", model=OPUS, **options):
    desk = Desk(conf, **options)
    desk.log()
    desk.send(agent=agent, model=model)
    return desk


def test_each_call_is_an_entry_with_its_own_model_tokens_and_subagent():
    desk = begin()
    small = Call("b", desk.now, "claude-haiku-4-5", CallUsage(Tokens(1000, 200, 0, 10_000)), "kid")
    desk.log(opus(desk, 1), small)
    found = [(e.basis, e.model, e.subagent, e.output_tokens, e.micro_cents) for e in desk.entries()]
    assert found == [
        ("call", OPUS, "", 0, usd(1)),
        ("call", "claude-haiku-4-5", "kid", 200, usd(0.003)),
    ]


def test_the_long_context_step_is_each_calls_own():
    desk = begin(agent="codex", model="gpt-5.5")
    desk.log(desk.logged(200, model="gpt-5.5"), desk.logged(300, model="gpt-5.5"))
    assert [each.micro_cents for each in desk.entries()] == [usd(1), usd(3)]


@pytest.mark.parametrize("restarts", [False, True])
def test_an_id_counts_once_at_its_largest_counts_in_any_session(restarts):
    desk = begin()
    for name, output in ("s", 1), ("s", 40_000), ("s", 1), ("fork", 1), ("fork", 40_000):
        desk.log(Call("a", desk.now, OPUS, CallUsage(Tokens(200_000, output))), name=name)
        if restarts:
            desk.restart()
    assert desk.spent() == usd(2)


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(0, 2), st.booleans()), max_size=5))
def test_a_reading_adds_only_what_the_calls_dont_show_whichever_comes_first(turns):
    desk, total = Desk.in_new_home(CONF), 0
    for calls, titles, restarts in turns:
        desk.send(agent="claude", model=OPUS)
        desk.now += 1000
        rows = [opus(desk, 1) for _ in range(calls)]
        desk.log(*rows[: calls // 2])
        assert desk.spent() == usd(total + calls // 2)
        total += calls + titles
        desk.read(total)
        desk.end()
        if restarts:
            desk.restart()
        desk.now += 500
        desk.log(*rows[calls // 2 :])
        assert desk.spent() == usd(total)


def test_a_lower_reading_takes_no_call_back():
    desk = begin()
    desk.log(opus(desk, 3))
    desk.read(2)
    assert desk.spent() == usd(3)


def test_opencodes_reading_does_not_cover_its_subagents():
    desk = begin(agent="opencode")
    child = opus(desk, 9, subagent="kid", is_in_readings=False, reported_micro_cents=usd(2))
    desk.log(opus(desk, 9, reported_micro_cents=usd(1)), child)
    desk.read(1.5)
    assert desk.spent() == usd(3.5)


def test_a_gateways_cost_of_zero_is_priced_and_pays_for_no_later_reading():
    desk = begin(agent="opencode")
    desk.log(opus(desk, 1, reported_micro_cents=0))
    desk.read(2)
    assert desk.spent() == usd(3)


@pytest.mark.parametrize("is_row_late", [False, True])
def test_the_users_price_beats_the_reported_cost_of_logged_calls(is_row_late):
    desk = begin(model="m")
    for total in (50, 100):
        desk.now += 5000
        row = desk.logged(1, reported_micro_cents=usd(50))
        desk.send()
        desk.log(*[row] * (not is_row_late))
        desk.read(total)
        desk.end()
        desk.log(row)
        desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(2)


@given(st.lists(st.sampled_from(["call", "reading", "end", "prompt", "restart"]), max_size=12))
def test_the_meters_readings_may_lag_behind_calls_at_the_users_price(steps):
    desk, calls, readings = Desk.in_new_home(CONF), 0, 0
    desk.log()
    desk.send(agent="codex", model="m")
    for step in steps + ["reading"] * len(steps):
        desk.now += 100
        if step == "call":
            desk.log(desk.logged(2, subagent="kid" * (calls % 2)))
            calls += 1
        elif step == "reading" and readings < calls:
            readings += 1
            desk.read(2 * readings)
        elif step == "end":
            desk.end()
        elif step == "prompt":
            desk.send()
        elif step == "restart":
            desk.restart()
            desk.describe(agent="codex", model="m")
    desk.end()
    desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(2 * calls)


def test_the_meters_reading_adds_what_the_log_lacks_at_the_users_price():
    desk = begin(agent="codex", model="m")
    # The log has the first and the last of three calls, which cost $1, $9 and $1.
    for total, is_logged in (1, True), (10, False), (11, True):
        desk.now += 100
        desk.log(*[desk.logged(1)] * is_logged)
        desk.read(total)
    desk.end()
    desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(11)


def test_a_row_that_came_after_the_meters_reading_pays_for_no_later_one():
    desk = begin(agent="codex", model="m")
    row = desk.logged(5)
    desk.read(5)
    desk.log(row)
    desk.end()
    desk.now += 5000
    desk.send()
    desk.read(14)
    desk.end()
    desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(14)


@pytest.mark.parametrize("figure", [50, 0.1, 0])
def test_the_meters_total_is_at_the_users_price_whatever_figure_a_row_has(figure):
    desk = begin(agent="pi", model="m", front_end=METER)
    desk.log(desk.logged(2, reported_micro_cents=usd(figure)))
    assert desk.sessions.view(key("s")).counted.unreported_micro_cents == usd(2)


@pytest.mark.parametrize("agent", ["codex", "claude"])
@pytest.mark.parametrize("rate", [1, 50])
def test_calls_at_the_users_price_pay_for_no_later_reading_of_other_spend(agent, rate):
    """The list's rate is 5. Claude's total goes by that, and the meter's by the user's."""
    desk = begin(f"HARD=none\n[price:{OPUS}]\nINPUT={rate}\nOUTPUT={rate}", agent)
    total = 5 if agent == "claude" else rate
    desk.now += 1000
    desk.log(desk.logged(1000, model=OPUS))
    desk.read(total)
    desk.end()
    desk.now += 5000
    desk.send()
    desk.read(total + 3)
    desk.end()
    desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(rate + 3)


def test_a_reported_cost_stands_where_the_log_shows_no_call_to_price():
    desk = begin(model="m")
    desk.read(5)
    desk.end()
    desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(5)


@pytest.mark.parametrize("is_row_first", [False, True])
def test_an_estimate_gives_way_to_the_call(is_row_first):
    desk = begin(agent="codex", model="m", front_end=WRAP)
    for number in (1, 2, 3):
        steps = [lambda n=number: desk.call(5000 * n), lambda: desk.log(desk.logged(1))]
        for step in steps[:: -1 if is_row_first else 1]:
            step()
        assert desk.spent() == usd(number)
    desk.end(tokens=Tokens(3000))
    desk.wait(LOG_LAG_MS)
    assert (desk.spent(), desk.account().estimated_micro_cents) == (usd(3), 0)


def test_a_row_that_comes_after_its_turn_replaces_the_estimate_without_a_word():
    desk = begin(agent="gemini", model="m")
    desk.call(5000)
    desk.end()
    assert desk.spent() == usd(5)
    assert desk.log(desk.logged(1)) + desk.wait(LOG_LAG_MS) == []
    assert desk.spent() == usd(1)


def test_a_row_that_comes_after_its_estimate_was_charged_confirms_it():
    desk = begin(agent="gemini", model="m")
    row = desk.logged(3)
    desk.call(2000)
    desk.end()
    desk.wait(LOG_LAG_MS)
    desk.restart()
    desk.log(row, is_missed=True)
    assert (desk.spent(), desk.account().estimated_micro_cents) == (usd(3), 0)


@pytest.mark.parametrize(("is_found", "words"), [(True, "lacks calls"), (False, "can't be found")])
def test_a_silent_log_falls_back_to_the_estimate_and_that_is_said_once(is_found, words):
    desk, said = begin(agent="codex", model="m"), []
    desk.log(desk.logged(1))
    said += texts(desk.log(is_found=is_found))
    for context_tokens in (2000, 5000):
        desk.send()
        desk.call(context_tokens)
        said += texts(desk.end(is_answer=True) + desk.wait(LOG_LAG_MS))
    (text,) = said
    assert f"The log of codex {words}" in text
    assert [each.micro_cents for each in desk.entries()] == [usd(1), usd(1), usd(3)]
    assert desk.ledger.facts.agent_stats("codex").counted == "estimated"


def test_a_log_that_fails_in_mid_turn_leaves_the_cut_off_to_the_estimate():
    desk = begin(f"STRICT=true\nHARD=3\n{DOLLAR_A_THOUSAND}", "codex", "m")
    desk.log(desk.logged(1))
    assert cut(desk.call(1000) + desk.call(2000)) == []
    assert cut(desk.call(3000)) == ["s"]


def test_a_subagents_model_has_its_own_budgets():
    desk = begin(f"STRICT=true\n[small]\nMODEL=m\nHARD=1\n{DOLLAR_A_THOUSAND}")
    assert cut(desk.log(opus(desk, 2))) == []
    assert cut(desk.log(desk.logged(1, subagent="kid"))) == ["s"]
    assert desk.admits()


def test_a_missed_call_counts_in_its_own_period_and_before_a_later_reset():
    desk = begin(f"ESTIMATE=true\n[day]\nPERIOD=day\nHARD=50\n{DOLLAR_A_THOUSAND}")
    before_reset = desk.logged(1)
    desk.now += 1000
    desk.reset()
    yesterday = desk.logged(2)
    desk.now += 86_400_000
    desk.log(before_reset, yesterday, desk.logged(4), is_missed=True)
    assert (desk.spent(), desk.spent("day")) == (usd(6), usd(4))


@pytest.mark.parametrize(("age_ms", "dollars"), [(0, 2), (60_000, 4)])
def test_a_late_first_read_replaces_the_estimate_only_of_this_turns_calls(age_ms, dollars):
    # The call leaves its context cached, so a second charge shows only if cache reads cost.
    desk = begin(CONF.replace("CACHE_READ=0", "CACHE_READ=1000"), agent="codex", model="m")
    desk.now += 100
    desk.log(desk.logged(2)._replace(at_ms=desk.now - age_ms), is_missed=True)
    desk.call(2000)
    desk.end()
    desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(dollars)


def test_a_loaded_sessions_first_reading_repeats_none_of_its_calls():
    desk = Desk(CONF, front_end=WRAP)
    desk.handle(events.Loaded(key("s"), SpendLabels("claude", OPUS)))
    for total in (41, 42):
        desk.now += 5000
        desk.send()
        desk.log(opus(desk, 1))
        assert desk.read(total) + desk.end() == []
    assert desk.spent() == usd(2)


@pytest.mark.parametrize(("agent", "total"), [("opencode", 3), ("other", 2)])
def test_a_fork_starts_from_its_parents_total_where_its_agent_does(agent, total):
    desk = begin(agent=agent, front_end=WRAP)
    desk.read(2)
    desk.handle(events.Loaded(key("fork"), SpendLabels(agent), forked_from=key("s")))
    desk.send("fork")
    desk.handle(events.UsageReported(key("fork"), Update(0, True), Reading(usd(3))))
    assert desk.spent() == usd(total)


def test_rows_that_a_reading_covered_may_come_after_later_ones():
    desk = begin()
    own, subagents = opus(desk, 1), opus(desk, 5, subagent="kid")
    desk.read(6)
    desk.restart()
    desk.now += 60_000
    desk.log(own, opus(desk, 1), subagents, is_missed=True)
    assert desk.spent() == usd(7)


def test_an_earlier_agents_calls_are_its_own_and_pay_for_no_other_agents_reading():
    desk = begin()
    desk.log(opus(desk, 5), agent="codex", is_missed=True, is_catch_up=True)
    desk.read(4)
    found = [(each.agent, each.micro_cents) for each in desk.entries()]
    assert found == [("codex", usd(5)), ("claude", usd(4))]


def test_a_call_that_another_guard_was_quicker_with_is_still_this_turns():
    desk, other = begin(f"[ask]\nPER=turn\nHARD=2\n{DOLLAR_A_THOUSAND}"), Desk(CONF)
    other.log(row := opus(desk, 2))
    other.flush()
    assert cut(desk.log(row)) == ["s"]
    desk.read(2)
    assert desk.spent() == usd(2)


def test_web_searches_count_once_across_a_restart():
    desk = begin()
    for _ in range(2):
        desk.log(Call("a", desk.now, OPUS, CallUsage(Tokens(200_000), web_searches=10)))
        desk.restart()
    assert desk.spent() == usd(1.1)


def test_the_next_turns_calls_leave_the_last_turns_estimate():
    desk = begin(agent="codex", model="m")
    desk.call(5000)
    desk.end(is_cancelled=True)
    desk.now += 500
    desk.send()
    for _ in range(2):
        desk.now += 500
        desk.log(desk.logged(1))
    assert desk.spent() == usd(7)


@pytest.mark.parametrize("change", ["cancel", "agent", "settings"])
def test_a_log_is_not_blamed_for_calls_that_it_could_not_have(change):
    desk = begin(model="m")
    desk.log(desk.logged(1))
    desk.end()
    if change == "settings":
        desk.configure(f"UNMETERED=claude\n{CONF}")
    desk.send(agent="kimi" if change == "agent" else "claude")
    desk.call(2001)
    desk.read(5)
    ended = desk.end(is_cancelled=change == "cancel", is_answer=change != "cancel")
    assert ended + desk.wait(LOG_LAG_MS) + desk.wait(LOG_LAG_MS) == []


def test_after_a_restart_the_estimate_starts_from_the_logged_context():
    desk = begin(f"STRICT=true\nHARD=7\n{DOLLAR_A_THOUSAND}", model="m")
    desk.log(desk.logged(5), is_missed=True)
    assert cut(desk.call(5501)) == []
    assert desk.spent() == usd(5.5)


def test_the_sizes_before_and_after_a_compaction_are_no_calls():
    desk = begin(agent="codex", model="gpt-5.5")
    desk.log(desk.logged(200, model="gpt-5.5"))
    desk.call(200_000)
    desk.send()
    desk.call(200_000)
    desk.log(desk.logged(210, model="gpt-5.5"))
    desk.call(210_000)
    desk.call(15_000)
    desk.end(is_answer=True)
    desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(2.05)


def test_an_estimate_that_is_charged_at_a_cut_off_counts_once():
    desk = begin(f"STRICT=true\nHARD=3\n{DOLLAR_A_THOUSAND}", "codex", "m")
    assert cut(desk.call(4000)) == ["s"]
    assert desk.spent() == usd(4)


def test_turns_that_follow_each_other_closely_do_not_put_their_estimates_off():
    desk = begin(agent="codex", model="m")
    entered = []
    for context_tokens in (1000, 3000):
        desk.call(context_tokens), desk.end(is_cancelled=True)
        entered.append([each.micro_cents for each in desk.entries()])
        desk.send()
    assert entered == [[], [usd(3)]]


def test_a_close_turn_still_waits_for_its_last_row_once_the_log_has_shown_a_call():
    desk = begin(agent="codex", model="m")
    desk.call(1000), desk.end(is_cancelled=True), desk.send()
    desk.log(desk.logged(1)), desk.call(3000), desk.call(8000), desk.end(is_cancelled=True)
    assert [each.micro_cents for each in desk.entries()] == [usd(1)]
    desk.log(desk.logged(2)), desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(3)
