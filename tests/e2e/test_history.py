"""Projects, branches and lasting reports, under the daemon."""

import asyncio

from tests.core.desk import Desk
from tests.support import budgeter, costs, git, repository

APP = "example.org/acme/app"


async def report(*flags):
    return await asyncio.to_thread(costs, *flags)


async def test_a_project_is_one_in_all_its_worktrees(daemon, tmp_path):
    main, linked = repository(tmp_path / "app", f"https://bot:secret@{APP}.git"), tmp_path / "fix"
    git(main, "worktree", "add", "-b", "fix", linked)
    budgets = f"[acme]\nPROJECT=*/acme/*\nPER=project\nHARD=7\n[here]\nDIR={main}\nHARD=50"
    client = await daemon.start(f"HARD=none\n{budgets}")
    first, second, outside = [await client.begin(each) for each in (main, linked, tmp_path)]
    await client.ask(first, "spend 1")
    await client.ask(second, "spend 2")
    await daemon.expect("here", spent=3)
    git(main, "switch", "-c", "next")
    await client.ask(first, "spend 4")
    await daemon.expect("acme", spent=7)
    assert await client.ask(second, "spend 1") == "refusal"
    assert await client.ask(outside, "spend 8") == "end_turn"
    await daemon.expect(spent=15)
    for session in first, second, outside:
        await daemon.rest(f"/v1/sessions/{session}", "DELETE")
    await daemon.cli("reset")
    assert await report("--by", "project") == {"(no project)": 8, APP: 7}
    assert await report("--by", "branch", "--project", "app") == {"next": 4, "fix": 2, "main": 1}
    await daemon.stop()
    stored = [path for path in daemon.home.own.rglob("*") if path.is_file()]
    assert not any(b"secret" in path.read_bytes() for path in stored)


async def test_a_removed_worktrees_spend_is_caught_up_for_its_project(daemon, tmp_path):
    main, linked = repository(tmp_path / "app", f"https://{APP}"), tmp_path / "fix"
    git(main, "worktree", "add", linked)
    client = await daemon.start(f"HARD=none\n[app]\nPROJECT=app\nHARD=5\n[dir]\nDIR={main}\nHARD=5")
    session = await client.begin(linked)
    await client.ask(session, "spend 1")
    await daemon.expect("app", spent=1)
    await daemon.stop_guard()
    await client.ask(session, "spend 8")
    await daemon.recorded(session, 9)
    git(main, "worktree", "remove", linked)
    await daemon.start_guard()
    await daemon.expect("app", spent=9)
    await daemon.expect("dir", spent=9)


async def test_a_new_repository_is_under_its_budget_at_the_next_prompt(daemon, tmp_path):
    (tmp_path / "app").mkdir()
    client = await daemon.start("[app]\nPROJECT=acme/app\nHARD=0")
    session = await client.begin(tmp_path / "app")
    assert await client.ask(session, "spend 1") == "end_turn"
    git(tmp_path / "app", "init")
    git(tmp_path / "app", "remote", "add", "origin", f"https://{APP}")
    assert await client.ask(session, "spend 1") == "refusal"


def test_doctor_names_a_project_budget_that_has_matched_nothing(home):
    home.conf.write_text("[right]\nPROJECT=acme/app\nHARD=5\n[typo]\nPROJECT=acme/ap\nHARD=5")
    desk = Desk()
    desk.read(1, folder="/app", project=APP)
    desk.flush()
    said = budgeter("doctor", code=1).stdout
    assert "[typo] PROJECT matches no" in said and "[right]" not in said


async def test_spend_without_a_guard_is_reported_once_before_and_after_it_is_back(daemon):
    client = await daemon.start("HARD=none", defaultAgent="mindful")
    session = await client.begin()
    await client.ask(session, "spend 1")
    await client.ask(session, "switch other; spend 2")
    await daemon.expect(spent=3)
    await daemon.stop_guard()
    await client.ask(session, "spend 4")
    await daemon.recorded(session, 7)
    assert await report("--by", "model", "--since", "1d") == {"other": 6, "gpt-5": 1}
    await daemon.start_guard()
    await daemon.expect(spent=7)
    assert await report("--by", "model", "--since", "1d") == {"other": 6, "gpt-5": 1}
