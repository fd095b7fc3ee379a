"""Logs that are read again after a lost ledger, whose recovered sums hold their spend."""

import pytest

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import FOUND, Recovered
from hydra_budgeter.core.metering.calls import LoggedTotal
from tests.core.desk import DOLLAR_A_THOUSAND, Desk, key
from tests.support import usd


def posted(desk):
    rows = desk.ledger.unwritten.values()
    return [(row.micro_cents, row.origin) for row in rows if hasattr(row, "basis")]


def test_a_call_from_before_the_recovery_is_entered_in_full_and_leaves_the_tally():
    desk = Desk(f"ESTIMATE=true\n{DOLLAR_A_THOUSAND}")
    desk.read(5), desk.ledger.post(Recovered(desk.now)), desk.flush()
    tally = desk.sessions.view(key("s")).tally
    call = desk.logged(2)
    desk.log(call, call, is_missed=True)
    assert (posted(desk), desk.sessions.view(key("s")).tally) == ([(usd(2), FOUND)], tally)
    desk.flush()
    desk.now += 1
    desk.log(desk.logged(2), is_missed=True)
    assert posted(desk) == [(0, FOUND)]


@pytest.mark.parametrize(
    ("session", "entries"),
    [(SessionKey.in_terminal("claude", "s"), [(usd(3), FOUND)]), (key("s"), [])],
)
def test_a_total_from_before_the_recovery_is_entered_only_for_a_terminal(session, entries):
    desk = Desk(f"ESTIMATE=true\n{DOLLAR_A_THOUSAND}")
    desk.read(1, session), desk.ledger.post(Recovered(desk.now)), desk.flush()
    tally = desk.sessions.view(session).tally
    total = LoggedTotal("run", usd(5), desk.now - 1, desk.now, (), (desk.logged(2),))
    desk.log(name=session, totals=[total], is_missed=True)
    assert (posted(desk), desk.sessions.view(session).tally) == (entries, tally)
