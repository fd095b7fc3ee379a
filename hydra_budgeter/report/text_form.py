"""A report for people."""

from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.text import inert
from hydra_budgeter.report.totals import Figures, Group, Report

_BAR_WIDTH = 20
_NARROWEST_BAR = 8
_NARROWEST_LABEL = 16


def as_text(report: Report, columns: int, has_bars: bool) -> str:
    query, total = report.query, report.total.figures
    figure = spell(total.spent_micro_cents, query.currency)
    if query.is_by_tokens:
        figure = f"{_tokens(total.context_tokens)} tokens of context"
    lines = [f"Total: {figure} across {total.sessions} session(s)"]
    if total.sessions:
        table = _table(report, columns, has_bars)
        lines += ["─" * max(len(lines[0]), *map(_width, table)), *table]
    else:
        lines.append("No session with recorded spend matches.")
    if notes := _window(report) + footnotes(report):
        lines += ["", *notes]
    return "\n".join(lines)


def footnotes(report: Report) -> list[str]:
    """What the total leaves out, or only estimates."""
    notes = [
        f"Not included, as it is another currency: {spell(micro_cents, inert(code), as_code=True)}"
        for code, micro_cents in sorted(report.other_currencies.items())
    ]
    if report.undated_micro_cents:
        amount = spell(report.undated_micro_cents, report.query.currency)
        notes.append(f"Not included: {amount} that may be in this window, but has no dated record.")
    if report.costless:
        amount = spell(report.costless_micro_cents, report.query.currency)
        estimate = f", estimated at ~{amount}" if report.costless_micro_cents else ""
        notes.append(
            f"Not included: {len(report.costless)} session(s) with no recorded cost{estimate}."
        )
    if report.estimated_micro_cents:
        amount = spell(report.estimated_micro_cents, report.query.currency)
        notes.append(f"Included: ~{amount} that is estimated from token counts.")
    return notes


def _window(report: Report) -> list[str]:
    if (window := report.query.window) is None:
        return []
    start, end = (
        local(at_ms, window.zone).strftime("%Y-%m-%d %H:%M")
        for at_ms in (window.start_ms, max(0, (window.end_ms or 1) - 1))
    )
    span = (
        f"{start if window.start_ms else 'the start'} to {'now' if window.end_ms is None else end}"
    )
    return [f"From {span} ({window.zone})."]


def _rows(report: Report) -> list[tuple[str, Figures, bool]]:
    """Each row's label and figures, and whether it gets a bar."""

    def series(group: Group, indent: str) -> list[tuple[str, Figures, bool]]:
        buckets = sorted(group.buckets.items())
        return [(indent + name.replace("T", " "), figures, True) for name, figures in buckets]

    if report.query.bucket and not report.query.by:
        return series(report.total, "")
    rows = []
    for group in report.dearest_first() if report.query.by else [report.total]:
        label = inert(f"{group.label}  {group.title[:400]}").strip()
        rows += [(label, group.figures, not group.buckets), *series(group, "  ")]
    return rows


def _table(report: Report, columns: int, has_bars: bool) -> list[str]:
    rows = _rows(report)
    cells = [("Label", "Cost", "Tokens")] + [
        (label, spell(each.spent_micro_cents, report.query.currency), _tokens(each.context_tokens))
        for label, each, _ in rows
    ]
    label_width, cost_width, tokens_width = (
        max(map(_width, each)) for each in zip(*cells, strict=True)
    )
    room = columns - cost_width - tokens_width - 4
    bar_width = max(_NARROWEST_BAR, min(_BAR_WIDTH, room - label_width - 2)) if has_bars else -2
    label_width = min(label_width, max(_NARROWEST_LABEL, room - bar_width - 2))
    largest = max(report.measure(figures) for _, figures, has_bar in rows if has_bar)
    bars = [""] + [
        "█" * -(-bar_width * report.measure(figures) // largest) if has_bar and largest else ""
        for _, figures, has_bar in rows
    ]
    is_path = report.query.by == "dir"
    return [
        f"{_fitted(label, label_width, is_path)}  {cost:>{cost_width}}  "
        f"{tokens:>{tokens_width}}  {bar}".rstrip()
        for (label, cost, tokens), bar in zip(cells, bars, strict=True)
    ]


def _tokens(count: int) -> str:
    if count < 1000:
        return str(count)
    return f"{round(count / 1000)}k" if count < 999_500 else f"{count / 1_000_000:.1f}M"


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _fitted(text: str, width: int, keeps_end: bool) -> str:
    """Padded or cut to a width on screen. A path keeps its end, which tells it from others."""
    if _width(text) > width:
        step = -1 if keeps_end else 1
        kept = text[::step][:width]
        while _width(kept[::step]) >= width:
            kept = kept[:-1]
        text = (kept + "…")[::step]
    return text + " " * (width - _width(text))
