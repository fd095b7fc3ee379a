"""A report for programs and for spreadsheets."""

import csv
import io

from hydra_budgeter.core.money import exact, units
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.report.totals import Figures, Group, Report

_KINDS = {
    (False, False): "total",
    (True, False): "grouped",
    (False, True): "timeSeries",
    (True, True): "timeSeriesGrouped",
}
_COLUMNS = ("costAmount", "deltaCost", "sessionCount", "contextTokens")
_BILLED = ("inputTokens", "outputTokens", "cacheWriteTokens", "cacheReadTokens")


def as_json(report: Report) -> dict[str, object]:
    query, total = report.query, report.total.figures.amounts

    def items(group: Group) -> list[dict[str, object]]:
        if query.bucket:
            return [{"bucket": name, **_json(each)} for name, each in sorted(group.buckets.items())]
        return [{"label": group.label, **_json(group.figures)}]

    def described(group: Group) -> dict[str, object]:
        body: dict[str, object] = {"label": group.label, "items": items(group)}
        if len(query.by) > 1:
            body["keys"] = dict(zip(query.by, group.keys, strict=True))
        if query.needs_titles:
            body["title"] = group.title
        return body

    body: dict[str, object] = {"kind": _KINDS[bool(query.by), bool(query.bucket)]}
    body["currency"] = query.currency
    if query.by:
        body["groups"] = [described(group) for group in report.largest_first()]
    elif query.bucket:
        body["timeSeries"] = items(report.total)
    else:
        body["row"] = items(report.total)[0]
    if report.other_currencies:
        body["otherCurrencies"] = {code: units(n) for code, n in report.other_currencies.items()}
    optional = {
        "undatedCost": report.undated_micro_cents,
        "estimatedCost": total.estimated_micro_cents,
        "subagentCost": total.subagent_micro_cents,
        "cacheMissCost": total.miss_micro_cents,
    }
    body |= {name: units(micro_cents) for name, micro_cents in optional.items() if micro_cents > 0}
    if report.costless_sessions:
        # Every estimate is already in the total, so these sessions' estimated cost is zero.
        body["withoutCost"] = {"sessionCount": report.costless_sessions, "estimatedCost": 0.0}
    return body


def as_csv(report: Report) -> str:
    query, out = report.query, io.StringIO()
    names = ["label"] * (bool(query.by) or not query.bucket) + ["title"] * query.needs_titles
    key_names = query.by if len(query.by) > 1 else ()
    writer = csv.writer(out, lineterminator="\n")
    first_columns = [*names, *key_names, *["bucket"] * bool(query.bucket)]
    writer.writerow([*first_columns, *_COLUMNS, "currency", "estimatedCost", *_BILLED])
    for group in report.largest_first() if query.by else [report.total]:
        texts = [group.label, group.title][: len(names)] + list(group.keys[: len(key_names)])
        rows = [([name], each) for name, each in sorted(group.buckets.items())]
        for bucket, figures in rows if query.bucket else [([], group.figures)]:
            writer.writerow([*map(_as_text, texts), *bucket, *_cells(figures, query.currency)])
    return out.getvalue()


def _cells(figures: Figures, currency: str) -> list[object]:
    amounts = figures.amounts
    costs = exact(max(0, figures.lifetime_micro_cents)), exact(amounts.micro_cents)
    billed = amounts.billed if any(amounts.billed) else [""] * len(_BILLED)
    counts = figures.sessions, figures.context_tokens
    return [*costs, *counts, currency, exact(amounts.estimated_micro_cents), *billed]


def _json(figures: Figures) -> dict[str, object]:
    amounts = figures.amounts
    costs = units(max(0, figures.lifetime_micro_cents)), units(amounts.micro_cents)
    values = *costs, figures.sessions, figures.context_tokens
    body: dict[str, object] = dict(zip(_COLUMNS, values, strict=True))
    if amounts.estimated_micro_cents:
        body["estimatedCost"] = units(amounts.estimated_micro_cents)
    if any(amounts.billed):
        body |= zip(_BILLED, amounts.billed, strict=True)
    return body


def _as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts with one of these, unless a quote comes first."""
    cell = inert(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
