"""A `!` in AGENT, MODEL, DIR or PROJECT leaves sessions out."""

import pytest

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.settings.load import rules_of
from hydra_budgeter.settings.policy import Policy, terms_of
from tests.core.desk import Desk
from tests.core.test_projects import APP, LINKED, spend_everywhere
from tests.support import repository, settings_of, usd


@pytest.mark.parametrize(
    ("selector", "spent"),
    [
        ("PROJECT=!acme/app", 12),
        ("PROJECT=*, !acme/app", 4),
        ("PROJECT=!acme/app, *", 4),
        ("PROJECT=* !acme/app", 4),
        ('PROJECT="\\!acme/app"', 12),
        ("PROJECT=! app, !'site'", 8),
        ("PROJECT=!git@example.org:acme/app.git", 12),
        ("PROJECT=!(no project)", 7),
        ("DIR=!/work/app", 12),
        ("DIR=!/trees", 13),
        ("DIR=!/work/app, /work", 4),
        ("DIR=/work !/work/app", 4),
        ("DIR=/work, !/work/app, /work/app/src", 6),
        ("DIR=/work/app, !/work/app", 0),
        ("DIR=!/work/app !urgent", 15),
    ],
)
def test_what_is_left(selector, spent):
    desk = spend_everywhere(f"{selector}\nHARD=100")
    assert desk.spent("b") == usd(spent)
    desk.restart()
    assert desk.spent("b") == usd(spent)


@pytest.mark.parametrize("key", ["agent", "model"])
def test_spend_of_an_unknown_agent_or_model_counts(key):
    desk = Desk(f"{key}=!*cheap*\nHARD=6")
    for total, name in (1, "a/Cheap-1"), (2, "dear"), (4, ""):
        desk.read(total, f"s{total}", **{key: name})
    assert desk.spent("total") == usd(6)
    admitted = [desk.admits(f"new{name}", **{key: name}) for name in ("cheap", "dear", "")]
    assert admitted == [True, False, False]


def test_an_excluded_folder_has_no_account():
    desk = spend_everywhere("PER=dir\nDIR=/work, !/work/site\nHARD=3")
    assert desk.spent("b", **APP) == desk.spent("b", **LINKED) == usd(3)
    assert desk.admits("new", folder="/work/site/docs")


def test_a_project_is_excluded_by_any_folder_in_it(tmp_path):
    (inner := repository(tmp_path / "app", "https://example.org/acme/app") / "src").mkdir()
    assert spend_everywhere(f"PROJECT=!{inner}\nHARD=100").spent("b") == usd(12)


def test_a_policy_excludes_each_members_own_folders():
    conf = "TEAM_URL=redis://team\n[b]\nSHARED=true\nHARD=1\nDIR=~/a, !$HOME/a/b\nPROJECT=!~/c"
    rules = settings_of(conf, HOME="/home/ann").rules
    policy = Policy(1, "ann", "USD", "UTC", {"b": terms_of(rules.budgets[1], rules)})
    (budget,) = rules_of(policy, {"HOME": "/home/bob"}).budgets
    assert budget.folders == ("/home/bob/a", "!/home/bob/a/b")
    assert budget.projects == ("!/home/bob/c",)


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("MODEL=!", "excludes nothing"),
        ("AGENT=!!a", "excludes nothing"),
        ("PROJECT != acme/api", "excludes nothing"),
        ("DIR=!toy", "must start with / or ~"),
        ("PROJECT=!.", "must be a name"),
    ],
)
def test_a_mistyped_exclusion_is_an_error(line, error):
    with pytest.raises(UserError, match=error):
        settings_of(line)
