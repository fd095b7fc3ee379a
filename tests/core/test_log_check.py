"""A log that lacks calls lifts no limit, and one that works is never blamed."""

from pathlib import Path
from tempfile import mkdtemp

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hydra_budgeter import agents
from hydra_budgeter.core.metering.calls import LOG_LAG_MS, LoggedTotal
from hydra_budgeter.core.metering.dialects import Result
from hydra_budgeter.core.prices import Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import HOOKS, UNDER_HYDRA, WRAP
from hydra_budgeter.core.session.effects import Halt, Notice
from hydra_budgeter.home import Home
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, cut, key, texts
from tests.support import usd

NO_LIMITS = "SOFT=none\nHARD=none"


class Terminal(Desk):
    """Each call takes as long as a row may be late."""

    def __init__(self, agent="claude", conf=NO_LIMITS, model="m", home=None):
        sign = agents.named(agent).hooks.sign
        super().__init__(f"{conf}\n{DOLLAR_A_THOUSAND}", front_end=HOOKS, home=home, sign=sign)
        self.agent, self.model, self.said = agent, model, []
        self.rules = self.rules._replace(can_cancel=False)
        self.restart()
        self.prompt()

    def prompt(self, name="s"):
        self.log(name=name, version="2.0")
        self.send(name, agent=self.agent, model=self.model)
        if self.sign.comes_before_call:
            self.hook(name=name)

    def hook(self, subagent="", name="s", **details):
        effects = self.handle(
            events.CallAhead(key(name), subagent, sign=self.sign._replace(**details))
        )
        self.said += texts(each for each in effects if isinstance(each, Notice))
        return any(isinstance(each, Halt) for each in effects)

    def step(self, dollars, is_logged=True, subagent="", name="s"):
        """Gives the call, and whether the hook after it has halted the agent."""
        self.now += LOG_LAG_MS
        call = self.logged(dollars, subagent=subagent)
        self.log(*[call] * is_logged, name=name)
        return call, self.hook(subagent, name)

    def answer(self, name="s"):
        last = self.sign._replace(ends_turn=True)
        ended = events.TurnEnded(key(name), Result(is_answer=True), sign=last)
        self.said += texts(self.handle(ended) + self.wait(LOG_LAG_MS) + self.wait(LOG_LAG_MS))

    @property
    def figures(self):
        account = self.account()
        return account.spent_micro_cents / usd(1), account.estimated_micro_cents / usd(1)

    @property
    def is_blamed(self):
        return any(fault.at_ms for fault in self.ledger.facts.log_faults.values())


@pytest.mark.parametrize("agent", agents.names())
def test_hooks_stop_a_turn_whose_log_has_fallen_silent(agent):
    terminal = Terminal(agent, "STRICT=true\nSOFT=none\nHARD=8")
    terminal.step(1), terminal.step(1), terminal.step(2)
    assert [terminal.step(9, is_logged=False)[1] for _ in range(3)] == [False, False, True]
    assert terminal.figures == (8.5, 4.5)
    (text,) = terminal.said
    assert text.startswith(f"The log of {agent} 2.0 lacks calls")


@pytest.mark.parametrize("agent", agents.names())
@pytest.mark.parametrize("dollars", [1, 5])
@pytest.mark.parametrize("restarts", [False, True])
def test_late_rows_replace_their_stand_ins_and_clear_the_fault(agent, dollars, restarts):
    terminal = Terminal(agent)
    terminal.step(2)
    calls = [terminal.step(dollars, is_logged=False)[0] for _ in range(3)]
    assert (terminal.figures, terminal.is_blamed) == ((8, 6), True)
    if restarts:
        terminal.restart()
    terminal.now += 3_600_000
    terminal.log(*calls, is_missed=restarts, agent=agent)
    assert (terminal.figures, terminal.is_blamed) == ((2 + 3 * dollars, 0), False)


def test_a_log_that_works_again_leaves_the_stand_ins_of_the_calls_that_it_lacks():
    terminal = Terminal()
    for is_logged in True, False, False, True, True:
        terminal.step(1, is_logged)
    terminal.answer()
    assert (terminal.figures, terminal.is_blamed) == ((5, 2), False)


def test_one_missing_call_of_claudes_is_charged_when_its_turn_ends():
    terminal = Terminal()
    for is_logged in True, False, True:
        terminal.step(1, is_logged)
    terminal.log(terminal.logged(1))
    terminal.answer()
    assert terminal.figures == (4, 1)


def test_a_stand_in_costs_what_its_sessions_calls_do_or_else_its_agents_or_else_ten_cents():
    terminal = Terminal()
    terminal.answer()
    assert terminal.figures == (0.1, 0.1)
    terminal.now += 1
    terminal.prompt("known"), terminal.step(2, name="known"), terminal.answer("known")
    terminal.prompt("new"), terminal.answer("new")
    assert terminal.figures == (4.1, 2.1)


