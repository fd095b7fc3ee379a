"""A report as one web page, which needs no script and no network."""

import getpass
import platform
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, timedelta, tzinfo
from pathlib import Path
from typing import NamedTuple

import jinja2

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.money import ONE_CENT, spell
from hydra_budgeter.core.periods import DAY_MS, bounds, local
from hydra_budgeter.core.wording import budget_wording
from hydra_budgeter.core.wording.text import counted, inert
from hydra_budgeter.home import Home
from hydra_budgeter.pricing import in_force
from hydra_budgeter.report import comparisons, notes, row_names
from hydra_budgeter.report.groups import Figures
from hydra_budgeter.report.pieces import Remark
from hydra_budgeter.report.providers import provider_of
from hydra_budgeter.report.query import Query, Window, in_whole_days
from hydra_budgeter.report.totals import Answer, Report
from hydra_budgeter.report.whereabouts import whereabouts
from hydra_budgeter.settings.lines import peek
from hydra_budgeter.team.aggregation import REPORT_DAYS

COLOURS = 6
"""The most expensive models get this many colours, and all the others share one more."""
MAX_EMPTY_DAYS = 400
"""A longer stretch without spend, as after a wrong clock, is left out of the chart."""
_MOST_ROWS = {"member": 500, "project": 20, "cause": 20, "session": 10, "turn": 10}
_MEANINGS = {
    "output": "The model's answers and thinking",
    "new input": "Text that the model had not been sent before",
    "context reread": "The earlier conversation, read again at the cache's low price",
    "cache expired": "The extra cost of sending a conversation again after a pause",
    "cache lost": "The extra cost of sending a conversation again that the cache should have had",
    "web search": "Searches that the provider charges for",
    "other": "Spend whose tokens are not known",
}


class Segment(NamedTuple):
    """One model's part of a bar."""

    model: str
    colour: int
    micro_cents: int


class Bar(NamedTuple):
    """A day, or a row of a table."""

    label: str
    micro_cents: int
    segments: list[Segment]
    is_estimated: bool = False
    detail: str = ""


class Ranking(NamedTuple):
    """A table, the most expensive first, with one last row for all that it doesn't show."""

    bars: list[Bar]
    rest_count: int = 0
    rest_micro_cents: int = 0


class Before(NamedTuple):
    """The period before the page's own."""

    dates: str
    micro_cents: int
    change: str


def render(
    home: Home, query: Query, answer: Answer, rules: Rules, now_ms: int, remark: Remark
) -> str:
    """Uses the query's window and filters, with the page's own groups and buckets."""
    # The page shows cost, so the metric matters only as the unit of a minimum.
    is_by_tokens = query.is_by_tokens and query.minimum > 0
    plain = query._replace(is_by_tokens=is_by_tokens, by=(), bucket=None)
    budgets = comparisons.budgets_for(query, rules)
    selections = tuple({budget.selection for budget in budgets})
    subjects = ["project", "cause", *(["member"] if query.team else ["session", "turn"])]
    models, days, *ranked = answer(
        [
            plain._replace(by=("model",), budgets=selections),
            plain._replace(by=("model",), bucket="day"),
            *(_ranking_query(plain, subject) for subject in subjects),
        ]
    )
    reports = dict(zip(subjects, ranked, strict=True))
    for line in whereabouts(models, answer):
        remark(line)
    total = models.total.figures
    by_cost = sorted(models.groups.values(), key=lambda each: -each.figures.spent_micro_cents)
    by_model = {group.keys[0]: group.figures for group in by_cost}
    colours = {model: min(number, COLOURS) for number, model in enumerate(by_model)}
    findings = reports["cause"].findings.largest()
    return _template().render(
        cent=ONE_CENT,
        money=lambda micro_cents: spell(micro_cents, query.currency),
        cost=lambda figures: notes.cost(figures, query.currency, ONE_CENT),
        share=notes.share,
        count=notes.short_count,
        counted=counted,
        other_sessions=notes.other_sessions,
        whose=f"Team {query.team}" if query.team else _whose(home),
        period=_dates(query.window, query.zone, now_ms),
        zone=str(query.zone),
        made=f"{_day(now_ms, query.zone)} at {local(now_ms, query.zone):%H:%M}",
        total=total,
        remarks=[
            *_filters(models.query),
            *notes.shares(reports["cause"], ONE_CENT),
            *notes.caveats(models, ONE_CENT),
        ],
        before=_before(models, answer, now_ms),
        limits=comparisons.limits(models, budgets, rules, now_ms),
        models=[(model, figures, colours[model]) for model, figures in by_model.items()],
        providers=_providers(home, by_model, colours),
        days=_days(days, colours),
        undated=total.spent_micro_cents - days.total.figures.spent_micro_cents,
        rankings={subject: _ranking(report, colours) for subject, report in reports.items()},
        about_findings=notes.about_findings(reports["cause"]),
        currency=query.currency,
        is_filtered=query.is_filtered,
        findings=[(finding, notes.culprits(finding, query)) for finding in findings],
    )


