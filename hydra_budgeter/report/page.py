"""A report as one web page, which needs no script and no network."""

from collections import Counter, defaultdict
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import jinja2

from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.wording import budget_wording
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.home import now_ms
from hydra_budgeter.report import notes
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.totals import Figures, Group, Report

COLOURS = 6
"""The most expensive models get this many colours, and all the others share one more."""
_BY_PROJECT = "project", "By project", 20
_RANKINGS = [_BY_PROJECT, ("session", "Dearest sessions", 10), ("turn", "Dearest turns", 10)]
_TEAM_RANKINGS = [("member", "By member", 500), _BY_PROJECT]
"""Each table's grouping, its heading, and how many rows it shows."""
MAX_EMPTY_DAYS = 400
"""A longer stretch without spend, as after a wrong clock, is left out of the chart."""


class Segment(NamedTuple):
    """One model's part of a bar."""

    model: str
    colour: int
    micro_cents: int


class Bar(NamedTuple):
    """A day, a project, a session or a turn."""

    label: str
    segments: list[Segment]
    is_estimated: bool = False
    detail: str = ""

    @property
    def micro_cents(self) -> int:
        return sum(segment.micro_cents for segment in self.segments)


class Ranking(NamedTuple):
    """A table of the most expensive projects, sessions, turns or members."""

    heading: str
    bars: list[Bar]
    rest: list[Bar]


def render(query: Query, answer: Callable[[list[Query]], list[Report]]) -> str:
    """Uses the query's window and filters, with the page's own groups and buckets."""
    # The page shows cost, so the metric matters only as the unit of a minimum.
    query = query._replace(is_by_tokens=query.is_by_tokens and query.minimum > 0)
    plain = query._replace(bucket=None)
    rankings = _TEAM_RANKINGS if query.team else _RANKINGS
    models, days, *ranked = answer(
        [
            plain._replace(by=("model",)),
            query._replace(by=("model",), bucket="day"),
            *(plain._replace(by=(by, "model")) for by, _, _ in rankings),
        ]
    )
    by_cost = sorted(models.groups.values(), key=lambda each: -each.figures.spent_micro_cents)
    colours = {group.label: min(number, COLOURS) for number, group in enumerate(by_cost)}
    undated = models.total.figures.spent_micro_cents - days.total.figures.spent_micro_cents
    made = local(now_ms(), query.zone).strftime("%Y-%m-%d %H:%M")
    period = notes.window(query, open_end=made) or [f"All time to {made} ({query.zone})."]
    return _template().render(
        money=lambda micro_cents: spell(micro_cents, query.currency),
        share=notes.share,
        count=notes.short_count,
        total=models.total.figures,
        cost=lambda figures: notes.cost(figures, query.currency),
        scope=[*period, *_filters(models.query)],
        findings=notes.findings(models),
        caveats=notes.caveats(models),
        models=[(group, colours[group.label]) for group in by_cost],
        days=_days(days, colours),
        undated=max(0, undated),
        rankings=[
            _ranking(heading, report, colours, most)
            for (_, heading, most), report in zip(rankings, ranked, strict=True)
        ],
        team=query.team,
        made=made,
    )


def _template() -> jinja2.Template:
    """Every value is escaped, and has lost the characters that could reorder or hide text."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        finalize=lambda value: inert(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html")


def _filters(query: Query) -> list[str]:
    """Describes the filters, so that a reader doesn't take the page for the whole bill."""
    selected = budget_wording.sessions(query.selection)
    parts = [f"spend {selected}"] if selected else []
    if query.session:
        parts.append(f"session {query.session}")
    if query.interactive is not None:
        parts.append(f"{'interactive' if query.interactive else 'non-interactive'} sessions")
    if query.minimum:
        least = spell(query.minimum, query.currency)
        parts.append(f"sessions above {f'{query.minimum} tokens' if query.is_by_tokens else least}")
    if not query.has_local_spend:
        parts.append(f"spend imported from {query.host}")
    return [f"Only {'; '.join(parts)}."] if parts else []


def _bar(label: str, parts: list[tuple[str, Figures]], colours: dict[str, int]) -> Bar:
    spent = Counter({model: figures.spent_micro_cents for model, figures in parts})
    segments = [Segment(model, colours.get(model, COLOURS), spent[model]) for model in +spent]
    is_estimated = any(figures.amounts.estimated_micro_cents for _, figures in parts)
    return Bar(label, sorted(segments, key=lambda segment: segment.colour), is_estimated)


def _days(report: Report, colours: dict[str, int]) -> list[Bar]:
    """Gives a bar for each day from the first with spend to the last, empty days included."""
    parts: defaultdict[date, list[tuple[str, Figures]]] = defaultdict(list)
    for group in report.groups.values():
        for name, figures in group.buckets.items():
            parts[date.fromisoformat(name)].append((group.label, figures))
    days: list[date] = []
    for day in sorted(parts):
        if days and (gap := (day - days[-1]).days) <= MAX_EMPTY_DAYS:
            days += [day - timedelta(before) for before in range(gap - 1, 0, -1)]
        days.append(day)
    return [_bar(day.isoformat(), parts[day], colours) for day in days]


def _ranking(heading: str, report: Report, colours: dict[str, int], most: int) -> Ranking:
    """Builds a table from a report that is grouped by the table's subject and then by model."""
    groups: defaultdict[str, list[Group]] = defaultdict(list)
    for group in report.groups.values():
        groups[group.keys[0]].append(group)
    bars = []
    for label, own in groups.items():
        bar = _bar(label, [(group.keys[1], group.figures) for group in own], colours)
        if report.query.by[0] == "session" and own[0].title:
            bar = bar._replace(label=clipped(own[0].title, 120), detail=label)
        bars.append(bar)
    bars.sort(key=lambda bar: (-bar.micro_cents, bar.label))
    return Ranking(heading, bars[:most], bars[most:])
