"""A report for programs and for spreadsheets."""

import csv
import io

from hydra_budgeter.core.money import exact, units
from hydra_budgeter.core.text import inert
from hydra_budgeter.report.totals import Figures, Group, Report

_KINDS = {
    (False, False): "total",
    (True, False): "grouped",
    (False, True): "timeSeries",
    (True, True): "timeSeriesGrouped",
}
_COLUMNS = ("costAmount", "deltaCost", "sessionCount", "contextTokens")


def as_json(report: Report) -> dict[str, object]:
    query = report.query

    def items(group: Group) -> list[dict[str, object]]:
        if query.bucket:
            return [{"bucket": name, **_json(each)} for name, each in sorted(group.buckets.items())]
        return [{"label": group.label, **_json(group.figures)}]

    body: dict[str, object] = {"kind": _KINDS[bool(query.by), bool(query.bucket)]}
    body["currency"] = query.currency
    if query.by:
        body["groups"] = [
            {"label": group.label, "items": items(group)}
            | ({"title": group.title} if query.by == "session" else {})
            for group in report.dearest_first()
        ]
    elif query.bucket:
        body["timeSeries"] = items(report.total)
    else:
        body["row"] = items(report.total)[0]
    if report.other_currencies:
        body["otherCurrencies"] = {code: units(n) for code, n in report.other_currencies.items()}
    if report.undated_micro_cents:
        body["undatedCost"] = units(report.undated_micro_cents)
    if report.estimated_micro_cents:
        body["estimatedCost"] = units(report.estimated_micro_cents)
    if report.costless:
        estimate = units(report.costless_micro_cents)
        body["withoutCost"] = {"sessionCount": len(report.costless), "estimatedCost": estimate}
    return body


def as_csv(report: Report) -> str:
    query, out = report.query, io.StringIO()
    names = ["label"] * (bool(query.by) or not query.bucket) + ["title"] * (query.by == "session")
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([*names, *["bucket"] * bool(query.bucket), *_COLUMNS, "currency"])
    for group in report.dearest_first() if query.by else [report.total]:
        cells = [_as_text(group.label), _as_text(group.title)][: len(names)]
        rows = [([name], each) for name, each in sorted(group.buckets.items())]
        for bucket, figures in rows if query.bucket else [([], group.figures)]:
            amounts = exact(figures.lifetime_micro_cents), exact(figures.spent_micro_cents)
            counts = figures.sessions, figures.context_tokens
            writer.writerow([*cells, *bucket, *amounts, *counts, query.currency])
    return out.getvalue()


def _json(figures: Figures) -> dict[str, object]:
    amounts = units(figures.lifetime_micro_cents), units(figures.spent_micro_cents)
    return dict(zip(_COLUMNS, (*amounts, figures.sessions, figures.context_tokens), strict=True))


def _as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts with one of these, unless a quote comes first."""
    cell = inert(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
