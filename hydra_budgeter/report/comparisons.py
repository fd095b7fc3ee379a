"""What the page sets its total against: the period before, and the budgets."""

from collections.abc import Sequence
from datetime import timedelta, tzinfo
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.money import ONE_CENT
from hydra_budgeter.core.periods import bounds, local, midnight
from hydra_budgeter.core.wording import budget_wording
from hydra_budgeter.core.wording.text import joined
from hydra_budgeter.report.query import Query, Window
from hydra_budgeter.report.totals import Report


class Limit(NamedTuple):
    """A budget, as the page shows it."""

    terms: str
    note: str
    micro_cents: int | None
    spent_micro_cents: int | None
    """None unless the page has just the spend of one of its windows."""


def window_before(window: Window | None, zone: tzinfo, now_ms: int) -> Window | None:
    """The span to compare a window with. One that has no start has none."""
    if window is None or not 0 < window.start_ms <= now_ms:
        return None
    start_ms, end_ms = window.start_ms, window.end_ms or now_ms
    if window.end_ms is None:
        for period in "day", "month", "week":
            if bounds(period, now_ms, zone)[0] == start_ms:
                # A period so far is compared with the same part of the one before it.
                earlier_ms = bounds(period, start_ms - 1, zone)[0]
                return Window(earlier_ms, min(start_ms, earlier_ms + end_ms - start_ms))

    def is_whole(period: str) -> bool:
        return all(bounds(period, each, zone)[0] == each for each in (start_ms, end_ms))

    first, after = local(start_ms, zone).date(), local(end_ms, zone).date()
    earlier_ms = start_ms - (end_ms - start_ms)
    if earlier_ms <= 0:
        return None
    if is_whole("month"):
        earlier_ms = start_ms
        for _ in range(12 * (after.year - first.year) + after.month - first.month):
            earlier_ms = bounds("month", earlier_ms - 1, zone)[0]
    elif is_whole("day"):
        earlier_ms = midnight(first - timedelta((after - first).days), zone)
    return Window(earlier_ms, start_ms)


def budgets_for(query: Query, rules: Rules) -> list[Budget]:
    """The budgets that may apply. A team's page has only those that the team shares."""
    return [each for each in rules.budgets if each.has_limit and (each.is_shared or not query.team)]


def limits(report: Report, budgets: Sequence[Budget], rules: Rules, now_ms: int) -> list[Limit]:
    """A page with filters may go to a client, so it names no project or folder of another's."""
    query, found = report.query, []
    for budget in budgets:
        covered = report.under_budgets[budget.selection]
        if query.is_filtered and covered < ONE_CENT and budget.selection != query.selection:
            continue
        is_wider = query.is_filtered and budget.selection != query.selection
        sessions = "" if is_wider else budget_wording.sessions(budget.selection)
        terms = joined(budget_wording.allowance(budget, rules.currency), sessions)
        has_more = is_wider or query.picks_sessions
        notes = joined(
            "It only warns." * (not budget.can_refuse),
            "This is the default, as no limit has been set." * budget.has_default_hard,
            "Spend that this page leaves out counts toward it too." * has_more,
        )
        amount = budget.hard_micro_cents if budget.can_refuse else budget.soft_micro_cents
        is_comparable = (
            amount
            and _has_all_spend_of(budget, query, rules)
            and _is_a_window_of(budget, query, rules, now_ms)
        )
        found.append(Limit(terms, notes, amount, max(0, covered) if is_comparable else None))
    return found


def _has_all_spend_of(budget: Budget, query: Query, rules: Rules) -> bool:
    """Whether the budget has one account, and the report has all that counts toward it."""
    has_one_account = budget.per is None and budget.unit(rules.currency) == query.currency
    is_narrower = any(query.selection) and query.selection != budget.selection
    # A team's server knows no folders, and each member's home has only a part of a shared budget.
    names_folders = budget.folders or any(
        each.lstrip("!").startswith("/") for each in budget.projects
    )
    is_known = budget.is_shared == bool(query.team) and not (query.team and names_folders)
    return (
        has_one_account
        and is_known
        and query.host == "local"
        and not (is_narrower or query.picks_sessions)
    )


def _is_a_window_of(budget: Budget, query: Query, rules: Rules, now_ms: int) -> bool:
    if query.window is None:
        return False
    start_ms, end_ms = query.window
    if budget.rolling_ms:
        return (end_ms or now_ms) - start_ms == budget.rolling_ms
    if budget.period is None:
        return False
    zone = rules.team_zone if budget.is_shared else rules.zone
    last_ms = now_ms if end_ms is None else end_ms - 1
    opens_ms, closes_ms = bounds(budget.period, last_ms, zone, budget.starts)
    return start_ms == opens_ms and end_ms in (None, closes_ms)
