"""A report for a terminal."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from rich.cells import cell_len, set_cell_size

from hydra_budgeter.core.money import spell
from hydra_budgeter.core.wording.text import counted, inert
from hydra_budgeter.report import notes, row_names
from hydra_budgeter.report.groups import Figures, Group
from hydra_budgeter.report.labels import UNKNOWN
from hydra_budgeter.report.totals import Report

MOST_TURNS = 50
"""A table by turn has this many rows, and one more for the rest."""
_GAP = "  "
_BAR_WIDTH = 20
_NARROWEST_BAR = 8
_NARROWEST_LABEL = 16
_WIDEST_TEXT = 100
_CONTEXT_SUFFIX = "*"
_KEEP_THEIR_ENDS = ("dir", "project")
"""These labels are paths, which differ at their ends, so they are shortened at the start."""


class _Row(NamedTuple):
    """A line of the table."""

    labels: tuple[str, ...]
    figures: Figures
    has_bar: bool = True


def as_text(report: Report, columns: int, has_bars: bool, whereabouts: Sequence[str]) -> str:
    """`whereabouts` says where the spend is, if the report has none."""
    query, total = report.query, report.total.figures
    figure = spell(total.spent_micro_cents, query.currency)
    if query.is_by_tokens:
        figure = f"{notes.short_count(total.context_tokens)} tokens of context"
    lines, said = [f"Total: {figure} across {total.sessions} session(s)"], notes.window(query)
    groups = report.largest_first()
    ids = row_names.short_ids(group.session for group in groups)
    if rows := [] if report.is_empty else _rows(report, groups, ids):
        tokens = _token_cells(report, rows)
        table = _table(report, rows, tokens, columns, has_bars)
        lines += ["─" * _widest(lines[0], *table), *table]
        if any(cell.endswith(_CONTEXT_SUFFIX) for cell in tokens):
            said.append(
                f"{_CONTEXT_SUFFIX} The size of the context, as no billed tokens are known."
            )
    else:
        lines += ["No session with recorded spend matches.", *whereabouts]
    lines += _findings(report, columns)
    said += notes.about_findings(report)
    said += notes.shares(report) + notes.caveats(report)
    # Depth divides neither a folder that is shown by its whole path, nor an unknown one.
    folders = [group.keys[0] for group in groups] if query.by == ("dir",) else []
    if len(folders) == 1 and not folders[0].startswith(("/", "~", UNKNOWN)):
        said.append(f"To split this row, add --depth {query.depth + 1} or use --by project.")
    if report.rest_count:
        said.append("To get every turn, add --csv or --json.")
    if len(ids) > 1 and not {"turn", "cause"} & {*query.by}:
        said.append("To look into one, use --session ID with --by turn or --by cause.")
    return "\n".join([*lines, "", *said] if said else lines)


def _rows(report: Report, groups: list[Group], ids: dict[str, str]) -> list[_Row]:
    query = report.query
    blanks = ("",) * (len(query.by) + bool(ids) - 1)

    def series(group: Group, indent: str) -> list[_Row]:
        buckets = sorted(group.buckets.items())
        return [_Row((indent + name.replace("T", " "), *blanks), each) for name, each in buckets]

    if query.bucket and not query.by:
        return series(report.total, "")
    if not query.by:
        return [_Row(report.total.keys, report.total.figures)]
    rows = []
    for group, names in zip(groups, row_names.for_people(query, groups), strict=True):
        if ids:
            names += (ids[group.session.id] if group.session else "",)
        shown = tuple(inert(name).strip() for name in names)
        rows += [_Row(shown, group.figures, not group.buckets), *series(group, _GAP)]
    if report.rest_count:
        label = counted(report.rest_count, "more turn" if query.by == ("turn",) else "more row")
        rows.append(_Row((label, *blanks), report.rest, has_bar=False))
    return rows


def _findings(report: Report, columns: int) -> list[str]:
    """Each has its fact, the sessions behind it, and one thing to do."""
    query, lines, indent = report.query, [], " " * len("1. ")
    width = max(columns, 2 * _NARROWEST_LABEL)
    for number, finding in enumerate(report.findings.largest(), 1):
        text = inert(f"{number}. {finding.fact} {finding.advice}")
        lines += ["", *textwrap.wrap(text, min(width, _WIDEST_TEXT), subsequent_indent=indent)]
        culprits = notes.culprits(finding, query)
        amounts = [spell(micro_cents, query.currency) for _, _, micro_cents in culprits]
        for (label, short_id, _), amount in zip(culprits, amounts, strict=True):
            start, end = f"{indent}{amount:>{_widest(*amounts)}}{_GAP}", f" [{inert(short_id)}]"
            room = max(_NARROWEST_LABEL, width - cell_len(start + end))
            lines.append(start + _fitted(label, room, keeps_end=False).rstrip() + end)
        if others := notes.other_sessions(finding, len(culprits)):
            lines.append(indent + others)
    return lines


def _token_cells(report: Report, rows: list[_Row]) -> list[str]:
    """Shows billed tokens where they are known, and otherwise the context's size with a `*`."""
    billed = [0 if report.query.is_by_tokens else sum(row.figures.amounts.billed) for row in rows]
    suffix = _CONTEXT_SUFFIX * any(billed)
    # A session's context belongs to none of its causes.
    has_contexts = report.query.is_by_tokens or "cause" not in report.query.by
    contexts = (row.figures.context_tokens * has_contexts for row in rows)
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
    keep_ends = [name in _KEEP_THEIR_ENDS for name in query.by] or [False]
    if len(rows[0].labels) > len(heads):
        heads, keep_ends = (*heads, "Id"), [*keep_ends, True]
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
