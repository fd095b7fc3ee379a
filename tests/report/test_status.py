"""What `status` says of budgets and of a pause."""

import json

import pytest

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import AgentStats, Pause
from hydra_budgeter.core.periods import HOUR_MS, iso
from hydra_budgeter.home import NAME, now_ms
from hydra_budgeter.report.status import gather
from tests.core.desk import Desk
from tests.support import budgeter_here


def desk_now(home, conf, **options):
    home.conf.write_text(conf)
    return Desk(conf, iso(now_ms()), **options)


def shown(*flags, code=0):
    return budgeter_here("status", *flags, code=code).stdout


def pause(desk, length_ms):
    desk.ledger.post(Pause(desk.ledger.new_id(), desk.now, desk.now + length_ms))
    desk.flush()


def test_a_paused_budget_at_its_limit_does_not_read_as_refusing(home):
    desk = desk_now(home, "SOFT=none\nHARD=1")
    desk.read(2)
    desk.flush()
    assert shown("--line").endswith("$2.00/$1.00 hard\n") and gather(home).is_refusing
    pause(desk, HOUR_MS)
    assert shown("--line").endswith("$2.00/$1.00 paused 1h\n") and not gather(home).is_refusing
    assert "budgeter pause --end" in shown() and "HARD LIMIT" not in shown()
    found = json.loads(shown("--json"))
    assert found["pause"] == {"since": iso(desk.now), "until": iso(desk.now + HOUR_MS)}
    assert found["budgets"][0]["paused"]


def test_a_pause_that_has_run_out_is_not_shown(home):
    desk = desk_now(home, "HARD=1")
    desk.now -= 2 * HOUR_MS
    pause(desk, HOUR_MS)
    assert "pause" not in shown("--line") and json.loads(shown("--json"))["pause"] is None


@pytest.mark.parametrize(
    ("window", "label"), [("PERIOD=day", "today"), ("WINDOW=5h", "last 5h"), ("", "so far")]
)
def test_a_sole_budget_goes_by_its_period_and_a_cap_takes_one_line(home, window, label):
    desk = desk_now(home, f"SOFT=none\nHARD=20\n{window}\n[turn]\nPER=turn\nHARD=10")
    desk.read(6)
    desk.flush()
    assert shown("--line") == "unguarded $6.00/$20.00\n"
    assert f"\n{label}  ██████" in (text := shown()) and "total" not in text
    assert '\n\nA single turn is cut off at $10.00 (budget "turn").\n' in text


def test_each_budget_says_what_it_covers_and_a_top_level_without_limits_has_no_bar(home):
    desk_now(home, "SOFT=none\nHARD=none\n[rest]\nPROJECT=!acme/api\nHARD=5")
    assert "counts spend everywhere except the project acme/api" in (text := shown())
    assert text.count("░" * 20) == 1 and "All spend so far: $0.00" in text


def test_the_guards_line_names_only_what_the_user_has(home):
    assert shown().startswith("Guard: not set up") and "hydra" not in shown()
    home.hooks.mkdir(parents=True)
    home.hook_installed("claude").touch()
    assert shown().startswith("Guard: hooks for claude") and "wrap" not in shown()
    home.sessions.mkdir()
    assert shown().startswith("Guard: not set up for hydra")
    home.hydra_config.write_text(json.dumps({"transformers": {NAME: {}}}))
    assert shown().startswith("Guard: not connected")


def test_an_agent_that_was_counted_only_in_a_terminal_is_not_guarded_without_hooks(home):
    desk = desk_now(home, "HARD=10")
    for session, agent in (SessionKey.in_terminal("claude", "s"), "claude"), ("s", "opencode"):
        desk.read(1, session, agent=agent)
        desk.ledger.post(AgentStats(agent, counted="calls"))
    desk.flush()
    assert "claude: not guarded" in shown() and "opencode: counted call by call" in shown()


def test_check_exits_with_1_only_for_a_budget_that_refuses(home):
    desk = desk_now(home, "HARD=1\nSOFT=none")
    home.hooks.mkdir(parents=True)
    home.hook_installed("claude").touch()
    desk.read(2, SessionKey.in_terminal("claude", "s"))
    desk.flush()
    shown("--check", code=1)
    pause(desk, HOUR_MS)
    assert "PAUSED" in shown("--check")
