"""Budgets that select by project, or have an account for each."""

import pytest

from hydra_budgeter.core.errors import UserError
from tests.core.desk import Desk
from tests.support import repository, settings_of, usd

APP = {"folder": "/work/app", "project": "example.org/acme/app"}
LINKED = APP | {"folder": "/trees/fix/src", "main_folder": "/work/app/src"}
SITE = {"folder": "/work/site", "project": "example.org/other/site"}
NOWHERE = {"folder": "/tmp"}


def spend_everywhere(conf):
    desk = Desk(f"HARD=none\n[b]\n{conf}")
    for total, labels in (1, APP), (2, LINKED), (4, SITE), (8, NOWHERE):
        desk.read(total, f"s{total}", **labels)
    return desk


@pytest.mark.parametrize(
    ("selector", "spent"),
    [
        ("PROJECT=example.org/acme/app", 3),
        ("PROJECT=*/ACME/*", 3),
        ("PROJECT=acme/app", 3),
        ("PROJECT=git@example.org:acme/app.git", 3),
        ("PROJECT=https://bot:secret@example.org/acme/app.git", 3),
        ("PROJECT=app, site", 7),
        ("PROJECT=*", 7),
        ("PROJECT=pp", 0),
        ("PROJECT=(no project)", 8),
        ("DIR=/work/app", 3),
        ("DIR=/trees", 2),
        ("DIR=/work/app/src\nPROJECT=app", 2),
    ],
)
def test_what_a_selector_covers(selector, spent):
    desk = spend_everywhere(f"{selector}\nHARD=100")
    assert desk.spent("b") == usd(spent)
    desk.restart()
    assert desk.spent("b") == usd(spent)


def test_each_project_has_one_account_for_all_its_worktrees():
    desk = spend_everywhere("PER=project\nHARD=3")
    desk.restart()
    assert "example.org/acme/app" in desk.refusal("new", **APP).message.text
    assert not desk.admits("clone", folder="/work/clone", project="example.org/Acme/App")
    assert desk.admits("third", folder="/work/third", project="example.org/acme/third")
    assert desk.spent("b", **NOWHERE) == usd(8)


def test_a_project_can_be_given_by_its_folder(tmp_path):
    main = repository(tmp_path / "app", "https://example.org/acme/app")
    assert spend_everywhere(f"PROJECT={main}\nHARD=100").spent("b") == usd(3)


def test_a_linked_worktree_shares_its_repositorys_account_by_folder():
    desk = spend_everywhere("PER=dir\nDIR=/work/app,/work/site\nHARD=100")
    assert desk.spent("b", **LINKED) == desk.spent("b", **APP) == usd(3)


@pytest.mark.parametrize(
    ("text", "days"),
    [("", 400), ("30", 30), ("90d", 90), ("90 Days", 90), ("2y", 732), ("forever", None)],
)
def test_keep(text, days):
    assert settings_of(f"KEEP={text}").keep_days == days


@pytest.mark.parametrize("text", ["0", "-1", "1.5", "3h", "soon"])
def test_a_keep_that_is_no_time_is_an_error(text):
    with pytest.raises(UserError, match="KEEP"):
        settings_of(f"KEEP={text}")
