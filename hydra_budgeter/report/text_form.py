"""A report for a terminal."""

from typing import NamedTuple

from rich.cells import cell_len, set_cell_size

from hydra_budgeter.core.money import spell
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.report import notes
from hydra_budgeter.report.labels import UNKNOWN
from hydra_budgeter.report.totals import Figures, Group, Report

_GAP = "  "
_BAR_WIDTH = 20
_NARROWEST_BAR = 8
_NARROWEST_LABEL = 16
_CONTEXT_SUFFIX = "*"
_KEEP_THEIR_ENDS = ("dir", "project")
"""These labels are paths, which differ at their ends, so they are shortened at the start."""


class _Row(NamedTuple):
    """A line of the table."""

    labels: tuple[str, ...]
    figures: Figures
    has_bar: bool = True


def as_text(report: Report, columns: int, has_bars: bool) -> str:
    query, total = report.query, report.total.figures
    figure = spell(total.spent_micro_cents, query.currency)
    if query.is_by_tokens:
        figure = f"{notes.short_count(total.context_tokens)} tokens of context"
    lines, said = [f"Total: {figure} across {total.sessions} session(s)"], notes.window(query)
    if rows := _rows(report) if total.sessions or total.spent_micro_cents else []:
        tokens = _token_cells(report, rows)
        table = _table(report, rows, tokens, columns, has_bars)
        lines += ["─" * _widest(lines[0], *table), *table]
        if any(cell.endswith(_CONTEXT_SUFFIX) for cell in tokens):
            said.append(
                f"{_CONTEXT_SUFFIX} The size of the context, as no billed tokens are known."
            )
    else:
        lines.append("No session with recorded spend matches.")
    said += notes.findings(report) + notes.caveats(report)
    # Depth divides neither a folder that is shown by its whole path, nor an unknown one.
    folders = [group.label for group in report.groups.values()] if query.by == ("dir",) else []
    if len(folders) == 1 and not folders[0].startswith(("/", "~", UNKNOWN)):
        said.append(f"To split this row, add --depth {query.depth + 1} or use --by project.")
    return "\n".join([*lines, "", *said] if said else lines)


def _rows(report: Report) -> list[_Row]:
    query = report.query

    def series(group: Group, indent: str) -> list[_Row]:
        blanks, buckets = ("",) * (len(query.by) - 1), sorted(group.buckets.items())
        return [_Row((indent + name.replace("T", " "), *blanks), each) for name, each in buckets]

    if query.bucket and not query.by:
        return series(report.total, "")
    # A turn's label has its session's title already.
    titled = next((name for name in ("turn", "session", "subagent") if name in query.by), "turn")
    rows = []
    for group in report.largest_first() if query.by else [report.total]:
        labels = list(group.keys)
        if titled != "turn":
            labels[query.by.index(titled)] += f"{_GAP}{group.title[:400]}"
        shown = tuple(inert(label).strip() for label in labels)
        rows += [_Row(shown, group.figures, not group.buckets), *series(group, _GAP)]
    return rows


def _token_cells(report: Report, rows: list[_Row]) -> list[str]:
    """Shows billed tokens where they are known, and otherwise the context's size with a `*`."""
    billed = [0 if report.query.is_by_tokens else sum(row.figures.amounts.billed) for row in rows]
    suffix = _CONTEXT_SUFFIX * any(billed)
    contexts = (row.figures.context_tokens for row in rows)
    return [
        notes.short_count(count or context) + suffix * (not count) if count or context else ""
        for count, context in zip(billed, contexts, strict=True)
    ]


def _table(
    report: Report, rows: list[_Row], tokens: list[str], columns: int, has_bars: bool
) -> list[str]:
    """The figures are never cut. The bars give way first, and then the widest labels."""
    query = report.query
    heads = tuple(map(str.capitalize, query.by)) if len(query.by) > 1 else ("Label",)
    costs = [notes.cost(row.figures, query.currency) for row in rows]
    cost_width, token_width = _widest("Cost", *costs), _widest("Tokens", *tokens)
    widths = [_widest(*cells) for cells in zip(heads, *(row.labels for row in rows), strict=True)]
    room, bar_width = columns - cost_width - token_width - len(_GAP) * (len(widths) + 1), 0
    if has_bars:
        bar_width = max(_NARROWEST_BAR, min(_BAR_WIDTH, room - sum(widths) - len(_GAP)))
        room -= bar_width + len(_GAP)
    widths = [min(width, max(_NARROWEST_LABEL, room)) for width in widths]
    while sum(widths) > room and max(widths) > _NARROWEST_LABEL:
        widths[widths.index(max(widths))] -= 1
    keep_ends = [name in _KEEP_THEIR_ENDS for name in query.by] or [False]

    def line(labels: tuple[str, ...], cost: str, count: str, bar: str) -> str:
        cells = map(_fitted, labels, widths, keep_ends)
        figures = " " * (cost_width - cell_len(cost)) + cost, count.rjust(token_width)
        return _GAP.join((*cells, *figures, bar)).rstrip()

    lines = [line(heads, "Cost", "Tokens", "")]
    largest = max((report.measure(row.figures) for row in rows if row.has_bar), default=0)
    for (labels, figures, has_bar), cost, count in zip(rows, costs, tokens, strict=True):
        length = -(-bar_width * report.measure(figures) // largest) if has_bar and largest else 0
        lines.append(line(labels, cost, count, "█" * length))
    return lines


def _widest(*texts: str) -> int:
    return max(map(cell_len, texts))


def _fitted(label: str, width: int, keeps_end: bool) -> str:
    # Half of a wide character comes back as a space.
    if cell_len(label) > width and keeps_end:
        label = "…" + set_cell_size(label[::-1], width - 1)[::-1].lstrip(" ")
    elif cell_len(label) > width:
        label = set_cell_size(label, width - 1) + "…"
    return set_cell_size(label, width)
