"""Where the spend is, when a report has none."""

from functools import cache

from hydra_budgeter.core.budgets.rules import Selection
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.report.query import Query, Window
from hydra_budgeter.report.totals import Answer, Report

_ALL_DATES = Window(0, None)


def whereabouts(report: Report, answer: Answer) -> list[str]:
    """If the report is empty, asks wider questions, and says which flag hides the spend."""
    if not report.is_empty:
        return []
    query = report.query._replace(by=(), bucket=None, budgets=(), is_for_page=False)
    in_money = query._replace(is_by_tokens=False, minimum=0)
    unfiltered = in_money._replace(selection=Selection(), session=None, interactive=None)
    unfiltered = unfiltered if query.has_local_spend else unfiltered._replace(host="local")

    @cache
    def ask(wider: Query) -> Report:
        """Without filters, several of the wider questions are the same."""
        return answer([wider])[0]

    said, in_window = _in_other_currencies(report), ask(in_money)
    if in_window.is_empty and query.host == "local" and not query.team:
        said += _from_elsewhere(ask(in_money._replace(host="all")))
    said += _filtered_out(query, ask(unfiltered))
    if query.window and in_window.is_empty:
        ever = ask(in_money._replace(window=_ALL_DATES))
        said += _outside_window(ever, answer)
        said = said or _in_other_currencies(ever)
        said = said or _filtered_out(query, ask(unfiltered._replace(window=None)))
    if not said and query.host == "local" and not query.team:
        said = _from_elsewhere(ask(unfiltered._replace(window=None, host="all")))
    # Sessions without a cost are named among the notes, and an import would not change them.
    if said or report.costless_sessions:
        return said
    if query.team:
        return ["No member has sent any spend to the team's server."]
    return ["Nothing is on record. Run `budgeter import` to read the agents' own logs."]


def _in_other_currencies(report: Report) -> list[str]:
    codes = [clipped(code) for code in sorted(report.other_currencies)]
    if not codes:
        return []
    return [f"There is spend in {' and '.join(codes)}. Add --currency {codes[0]} to see it."]


def _filtered_out(query: Query, unfiltered: Report) -> list[str]:
    spent = unfiltered.total.figures.spent_micro_cents
    amounts = [spell(spent, query.currency)] if spent else []
    amounts += [spell(each, clipped(code)) for code, each in unfiltered.other_currencies.items()]
    flags = {
        **dict(zip(("--agent", "--model", "--dir", "--project"), query.selection, strict=True)),
        "--session": query.session,
        "--interactive": query.interactive is True,
        "--no-interactive": query.interactive is False,
        "--host": not query.has_local_spend,
        "--min": query.minimum,
        "--metric": query.is_by_tokens,
    }
    where = "in this window" if unfiltered.query.window else "on record"
    if amounts and (given := [flag for flag, value in flags.items() if value]):
        return [f"Without {' and '.join(given)}, there is {' and '.join(amounts)} {where}."]
    return []


def _from_elsewhere(of_all_hosts: Report) -> list[str]:
    """For a question that finds nothing on this machine alone."""
    if not (spent := of_all_hosts.total.figures.spent_micro_cents):
        return []
    amount = spell(spent, of_all_hosts.query.currency)
    where = "in this window" if of_all_hosts.query.window else "on record"
    return [f"{amount} {where} came from other machines. Add --host all to see it."]


def _outside_window(ever: Report, answer: Answer) -> list[str]:
    query = ever.query

    def days_from(at_ms: int) -> list[str]:
        """The ledger's sums are by the day in UTC, so the date in this zone takes a closer look."""
        (report,) = answer([query._replace(window=Window(at_ms, at_ms + DAY_MS), bucket="day")])
        return list(report.total.buckets)

    said = []
    if ever.last_ms and (days := days_from(ever.first_ms) + days_from(ever.last_ms)):
        first, last = min(days), max(days)
        when = f"on {first}" if first == last else f"from {first} to {last}"
        amount = spell(ever.total.figures.spent_micro_cents, query.currency)
        said.append(f"In all, {amount} was spent {when}. To see it, use --since {first}.")
    if ever.undated_micro_cents > 0:
        amount = spell(ever.undated_micro_cents, query.currency)
        said.append(f"{amount} has no date, and is only in a report without a window or a bucket.")
    return said
