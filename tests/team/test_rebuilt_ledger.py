"""A member loses its ledger, and the team has its earlier and its later spend exactly once."""

import os

import pytest

from tests.agents import logs
from tests.hooks.agent import PRICES, end_guards
from tests.support import AGENT, wait_until
from tests.team.server import on_one_server

pytestmark = on_one_server


@pytest.fixture
def ann(machine):
    ann = machine("ann", f"PERIOD=month\nHARD=100\n{PRICES}")
    ann.env["HOME"] = os.environ["HOME"]
    yield ann
    end_guards(ann.path)


def lose_ledger(machine, is_damaged=False):
    end_guards(machine.path)
    for path in machine.home.own.glob("ledger.db*"):
        path.write_bytes(bytes(4096)) if is_damaged else path.unlink()


def expect(machine, budget, report=None):
    def totals():
        return *machine.shared("spent"), machine.shown("usage", "--team")["row"]["deltaCost"]

    wanted = budget, report or budget
    wait_until(lambda: totals() >= wanted)
    assert totals() == wanted


@pytest.mark.parametrize("is_damaged", [False, True])
@pytest.mark.parametrize("has_reset", [False, True])
def test_a_terminal_session_goes_on_with_and_without_hooks(ann, agent, is_damaged, has_reset):
    claude = agent("claude", env=ann.env)
    claude.prompt()
    claude.answer(16)
    expect(ann, 16)
    if has_reset:
        ann.cli("reset")
    claude.prompt()
    claude.answer(4)
    expect(ann, 20)
    claude.call(8)
    expect(ann, 28)
    lose_ledger(ann, is_damaged)
    claude.call(2)
    expect(ann, 30)
    claude.prompt()
    claude.answer(1)
    expect(ann, 31)
    lose_ledger(ann, is_damaged)
    claude.call(0.5)
    expect(ann, 31.5)
    ann.cli("import")
    expect(ann, 31.5)
    assert "across 1 session(s)" in ann.cli("usage", "--team").stdout


def test_spend_from_before_it_shared_the_budget_stays_out(ann, agent):
    ann.edit("SHARED=true", "SHARED=false")
    claude = agent("claude", env=ann.env)
    claude.prompt()
    claude.answer(16)
    wait_until(lambda: ann.status()["budgets"][0]["spent"] == 16)
    end_guards(ann.path)
    ann.cli("reset")
    ann.edit("SHARED=false", "SHARED=true")
    claude.prompt()
    claude.answer(4)
    expect(ann, 4, report=20)
    lose_ledger(ann)
    claude.call(2)
    expect(ann, 6, report=22)


def test_a_wrapped_session_goes_on(ann):
    def spend(dollars, load=None):
        wrap = ann.start(options=["--name", "claude"]).begin(load, logs.FOLDER)
        wrap.ask("hello")
        logs.append(logs.claude_path(wrap.session), logs.claude_row(str(dollars), 1000 * dollars))
        wrap.quit()
        return wrap.session

    session = spend(4)
    lose_ledger(ann)
    spend(2, session)
    expect(ann, 6)
    logs.append(logs.claude_path(session), logs.claude_row("unseen", 1000))
    ann.cli("import")
    expect(ann, 7)


@pytest.mark.parametrize("has_reset", [False, True])
@pytest.mark.parametrize("step", ["logged {}000", "spend {}"])
async def test_hydras_session_goes_on_while_its_guard_is_down(
    machine, server, daemon, tmp_path, step, has_reset
):
    bob, (program, *arguments) = machine("bob", "HARD=100"), AGENT
    arguments += ["--name", "codex", "--model", "gpt-5"]
    entry = {"command": program, "args": arguments, "env": {"CODEX_HOME": str(tmp_path)}}
    conf = bob.home.conf.read_text().replace("MEMBER=bob", "MEMBER=ann") + PRICES
    client = await daemon.start(conf, agents={"work": entry}, defaultAgent="work")
    session = await client.begin()
    await client.ask(session, step.format(16))
    await daemon.expect(spent=16)
    if has_reset:
        await daemon.cli("reset")
    await client.ask(session, step.format(4))
    await daemon.in_state_file(4 if has_reset else 20)
    expect(bob, 20)
    await daemon.stop_guard()
    for path in daemon.home.own.glob("ledger.db*"):
        path.unlink()
    await client.ask(session, step.format(2))
    await daemon.start_guard()
    await daemon.expect(spent=6 if has_reset else 22)
    await client.ask(session, step.format(1))
    expect(bob, 23)


def test_a_guard_that_outlives_its_ledger_goes_on(ann):
    worker = ann.worker()
    assert worker.turn(4)
    expect(ann, 4)
    wait_until(lambda: '"cost": 4' in ann.home.state.read_text())
    for path in ann.home.own.glob("ledger.db*"):
        path.unlink()
    ann.cli("grant", "1", "--budget", "ours")
    assert worker.turn(2)
    expect(ann, 6)
