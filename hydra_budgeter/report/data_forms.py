"""A report for programs and for spreadsheets."""

import csv
import io
from datetime import date

from hydra_budgeter.core.money import exact, units
from hydra_budgeter.core.periods import bounds, local, midnight
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.report import row_names
from hydra_budgeter.report.findings import Finding
from hydra_budgeter.report.groups import Figures, Group
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.totals import Report

_KINDS = {
    (False, False): "total",
    (True, False): "grouped",
    (False, True): "timeSeries",
    (True, True): "timeSeriesGrouped",
}
_COLUMNS = ("deltaCost", "sessionCount", "contextTokens")
_BETWEEN_NAMES = " · "
_BILLED = ("inputTokens", "outputTokens", "cacheWriteTokens", "cacheReadTokens")


def as_json(report: Report) -> dict[str, object]:
    query, total = report.query, report.total.figures.amounts

    def items(group: Group, label: str) -> list[dict[str, object]]:
        if query.bucket:
            return [{"bucket": name, **_json(each)} for name, each in sorted(group.buckets.items())]
        return [{"label": label, **_json(group.figures)}]

    def described(group: Group, names: tuple[str, ...]) -> dict[str, object]:
        label = _BETWEEN_NAMES.join(names)
        body: dict[str, object] = {"label": label, "items": items(group, label)}
        if len(query.by) > 1:
            body["keys"] = dict(zip(query.by, names, strict=True))
        if query.names_sessions:
            body["title"] = group.session.title if group.session else ""
        return body

    body: dict[str, object] = {"kind": _KINDS[bool(query.by), bool(query.bucket)]}
    body["currency"] = query.currency
    if query.by:
        groups = report.largest_first()
        body["groups"] = list(map(described, groups, row_names.for_programs(query, groups)))
    elif query.bucket:
        body["timeSeries"] = items(report.total, "")
    else:
        body["row"] = items(report.total, *report.total.keys)[0]
    if "cause" in query.by:
        body["findings"] = [_finding(each, query) for each in report.findings.largest()]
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


def as_csv(report: Report, now_ms: int) -> str:
    query, out = report.query, io.StringIO()
    heads = ["label"] * (bool(query.by) or not query.bucket)
    heads += ["title", "sessionId"] * query.names_sessions
    key_heads = query.by if len(query.by) > 1 else ()
    writer = csv.writer(out, lineterminator="\n")
    first_columns = [*heads, *key_heads, *["bucket"] * bool(query.bucket), "from", "to"]
    writer.writerow([*first_columns, *_COLUMNS, "currency", "estimatedCost", *_BILLED])
    groups, labels, all_keys = [report.total], [report.total.keys], [report.total.keys]
    if query.by:
        groups = report.largest_first()
        labels = row_names.for_people(query, groups)
        all_keys = row_names.for_programs(query, groups)
    whole_window = _dates(query, None, now_ms)
    for group, label, keys in zip(groups, labels, all_keys, strict=True):
        session = (group.session.title, group.session.id) if group.session else ("", "")
        texts = [*(_BETWEEN_NAMES.join(label), *session)[: len(heads)], *keys[: len(key_heads)]]
        rows = [
            ([name, *_dates(query, name, now_ms)], each)
            for name, each in sorted(group.buckets.items())
        ]
        for times, figures in rows if query.bucket else [(whole_window, group.figures)]:
            writer.writerow([*map(_as_text, texts), *times, *_cells(figures, query.currency)])
    return out.getvalue()


def _dates(query: Query, bucket: str | None, now_ms: int) -> list[str]:
    """The first and the last day of a row: its window's, or those of its bucket within the window.

    A window without a start has no first day, and one without an end ends today.
    """
    start_ms, end_ms = query.window or (0, None)
    last_ms = max(now_ms, start_ms) if end_ms is None else end_ms - 1
    if bucket and query.bucket:
        # The name of a month has no day, and that of an hour has more.
        day = date.fromisoformat(f"{bucket}-01"[: len("2026-03-29")])
        period = "day" if query.bucket == "hour" else query.bucket
        opens_ms, closes_ms = bounds(period, midnight(day, query.zone), query.zone)
        is_in_future = last_ms < opens_ms
        start_ms = max(start_ms, opens_ms)
        last_ms = closes_ms - 1 if is_in_future else min(last_ms, closes_ms - 1)
    first, last = (local(each, query.zone).date().isoformat() for each in (start_ms, last_ms))
    return [first if start_ms else "", last]


def _cells(figures: Figures, currency: str) -> list[object]:
    amounts = figures.amounts
    billed = amounts.billed if any(amounts.billed) else [""] * len(_BILLED)
    counts = figures.sessions, figures.context_tokens
    estimated = exact(amounts.estimated_micro_cents)
    return [exact(amounts.micro_cents), *counts, currency, estimated, *billed]


def _finding(finding: Finding, query: Query) -> dict[str, object]:
    sessions = [
        {"id": session.id, "title": session.title, "cost": units(micro_cents)}
        for session, micro_cents in ([] if query.team else finding.culprits)
    ]
    return {
        "kind": finding.kind,
        "cost": units(finding.micro_cents),
        "isUpperBound": finding.is_upper_bound,
        "fact": finding.fact,
        "advice": finding.advice,
        "sessionCount": finding.sessions,
        "sessions": sessions,
    }


def _json(figures: Figures) -> dict[str, object]:
    amounts = figures.amounts
    costs = units(max(0, figures.lifetime_micro_cents)), units(amounts.micro_cents)
    values = *costs, figures.sessions, figures.context_tokens
    body: dict[str, object] = dict(zip(("costAmount", *_COLUMNS), values, strict=True))
    if amounts.estimated_micro_cents:
        body["estimatedCost"] = units(amounts.estimated_micro_cents)
    if any(amounts.billed):
        body |= zip(_BILLED, amounts.billed, strict=True)
    return body


def _as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts with one of these, unless a quote comes first."""
    cell = inert(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
