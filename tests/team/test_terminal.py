"""Agents in a terminal share a team's budgets."""

import json

from tests.agents import logs
from tests.hooks.agent import PRICES
from tests.support import budgeter_here, wait_until
from tests.team.server import on_one_server


@on_one_server
def test_hooks_spend_from_a_shared_budget_and_imported_history_does_not(machine, agent):
    ann, bob = (machine(name, f"HARD=10\n{PRICES}", "STRICT=true") for name in ("ann", "bob"))
    logs.append(logs.claude_path("old", home=ann.path / ".claude"), logs.claude_row("old", 50_000))
    assert "$50.00" in budgeter_here("import", env=ann.env).stdout
    claude, gemini = (
        agent(name, env={"HYDRA_ACP_HOME": str(each.path)})
        for name, each in (("claude", ann), ("gemini", bob))
    )
    assert [claude.prompt(), claude.step(6), gemini.prompt()] == [{}] * 3
    gemini.call(4)
    # Hooks that go on for long without a logged call would be charged as estimates.
    wait_until(lambda: ann.shared("spent") == (10,))
    stop = wait_until(lambda: claude.step().get("stopReason"))
    assert 'Budget "ours": spent $10.00 ≥ $10.00 hard limit' in stop
    report = json.loads(budgeter_here("usage", "--team", "--json", env=bob.env).stdout)
    assert report["row"]["deltaCost"] == 60
