"""Two machines have the same agent's log, and its calls count once."""

import os
import uuid

import pytest

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, FOUND, Entry, LogProgress
from hydra_budgeter.home import now_ms
from hydra_budgeter.store.ledger_sync import LedgerSync
from tests.agents import logs
from tests.hooks.agent import PRICES
from tests.support import usd, wait_until
from tests.team.server import on_one_server

LOG, OTHER_LOG = str(uuid.uuid4()), str(uuid.uuid4())
IN_TERMINAL = SessionKey.in_terminal("claude", LOG)
UNDER_HYDRA = SessionKey(HYDRA, "hydra_session_1")


def enter(machine, session, dollars, origin, log=LOG, **fields):
    """Spend that a guard has seen or found, and that is then delivered."""
    machine.status()
    with LedgerSync(machine.home, Rules()) as ledger_sync:
        ledger = ledger_sync.ledger
        entry = Entry(ledger.new_id(), now_ms(), ledger.facts.reset_number, *session)
        ledger.post(entry._replace(micro_cents=usd(dollars), origin=origin, **fields))
        ledger.post(LogProgress(session, log, 0))
        ledger_sync.sync()
    machine.status()


def by_member(machine):
    """As the shared budget has it, in all its accounts. The report must agree."""
    (members,) = machine.shared("members")
    spent = {each["name"]: each["spent"] for each in members if each["spent"]}
    assert machine.costs("--by", "member") == spent
    return spent


@pytest.mark.parametrize(
    ("first", "per"),
    [
        (IN_TERMINAL, ""),
        (IN_TERMINAL, "PER=member"),
        (UNDER_HYDRA, "PER=project"),
        (SessionKey("claude-acp", LOG), "PER=agent"),
    ],
)
def test_a_session_goes_on_on_either_machine(machine, server, first, per):
    ann, bob = (machine(name, f"HARD=100\n{per}") for name in ("ann", "bob"))
    labels = {"agent": "claude-acp", "project": "example.org/app"}
    enter(ann, first, 8, "ann's guard", **labels)
    enter(bob, IN_TERMINAL, 8, FOUND, agent="claude")
    assert by_member(bob) == {"ann": 8}
    enter(bob, IN_TERMINAL, 2, "bob's guard", agent="claude")
    enter(ann, first, 1, "ann's guard", **labels)
    assert by_member(bob) == {"ann": 9, "bob": 2}
    enter(ann, first, 2, FOUND, **labels)
    enter(bob, IN_TERMINAL, 1, FOUND, agent="claude")
    assert by_member(ann) == {"ann": 9, "bob": 2}, "each has now found the other's calls"
    enter(bob, IN_TERMINAL, 4, FOUND, agent="claude")
    server.client.delete(*server.client.keys("*::receipt:*"))
    assert by_member(ann) == by_member(bob) == {"ann": 9, "bob": 6}
    assert bob.costs("--by", "project") == {"example.org/app": 9, "(no project)": 6}
    assert "$15.00 across 1 session(s)" in bob.cli("usage", "--team").stdout


@pytest.mark.parametrize("order", ["012", "102", "120"])
def test_one_of_hydras_sessions_has_two_logs(machine, order):
    ann, bob = machine("ann", "HARD=100"), machine("bob", "HARD=100")
    steps = {
        "0": [(ann, UNDER_HYDRA, 6, "guard", LOG), (ann, UNDER_HYDRA, 4, "guard", OTHER_LOG)],
        "1": [(bob, IN_TERMINAL, 6, FOUND, LOG)],
        "2": [(bob, SessionKey.in_terminal("codex", OTHER_LOG), 4, FOUND, OTHER_LOG)],
    }
    for step in (step for name in order for step in steps[name]):
        enter(*step)
    enter(bob, IN_TERMINAL, 1, FOUND)
    assert (ann.shared("spent"), sum(ann.costs("--by", "member").values())) == ((11,), 11)


def test_an_imported_session_goes_on_where_no_guard_sees_it(machine):
    """Bob's import counts toward no budget. Ann has counted only its second call."""
    ann, bob = (machine(name, "HARD=100\nPER=member") for name in ("ann", "bob"))
    enter(bob, IN_TERMINAL, 16, FOUND, reset_number=BEFORE_ALL_RESETS)
    enter(ann, UNDER_HYDRA, 6, "guard")
    enter(bob, IN_TERMINAL, 6, FOUND, reset_number=BEFORE_ALL_RESETS)
    enter(bob, IN_TERMINAL, 2, FOUND)
    assert ann.shared("members") == ([{"name": "ann", "spent": 6}, {"name": "bob", "spent": 2}],)
    assert ann.costs("--by", "member") == {"ann": 6, "bob": 18}


def test_sessions_that_only_share_a_short_id_stay_two(machine):
    ann, bob = machine("ann", "HARD=100"), machine("bob", "HARD=100")
    enter(ann, SessionKey("home-made", "sess-1"), 6, FOUND, "sess-1")
    enter(bob, SessionKey("home-made", "sess-1"), 4, FOUND, "sess-1")
    assert by_member(ann) == {"ann": 6, "bob": 4}


def test_two_sessions_of_one_ledger_have_different_calls_of_a_log(machine):
    ann = machine("ann", "HARD=100")
    enter(ann, SessionKey("claude-acp", LOG), 6, "guard")
    enter(ann, IN_TERMINAL, 2, FOUND)
    assert by_member(ann) == {"ann": 8}


@on_one_server
@pytest.mark.parametrize("front_end", ["wrap", "terminal"])
def test_a_second_machine_imports_what_a_real_guard_has_counted(machine, agent, front_end):
    ann, bob = (machine(name, f"HARD=100\n{PRICES}") for name in ("ann", "bob"))
    for each in (ann, bob):
        each.env["HOME"] = os.environ["HOME"]
        each.status()
    if front_end == "wrap":
        wrap = ann.start(options=["--name", "claude"]).begin(cwd=logs.FOLDER)
        logs.append(logs.claude_path(wrap.session), logs.claude_row("a", 6000))
        wrap.quit()
    else:
        claude = agent("claude", env=ann.env)
        claude.prompt()
        claude.answer(6)
    wait_until(lambda: ann.shared("spent") == (6,))
    bob.cli("import")
    assert bob.status()["budgets"][0]["spent"] == 6
    assert by_member(bob) == {"ann": 6}