@pytest.mark.parametrize(
    ("conf", "model", "is_told"),
    [("ESTIMATE=false", "m", True), ("UNMETERED=claude", "m", False), ("", "ollama/qwen3", True)],
)
def test_some_calls_get_no_stand_in(conf, model, is_told):
    terminal = Terminal(conf=conf, model=model)
    terminal.step(1, is_logged=False), terminal.step(1, is_logged=False)
    assert (terminal.figures, bool(terminal.said)) == ((0, 0), is_told)


def test_a_subagent_is_checked_by_itself():
    terminal = Terminal()
    for _ in range(3):
        terminal.step(1), terminal.step(1, is_logged=False, subagent="kid")
    assert terminal.figures == (6, 3)


@given(st.lists(st.tuples(st.sampled_from(["", "a", "b"]), st.booleans()), max_size=12))
def test_rows_that_come_just_after_their_hooks_get_no_stand_in(steps):
    terminal = Terminal(home=Home(Path(mkdtemp(dir=Home.find().path)), {}))
    for subagent, is_late in [("", False), *steps]:
        call, _ = terminal.step(1, not is_late, subagent)
        terminal.log(call)
    terminal.answer()
    assert (terminal.figures, terminal.said) == ((len(steps) + 1, 0), [])


@pytest.mark.parametrize("agent", ["codex", "gemini", "opencode"])
def test_hooks_of_a_call_that_the_log_shows_under_way_prove_nothing(agent):
    terminal = Terminal(agent)
    terminal.step(1)
    for _ in range(5):
        terminal.now += LOG_LAG_MS
        terminal.hook(repeats=8)
    terminal.step(1), terminal.answer()
    assert (terminal.figures, terminal.said) == ((2, 0), [])


def test_a_hook_that_is_held_and_asks_again_proves_nothing():
    terminal = Terminal("codex", "STRICT=true\nHARD=1")
    terminal.step(1)
    assert [terminal.step(0, is_logged=False)[1] for _ in range(4)] == [True] * 4
    assert (terminal.figures, terminal.said) == ((1, 0), [])


def test_a_guard_that_starts_in_mid_turn_blames_no_log():
    terminal = Terminal()
    terminal.step(1), terminal.log(terminal.logged(1))
    terminal.restart()
    terminal.describe(agent="claude"), terminal.log(is_missed=True), terminal.hook()
    terminal.now += LOG_LAG_MS
    terminal.log(terminal.logged(1)), terminal.answer()
    assert (terminal.figures, terminal.said) == ((3, 0), [])


@pytest.mark.parametrize("dollars", [0.1, 3])
def test_claudes_own_total_replaces_the_stand_ins_and_pays_for_late_rows(dollars):
    terminal = Terminal(model="claude-opus-4-8")
    began_ms = terminal.now
    for _ in range(4):
        terminal.step(0, is_logged=False)
    times = began_ms, terminal.now
    terminal.log(totals=[LoggedTotal("total", usd(dollars), *times, (terminal.model,))])
    assert terminal.figures == (dollars, 0)
    terminal.log(terminal.logged(dollars * 200, model=terminal.model), is_missed=True)
    assert terminal.figures == (dollars, 0)


def over_acp(front_end, conf=NO_LIMITS, agent="codex", model="m"):
    """Its first call has cost $3, most of which no context size shows."""
    desk = Desk(f"{conf}\n{DOLLAR_A_THOUSAND}", front_end=front_end)
    desk.log()
    desk.send(agent=agent, model=model)
    desk.now += 1
    desk.log(desk.logged(3, model=model)), desk.call(3000)
    return desk


def unlogged_calls(desk, count):
    effects = []
    for number in range(1, count + 1):
        desk.now += 1000
        effects += desk.call(3000 + number)
    return effects


@pytest.mark.parametrize("front_end", [UNDER_HYDRA, WRAP])
def test_updates_stop_a_turn_whose_log_has_fallen_silent(front_end):
    desk = over_acp(front_end, "STRICT=true\nSOFT=none\nHARD=12")
    effects = unlogged_calls(desk, 3)
    assert cut(effects) == ["s"]
    assert "The log of codex lacks calls" in texts(effects)[0]
    desk.end(is_cancelled=True, tokens=Tokens(3003)), desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(12)


def test_the_last_calls_of_a_turn_get_their_stand_ins_once_it_is_over():
    desk = over_acp(UNDER_HYDRA)
    assert unlogged_calls(desk, 2) + desk.end(is_answer=True) == []
    desk.now += LOG_LAG_MS
    assert len(desk.wait(LOG_LAG_MS)) == 1
    assert (desk.spent(), desk.account().estimated_micro_cents) == (usd(9), usd(6))


