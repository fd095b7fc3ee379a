"""Adds sessions up into a total, groups and buckets."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import timedelta, tzinfo
from functools import lru_cache

from hydra_budgeter.core.periods import QUARTER_MS, local
from hydra_budgeter.core.rows import Entry
from hydra_budgeter.core.scopes import is_within
from hydra_budgeter.report.query import Query, Window
from hydra_budgeter.report.spending import Piece, Spending

UNKNOWN = "(unknown)"


@dataclass(slots=True)
class Figures:
    """One row of a report."""

    lifetime_micro_cents: int = 0
    spent_micro_cents: int = 0
    """Inside the window, or the bucket."""
    sessions: int = 0
    context_tokens: int = 0

    def add(self, lifetime: int, spent: int, tokens: int) -> None:
        self.lifetime_micro_cents += lifetime
        self.spent_micro_cents += spent
        self.sessions += 1
        self.context_tokens += tokens


class Group:
    """The sessions that share a label, in all and by bucket."""

    def __init__(self, label: str, title: str = "") -> None:
        self.label, self.title = label, title
        self.figures = Figures()
        self.buckets: defaultdict[str, Figures] = defaultdict(Figures)

    def add(
        self, lifetime: int, spent: int, tokens: int, buckets: dict[str, tuple[int, int]]
    ) -> None:
        self.figures.add(lifetime, spent, tokens)
        for name, (micro_cents, context_tokens) in buckets.items():
            self.buckets[name].add(micro_cents, micro_cents, context_tokens)


@dataclass
class Report:
    """The answer to a query, and what it leaves out."""

    query: Query
    total: Group = field(default_factory=lambda: Group("All sessions"))
    groups: dict[str, Group] = field(default_factory=dict)
    other_currencies: Counter[str] = field(default_factory=Counter)
    undated_micro_cents: int = 0
    """Spend without a row, which may lie in the window and is not in its total."""
    estimated_micro_cents: int = 0
    """The part of the total that `wrap` priced from token counts."""
    costless: set[str] = field(default_factory=set)
    """The sessions that used a model and have no recorded cost."""
    costless_micro_cents: int = 0
    """The guard's estimate for those, which is not in the total."""

    def take_estimates(self, entries: Iterable[Entry]) -> None:
        window = self.query.window
        self.costless_micro_cents = sum(
            entry.micro_cents if entry.basis == "call" else entry.estimated_micro_cents
            for entry in entries
            if entry.session in self.costless
            and entry.currency == self.query.currency
            and (window is None or window.overlaps(entry.at_ms, entry.at_ms))
        )

    def measure(self, figures: Figures) -> int:
        return figures.context_tokens if self.query.is_by_tokens else figures.spent_micro_cents

    def dearest_first(self) -> list[Group]:
        return sorted(
            self.groups.values(), key=lambda each: (-self.measure(each.figures), each.label)
        )


def add_up(spendings: Iterable[Spending], query: Query) -> Report:
    report = Report(query)
    home = os.path.realpath(os.path.expanduser("~"))
    for spending in spendings:
        if query.window:
            pieces = _inside(report, spending, query.window)
        else:
            record = spending.record
            whole = spending.lifetime_micro_cents, spending.currency, record.agent
            pieces = [Piece(record.updated_ms, *whole, record.context_tokens)]
        _add(report, spending, pieces, home)
    return report


def _inside(report: Report, spending: Spending, window: Window) -> list[Piece]:
    pieces = []
    for piece in spending.pieces:
        if piece.earliest_ms is None:
            if window.overlaps(piece.at_ms, piece.at_ms):
                pieces.append(piece)
        elif (
            window.overlaps(piece.earliest_ms, piece.at_ms)
            and piece.currency == report.query.currency
        ):
            report.undated_micro_cents += piece.micro_cents
    record = spending.record
    if not spending.pieces and window.overlaps(record.updated_ms, record.updated_ms):
        # It has no cost, and may still have a context size.
        return [Piece(record.updated_ms, 0, spending.currency, record.agent, record.context_tokens)]
    return pieces


def _add(report: Report, spending: Spending, pieces: list[Piece], home: str) -> None:
    query, record = report.query, spending.record
    if pieces and record.context_tokens and record.lifetime is None and not spending.pieces:
        report.costless.add(record.id)
    spent: dict[str, int] = {}
    for piece in pieces:
        spent[piece.currency] = spent.get(piece.currency, 0) + piece.micro_cents
    for currency, micro_cents in spent.items():
        if (record.context_tokens if query.is_by_tokens else micro_cents) <= query.minimum:
            continue
        if currency != query.currency:
            report.other_currencies += {currency: micro_cents}
            continue
        own = [piece for piece in pieces if piece.currency == currency]
        lifetime = spending.lifetime_micro_cents
        report.total.add(
            lifetime, micro_cents, record.context_tokens, _buckets(own, spending, query)
        )
        report.estimated_micro_cents += min(micro_cents, record.estimated_micro_cents)
        if query.by:
            _add_to_groups(report, spending, own, home)


def _add_to_groups(report: Report, spending: Spending, pieces: list[Piece], home: str) -> None:
    """A session that changed its agent is split; its last agent takes what is not a turn's."""
    query, record = report.query, spending.record
    parts: defaultdict[str, list[Piece]] = defaultdict(list)
    if query.by == "agent":
        for piece in pieces:
            parts[piece.agent].append(piece)
        parts[pieces[-1].agent] = parts.pop(pieces[-1].agent)
    else:
        parts[_label(spending, query, home)] = pieces
    lifetime = spending.lifetime_micro_cents
    for number, (label, own) in enumerate(parts.items(), 1):
        spent, is_last = sum(piece.micro_cents for piece in own), number == len(parts)
        share = lifetime if is_last else min(spent, lifetime)
        lifetime -= share
        label = label or UNKNOWN
        if label not in report.groups:
            report.groups[label] = Group(label, record.title if query.by == "session" else "")
        tokens = record.context_tokens if is_last else 0
        report.groups[label].add(share, spent, tokens, _buckets(own, spending, query))


def _label(spending: Spending, query: Query, home: str) -> str:
    if query.by != "dir":
        return spending.record.id if query.by == "session" else spending.record.model
    folder, root = spending.folder, query.folder or home
    if not is_within(folder, root):
        return folder
    below = [part for part in folder.removeprefix(root).split("/") if part][: query.depth]
    return "/".join(below) or ("~" + root.removeprefix(home) if is_within(root, home) else root)


def _buckets(pieces: list[Piece], spending: Spending, query: Query) -> dict[str, tuple[int, int]]:
    """A session's spend in each bucket, and the context size that it last had there."""
    buckets: dict[str, tuple[int, int]] = {}
    if query.bucket and query.window:
        for piece in pieces:
            name = _bucket_name(piece.at_ms // QUARTER_MS, query.bucket, query.window.zone)
            tokens = piece.context_tokens or spending.record.context_tokens
            buckets[name] = buckets.get(name, (0, 0))[0] + piece.micro_cents, tokens
    return buckets


@lru_cache(maxsize=4096)
def _bucket_name(quarter: int, bucket: str, zone: tzinfo) -> str:
    moment = local(quarter * QUARTER_MS, zone)
    if bucket == "week":
        return (moment.date() - timedelta(moment.weekday())).isoformat()
    return moment.strftime({"hour": "%Y-%m-%dT%H:00", "day": "%Y-%m-%d", "month": "%Y-%m"}[bucket])
