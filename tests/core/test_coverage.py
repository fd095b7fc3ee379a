"""Nothing is free in silence."""

from datetime import UTC, datetime

import pytest

from hydra_budgeter.core.metering.dialects import Update
from hydra_budgeter.core.session import events
from hydra_budgeter.report.status import gather
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, key, texts


def turn(desk, *updates, **labels):
    effects = desk.send(**labels)
    for update in updates:
        effects += desk.handle(events.UsageReported(key("s"), update))
    return texts(effects + desk.end(is_answer=True))


def counted(desk, conf):
    desk.flush()
    desk.kill()
    desk.home.conf.write_text(conf)
    return {each.agent: each.counted for each in gather(desk.home).agents}


NOW = datetime.now(UTC).isoformat()
ZERO = Update(5000, has_cost=True, is_free=True)


def test_status_says_how_each_agent_is_counted():
    desk = Desk(conf := f"ESTIMATE=true\nHARD=none\nUNMETERED=flat\n{DOLLAR_A_THOUSAND}", NOW)
    for name in ("calls", "reported", "estimated", "flat", "quiet", "local"):
        desk.send(name, agent=name, model="qwen3:8b" if name == "local" else "m")
    desk.log(desk.logged(1), name="calls")
    desk.read(2, "calls")
    desk.read(1, "reported")
    for name in ("estimated", "flat", "local"):
        desk.call(1000, name)
    said = [texts(desk.end(each.id, is_answer=True)) for each in list(desk.sessions.live)]
    assert sum(map(len, said)) == 1
    assert counted(desk, conf) == {
        **{name: name for name in ("calls", "reported", "estimated")},
        "flat": "unmetered",
        "local": "unmetered",
        "quiet": "no",
    }


@pytest.mark.parametrize(
    ("updates", "model", "words"),
    [
        ([], "gpt-5", "quiet showed neither a cost nor token counts"),
        ([ZERO], "gpt-5", 'quiet reports a cost of zero for the paid model "gpt-5"'),
        ([ZERO], "home-made", "has no price, so it is not counted unless quiet reports"),
        ([Update(5000)], "auto", "has no price, so it is not counted unless quiet reports"),
    ],
)
def test_an_uncounted_session_is_told_once_and_may_be_refused(updates, model, words):
    desk = Desk("ESTIMATE=true")
    (told,) = turn(desk, *updates, agent="quiet", model=model)
    assert words in told and turn(desk, *updates) == []
    desk.configure("UNCOUNTED=refuse")
    assert "With UNCOUNTED=refuse, its prompts are refused." in desk.refusal().message.text
    assert desk.admits("another", agent="quiet")
    desk.configure("UNCOUNTED=refuse\nUNMETERED=quiet")
    assert desk.admits()


def test_a_price_or_another_model_lifts_the_refusal():
    for conf, model in ("[price:gpt-5]\nINPUT=1\nOUTPUT=1", "gpt-5"), ("", "gpt-5.5"):
        desk = Desk.in_new_home("UNCOUNTED=refuse")
        turn(desk, ZERO, agent="quiet", model="gpt-5")
        assert not desk.admits()
        desk.configure(f"UNCOUNTED=refuse\n{conf}")
        assert desk.admits(model=model)


def test_a_turn_that_may_have_needed_no_model_is_no_evidence():
    desk = Desk("UNCOUNTED=refuse")
    desk.handle(events.PromptArrived(key("s"), is_slash_command=True))
    assert desk.end(is_answer=True) == []
    desk.send()
    assert desk.end(is_cancelled=True) == []
    desk.send()
    desk.read(1)
    assert turn(desk) == turn(desk) == [], "it has shown that it reports"


def test_without_the_estimate_only_status_tells():
    desk = Desk("ESTIMATE=false", NOW)
    assert turn(desk, agent="quiet") == []
    assert counted(desk, "ESTIMATE=false") == {"quiet": "no"}


def test_one_priced_call_does_not_hide_an_unpriced_model():
    desk = Desk(f"UNCOUNTED=refuse\n{DOLLAR_A_THOUSAND}")
    desk.send(agent="codex", model="home-made")
    desk.log(desk.logged(900, model="home-made"), desk.logged(0.001, subagent="kid"))
    assert not desk.admits()
