"""An internal error loses no call, and gives no session another's verdict."""

import pytest

from hydra_budgeter.agents import claude
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.metering.call_pricer import CallPricer
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import WRAP
from hydra_budgeter.core.session.effects import Refuse, Tell
from hydra_budgeter.core.session.session import Session
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.guard.one_shot import Nobody
from tests.agents import logs
from tests.hooks.agent import PRICES
from tests.support import until, usd

LABELS = SpendLabels("claude", "claude-opus-4-8")


@pytest.fixture
async def guard(home):
    home.conf.write_text(f"SOFT=none\nHARD=5\nPER=session\n{PRICES}")
    guard = Guard(home, Nobody(), WRAP)
    await guard.start()
    yield guard
    await guard.stop(5)


async def opened(guard, name):
    session, place = (
        SessionKey("claude", name),
        LogLocation(name, logs.FOLDER, guard.home.environment),
    )
    await guard.handle(events.Created(session, LABELS))
    await guard.follow_log(
        session, LogSource(claude.AGENT, "claude", place, LABELS, 0, has_past=False)
    )
    return session


@pytest.mark.parametrize(
    ("owner", "method"), [(CallPricer, "price"), (claude.log.Transcript, "_answer_in")]
)
async def test_calls_that_met_an_error_are_read_again_and_charged_once(
    guard, monkeypatch, owner, method
):
    session, works, outcomes = await opened(guard, "s"), getattr(owner, method), [True, False]

    def fails_the_second_time(*arguments):
        assert not outcomes or outcomes.pop(0)
        return works(*arguments)

    monkeypatch.setattr(owner, method, fails_the_second_time)
    await guard.handle(events.PromptArrived(session))
    logs.append(logs.claude_path("s"), *(logs.claude_row(name, 1000) for name in "abc"))
    await until(lambda: not outcomes)
    logs.append(logs.claude_path("s"), logs.claude_row("d", 500))
    await until(lambda: guard.run_cost()[0] == usd(3.5))


async def test_at_the_gate_each_session_gets_its_own_verdict(guard, monkeypatch):
    spent, fresh = await opened(guard, "spent"), await opened(guard, "fresh")
    logs.append(logs.claude_path("spent"), logs.claude_row("a", 5000))
    assert Refuse in map(type, await guard.handle(events.PromptArrived(spent)))
    monkeypatch.setattr(Session, "_prompt", None)
    verdicts = [await guard.handle(events.PromptArrived(each)) for each in (fresh, spent)]
    assert [[type(each) for each in effects] for effects in verdicts] == [[Tell], [Refuse]]
    assert "internal error" in verdicts[0][0].text


async def test_a_log_whose_every_read_fails_is_still_checked(guard, monkeypatch):
    logs.append(logs.claude_path("s"), logs.claude_row("a", 1000))
    monkeypatch.setattr(claude.log.Transcript, "_answer_in", None)
    session, last_hook = await opened(guard, "s"), Sign(ends_turn=True)
    await guard.handle(events.PromptArrived(session))
    (notice,) = await guard.handle(events.TurnEnded(session, sign=last_hook))
    assert "The log of claude lacks calls" in notice.message.text
    assert guard.run_cost()[0] == usd(0.1)
