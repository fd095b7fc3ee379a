import pytest

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.settings.load import rules_of
from hydra_budgeter.settings.policy import Policy
from tests.support import settings_of, usd

TURN = "\n[turn]\nPER=turn\nHARD=50%"


def limits(conf, **environment):
    return [each[1:3] for each in settings_of(conf, **environment).rules.budgets]


@pytest.mark.parametrize("soft", ["80%", "80 %", "80 percent", "80%#why", "'80,0%'"])
def test_soft_is_a_share_of_hard(soft):
    assert limits(f"SOFT={soft}\nHARD=15") == [(usd(12), usd(15))]


@pytest.mark.parametrize(
    ("conf", "expected"),
    [
        ("SOFT=80%", [(usd(8), usd(10))]),
        ("SOFT=80%\nHARD=none", [(None, None)]),
        ("SOFT=60%\nHARD=80%\nQUOTA=5h", [(usd(60), usd(80))]),
        ("[a]\nSOFT=50%\nHARD=3", [(usd(5), usd(10)), (usd(1.5), usd(3))]),
        ("[a]\nSOFT=50%\nHARD=none", [(usd(5), usd(10))]),
        (TURN, [(usd(5), usd(10)), (None, usd(5))]),
        (f"HARD=30{TURN}\nSOFT=80%", [(usd(5), usd(30)), (usd(12), usd(15))]),
        (f"HARD=6{TURN}\nSOFT=4", [(usd(5), usd(6)), (usd(3), usd(3))]),
        (f"HARD=none{TURN}", [(usd(5), None)]),
        (f"HARD=0\nAGENT=a{TURN}", [(0, 0)]),
        (f"QUOTA=5h\nHARD=80%{TURN}", [(None, usd(80))]),
        (f"HARD=0.00000001{TURN}", [(0, 1), (None, 1)]),
    ],
)
def test_shares(conf, expected):
    assert limits(conf) == expected


def test_shares_follow_the_environment():
    found = limits(TURN, HYDRA_ACP_BUDGETER_HARD="40", HYDRA_ACP_BUDGETER_SOFT="25%")
    assert found == [(usd(10), usd(40)), (None, usd(20))]


def test_a_policy_can_have_a_share():
    policy = Policy(1, "ann", "USD", "UTC", {"team": {"SOFT": "80%", "HARD": "200"}})
    assert rules_of(policy, {}).budgets[0][1:3] == (usd(160), usd(200))


@pytest.mark.parametrize(
    ("conf", "error"),
    [
        ("HARD=80%", "line 1: HARD: a share needs QUOTA"),
        ("PER=turn\nHARD=80%", "line 2: HARD: a share needs QUOTA"),
        ("[a]\nPER=session\nHARD=80%", "line 3: HARD: a share needs QUOTA"),
        ("SOFT=120%", "is not a share from 0% to 100%"),
        ("[a]\nSOFT=80%", "has no limit"),
        ("[a]\nHARD=none", "has no limit"),
    ],
)
def test_a_share_of_nothing_is_an_error(conf, error):
    with pytest.raises(UserError, match=error):
        settings_of(conf)