@pytest.mark.parametrize("total", [0.016, 1])
def test_a_reading_replaces_the_stand_ins_of_its_turn(total):
    desk = over_acp(UNDER_HYDRA, agent="opencode", model="claude-opus-4-8")
    unlogged_calls(desk, 4)
    assert desk.spent() == usd(0.075)
    desk.read(total), desk.end(), desk.wait(LOG_LAG_MS)
    assert (desk.spent(), desk.account().estimated_micro_cents) == (usd(total), 0)


def test_a_model_that_only_its_log_would_have_named_is_not_free():
    desk = Desk(NO_LIMITS)
    desk.log(is_found=False), desk.send(agent="gemini", model="auto")
    unlogged_calls(desk, 5)
    assert desk.spent() == usd(0.5)


def test_an_agent_that_gives_no_sign_is_told_as_soon_as_its_log_is_gone():
    desk = over_acp(WRAP, agent="opencode")
    assert "The log of opencode can't be found" in texts(desk.log(is_found=False))[0]


@pytest.mark.parametrize(
    ("agent", "total", "notices"), [("opencode", 1, 1), ("opencode", 0.04, 0), ("claude", 1, 0)]
)
def test_a_cost_far_above_opencodes_rows_gives_its_log_away(agent, total, notices):
    desk = over_acp(WRAP, agent=agent, model="claude-opus-4-8")
    assert len(desk.read(total)) == notices
    assert desk.spent() == usd(total)


def test_a_call_whose_every_attempt_fails_is_not_charged():
    terminal = Terminal("opencode")
    for _ in range(6):
        terminal.now += LOG_LAG_MS
        terminal.hook(repeats=6)
    terminal.sign = terminal.sign._replace(repeats=6)
    terminal.answer()
    assert (terminal.figures, terminal.said) == ((0, 0), [])


@pytest.mark.parametrize("cause", ["reset", "midnight"])
@pytest.mark.parametrize("witness", ["rows", "total"])
def test_what_replaces_a_stand_in_credits_no_later_period(cause, witness):
    opus = "claude-opus-4-8"
    terminal = Terminal(conf=f"PERIOD=day\n{NO_LIMITS}", model=opus)
    began_ms, first = terminal.now, terminal.logged(400, model=opus)
    terminal.log(first), terminal.hook()
    calls = [terminal.step(200, is_logged=False)[0]._replace(model=opus) for _ in range(3)]
    terminal.now += 86_400_000 if cause == "midnight" else 1
    if cause == "reset":
        terminal.reset()
    calls.append(terminal.step(200, is_logged=False)[0]._replace(model=opus))
    assert terminal.figures == (2, 2)
    if witness == "rows":
        terminal.log(*calls)
    else:
        terminal.log(totals=[LoggedTotal("t", usd(6), began_ms, terminal.now, (opus,), (first,))])
    assert terminal.figures == (1 if witness == "rows" else 0, 0)
    assert sum(each.micro_cents for each in terminal.entries()) == usd(6)


def test_a_row_replaces_no_stand_in_of_another_thread():
    terminal = Terminal()
    terminal.step(1)
    for _ in range(6):
        terminal.now += LOG_LAG_MS
        own = terminal.logged(1)
        terminal.hook("kid"), terminal.log(own), terminal.hook()
    assert terminal.figures == (13, 6)


def test_each_short_turn_gets_its_stand_in_once_the_log_has_failed():
    desk = over_acp(UNDER_HYDRA)
    for number in range(1, 4):
        desk.send(), desk.call(3000 + number), desk.end(is_answer=True)
        desk.now += LOG_LAG_MS
        desk.wait(LOG_LAG_MS)
    assert desk.spent() == usd(12)


def test_rows_that_run_far_ahead_of_their_updates_get_no_stand_in():
    desk = over_acp(UNDER_HYDRA)
    desk.log(*(desk.logged(1) for _ in range(4)))
    effects = unlogged_calls(desk, 4) + desk.end(is_answer=True)
    desk.now += LOG_LAG_MS
    assert (effects + desk.wait(LOG_LAG_MS), desk.spent()) == ([], usd(7))


def test_a_row_that_has_lost_its_output_answers_no_hook():
    terminal = Terminal()
    terminal.step(1)
    for _ in range(3):
        terminal.now += LOG_LAG_MS
        terminal.log(terminal.logged(0.25, is_partial=True)), terminal.hook()
    assert (terminal.figures, terminal.is_blamed) == ((4.75, 3), True)