def _ranking_query(query: Query, subject: str) -> Query:
    ranking = query._replace(by=(subject,), is_for_page=True)
    return ranking._replace(most_rows=_MOST_ROWS[subject]) if ranking.names_sessions else ranking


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


def _whose(home: Home) -> str:
    if member := peek(home, "MEMBER"):
        return member
    # A user has no name in a container with a bare uid.
    with suppress(KeyError, OSError):
        return f"{getpass.getuser()} on {platform.node()}"
    return platform.node()


def _day(at_ms: int, zone: tzinfo) -> str:
    moment = local(at_ms, zone)
    return f"{moment.day} {moment:%B %Y}"


def _dates(window: Window | None, zone: tzinfo, now_ms: int) -> str:
    """Such as `November 2026`. An end has its time only if that falls within a day."""

    def edge(at_ms: int, inside_ms: int) -> str:
        is_midnight = bounds("day", at_ms, zone)[0] == at_ms
        return _day(inside_ms, zone) + ("" if is_midnight else f", {local(inside_ms, zone):%H:%M}")

    start_ms, end_ms = window or (0, None)
    last = _day(now_ms, zone) if end_ms is None else edge(end_ms, end_ms - 1)
    if not start_ms:
        return f"All time to {last}"
    if start_ms > now_ms:
        return f"From {_day(start_ms, zone)}"
    if bounds("month", start_ms, zone) == window:
        return f"{local(start_ms, zone):%B %Y}"
    first = edge(start_ms, start_ms)
    return first if first == last else f"{first} to {last}"


def _before(report: Report, answer: Answer, now_ms: int) -> Before | None:
    query = report.query
    # A team's server has only whole days, so today is compared as a whole one.
    until_ms = bounds("day", now_ms, query.zone)[1] - 1 if query.team else now_ms
    window = comparisons.window_before(query.window, query.zone, until_ms)
    if window is None or (query.team and window.start_ms < now_ms - REPORT_DAYS * DAY_MS):
        return None
    window = in_whole_days(window, query.zone) if query.team else window
    (earlier,) = answer([query._replace(window=window, by=(), budgets=())])
    then, now = earlier.total.figures.spent_micro_cents, report.total.figures.spent_micro_cents
    change = _change(then, now, query.currency)
    if query.window and (query.window.end_ms or until_ms) > now_ms:
        change = "The period on this page is not over yet."
    return Before(_dates(window, query.zone, now_ms), then, change)


def _change(then: int, now: int, currency: str) -> str:
    difference = abs(now - then)
    if difference < ONE_CENT:
        return "Spending is the same."
    words = f"Spending is {'up' if now > then else 'down'} by {spell(difference, currency)}"
    # A rise from next to nothing would be thousands of percent, which says nothing.
    percent = round(100 * difference / then) if difference < 10 * then else 0
    return f"{words} ({percent}%)." if percent else f"{words}."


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


