"""Takes the server's clock, resets and totals into a ledger."""

from collections.abc import Iterable

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Entry, Grant
from hydra_budgeter.core.ledger.team_rows import Skew, TeamClock, TeamTotal
from hydra_budgeter.team.naming import selectors_of
from hydra_budgeter.team.wire import AccountReply, Figures

CLOCK_TOLERANCE_MS = 100
"""A smaller difference is not followed, or every exchange would move the budgets' edges."""


def apply_clock(ledger: Ledger, least_ahead_ms: int, most_ahead_ms: int, position: int) -> bool:
    """Notes a new skew for the entries after `position`. Returns whether it has changed."""
    clock = ledger.facts.of_team(TeamClock, ledger.rules)
    plausible = range(least_ahead_ms - CLOCK_TOLERANCE_MS, most_ahead_ms + CLOCK_TOLERANCE_MS)
    if clock.ahead_ms in plausible:
        return False
    ahead_ms = 0 if 0 in plausible else (least_ahead_ms + most_ahead_ms) // 2
    ledger.post(clock.changed(Skew(position, ahead_ms)))
    return True


def apply_reset(
    ledger: Ledger, accounts: BudgetAccounts, account: Account, answer: AccountReply, now_ms: int
) -> None:
    assert accounts.team_mark is not None
    mark = ledger.facts.team_marks[accounts.key, accounts.team_mark.member]
    own_reset_ms = 0 if accounts.is_another_members(account.key) else answer.member_reset_ms
    if answer.reset_ms > mark.last_reset_ms or own_reset_ms > mark.member_reset_ms:
        mark = mark._replace(
            last_reset_ms=max(mark.last_reset_ms, answer.reset_ms),
            member_reset_ms=max(mark.member_reset_ms, own_reset_ms),
        )
        # Count from the reset's own time, so that offline spend since then is included.
        ledger.post(mark._replace(from_ms=max(mark.from_ms, min(mark.reset_ms, now_ms))))


def total_from(
    accounts: BudgetAccounts, account: Account, answer: AccountReply, undelivered: Figures
) -> TeamTotal:
    """What to add to this home's figures to get the server's total plus what is undelivered."""
    return TeamTotal(
        account.key,
        *accounts.team_period,
        max(answer.reset_ms, answer.member_reset_ms),
        answer.totals.spent + undelivered.spent - account.charged_micro_cents,
        answer.totals.turns + undelivered.turns - account.own_turns,
        answer.totals.granted + undelivered.granted - account.own_grants_micro_cents,
        answer.revoked,
        answer.made_ms,
        selectors_of(accounts.budget),
        answer.reopens_ms,
        answer.lapses_ms,
    )


def figures_in(
    accounts: BudgetAccounts, account: Account, rows: Iterable[Entry | Grant]
) -> Figures:
    spent = turns = granted = 0
    for row in rows:
        if isinstance(row, Grant):
            granted += row.micro_cents if row.account == account.key else 0
        elif (placed := accounts.place(row)) and placed[0].key == account.key:
            spent, turns = spent + placed[1].micro_cents, turns + placed[1].turns
    return Figures(spent, turns, granted)
