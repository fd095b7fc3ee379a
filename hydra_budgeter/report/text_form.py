"""A report for people."""

import io

from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.text import inert
from hydra_budgeter.report.query import Window
from hydra_budgeter.report.totals import Figures, Group, Report

_GAP = 2
_UNLIMITED_WIDTH = 10_000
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
        lines += ["─" * _widest(lines[0], *table), *table]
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
    start, end = "the start", "now"
    if window.start_ms:
        start = _minute(window.start_ms, window)
    if window.end_ms is not None:
        # The end is exclusive, so the last minute inside the window is shown.
        end = _minute(max(0, window.end_ms - 1), window)
    return [f"From {start} to {end} ({window.zone})."]


def _minute(at_ms: int, window: Window) -> str:
    return local(at_ms, window.zone).strftime("%Y-%m-%d %H:%M")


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
    rows, currency = _rows(report), report.query.currency
    costs = [spell(figures.spent_micro_cents, currency) for _, figures, _ in rows]
    tokens = [_tokens(figures.context_tokens) for _, figures, _ in rows]
    # The figures are never cut. The bars give way first, and then the labels.
    room = columns - _widest("Cost", *costs) - _widest("Tokens", *tokens) - 2 * _GAP
    label_width, bar_width = _widest("Label", *(label for label, _, _ in rows)), 0
    if has_bars:
        bar_width = max(_NARROWEST_BAR, min(_BAR_WIDTH, room - label_width - _GAP))
        room -= bar_width + _GAP
    label_width = min(label_width, max(_NARROWEST_LABEL, room))
    table = Table(box=None, padding=(0, _GAP // 2), pad_edge=False)
    table.add_column("Label", max_width=label_width, no_wrap=True, overflow="ellipsis")
    table.add_column("Cost", justify="right", no_wrap=True)
    table.add_column("Tokens", justify="right", no_wrap=True)
    table.add_column(no_wrap=True)
    largest = max(report.measure(figures) for _, figures, has_bar in rows if has_bar)
    for (label, figures, has_bar), cost, count in zip(rows, costs, tokens, strict=True):
        length = -(-bar_width * report.measure(figures) // largest) if has_bar and largest else 0
        shown = _end_of(label, label_width) if report.query.by == "dir" else label
        table.add_row(*map(Text, (shown, cost, count, "█" * length)))
    console = Console(file=io.StringIO(), width=_UNLIMITED_WIDTH, color_system=None)
    lines = console.render_lines(table, pad=False)
    return ["".join(segment.text for segment in line).rstrip() for line in lines]


def _tokens(count: int) -> str:
    if count < 1000:
        return str(count)
    return f"{round(count / 1000)}k" if count < 999_500 else f"{count / 1_000_000:.1f}M"


def _widest(*texts: str) -> int:
    return max(map(cell_len, texts))


def _end_of(path: str, width: int) -> str:
    """A path that is too long keeps its end, which tells it from others."""
    if cell_len(path) <= width:
        return path
    # Half of a wide character comes back as a space.
    return "…" + set_cell_size(path[::-1], width - 1)[::-1].lstrip(" ")