def _bar(label: str, models: Mapping[str, int], is_estimated: bool, colours: dict[str, int]) -> Bar:
    segments = [
        Segment(model, colours.get(model, COLOURS), micro_cents)
        for model, micro_cents in models.items()
        if micro_cents >= ONE_CENT
    ]
    segments.sort(key=lambda segment: segment.colour)
    return Bar(label, max(0, sum(models.values())), segments, is_estimated)


def _bar_of_models(label: str, by_model: dict[str, Figures], colours: dict[str, int]) -> Bar:
    spent = {model: figures.spent_micro_cents for model, figures in by_model.items()}
    estimated = sum(figures.amounts.estimated_micro_cents for figures in by_model.values())
    return _bar(label, spent, estimated >= ONE_CENT, colours)


def _days(report: Report, colours: dict[str, int]) -> list[Bar]:
    """Gives a bar for each day from the first with spend to the last, empty days included."""
    parts: defaultdict[date, dict[str, Figures]] = defaultdict(dict)
    for group in report.groups.values():
        for name, figures in group.buckets.items():
            parts[date.fromisoformat(name)][group.keys[0]] = figures
    days: list[date] = []
    for day in sorted(parts):
        if days and (gap := (day - days[-1]).days) <= MAX_EMPTY_DAYS:
            days += [day - timedelta(before) for before in range(gap - 1, 0, -1)]
        days.append(day)
    return [_bar_of_models(day.isoformat(), parts[day], colours) for day in days]


def _providers(home: Home, by_model: dict[str, Figures], colours: dict[str, int]) -> Ranking:
    in_force.use(home)
    parts: defaultdict[str, dict[str, Figures]] = defaultdict(dict)
    for model, figures in by_model.items():
        parts[provider_of(model, in_force.current())][model] = figures
    bars = [_bar_of_models(provider, own, colours) for provider, own in parts.items()]
    return _largest(bars, len(bars))


def _ranking(report: Report, colours: dict[str, int]) -> Ranking:
    (subject,), groups, bars = report.query.by, report.largest_first(), []
    ids = row_names.short_ids(group.session for group in groups)
    for group, (label,) in zip(groups, row_names.for_people(report.query, groups), strict=True):
        detail = ""
        if subject == "cause":
            label, detail = label.capitalize(), _MEANINGS.get(label, "")
        elif subject == "project" and label.startswith("/"):
            # The page goes to other people, who have no use for this machine's paths.
            label, detail = Path(label).name or label, "A repository with no origin"
        elif group.session and group.session.id:
            detail = f"Session {ids[group.session.id]}"
        if group.session and subject == "turn":
            label = row_names.label_of(group.session, report.query.zone)
            detail += f", turn at {local(group.turn.began_ms, report.query.zone):%Y-%m-%d %H:%M}"
        is_estimated = group.figures.amounts.estimated_micro_cents >= ONE_CENT
        bar = _bar(label, group.models or {}, is_estimated, colours)
        bars.append(bar._replace(detail=detail))
    shown, rest_count, rest_micro_cents = _largest(bars, _MOST_ROWS[subject])
    if subject == "turn":
        # Not every turn is ranked, so the others add up to nothing that means anything.
        return Ranking(shown)
    rest_micro_cents += report.rest.spent_micro_cents
    return Ranking(shown, rest_count + report.rest_count, rest_micro_cents)


def _largest(bars: list[Bar], most: int) -> Ranking:
    ranked = sorted(bars, key=lambda bar: -bar.micro_cents)
    shown = [bar for bar in ranked[:most] if bar.micro_cents >= ONE_CENT]
    rest = ranked[len(shown) :]
    return Ranking(shown, len(rest), sum(bar.micro_cents for bar in rest))
