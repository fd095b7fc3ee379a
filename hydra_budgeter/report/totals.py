"""Adds sessions up into a total, groups and buckets."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta, tzinfo
from functools import lru_cache
from operator import add
from typing import TYPE_CHECKING

from hydra_budgeter.core.periods import QUARTER_MS, local
from hydra_budgeter.home import Home
from hydra_budgeter.report import causes
from hydra_budgeter.report.findings import Findings
from hydra_budgeter.report.labels import MAIN_AGENT, Labels
from hydra_budgeter.report.pieces import Amounts, Piece, Remark, Spending, total_of
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.spending import one_session, spendings

if TYPE_CHECKING:
    from hydra_budgeter.core.ledger.ledger import Ledger
    from hydra_budgeter.store.database import Database


@dataclass(slots=True)
class Figures:
    """One row of a report."""

    lifetime_micro_cents: int = 0
    sessions: int = 0
    context_tokens: int = 0
    _sums: tuple[int, ...] = Amounts()

    def add(self, lifetime: int, amounts: Amounts, context_tokens: int, is_session: bool) -> None:
        self.lifetime_micro_cents += lifetime
        self.sessions += is_session
        self.context_tokens += context_tokens
        self._sums = tuple(map(add, self._sums, amounts))

    @property
    def amounts(self) -> Amounts:
        """The sums, raised to zero: an edit or a confirmed estimate can make one negative."""
        sums = Amounts(*(max(0, each) for each in self._sums))
        return sums._replace(
            estimated_micro_cents=min(sums.micro_cents, sums.estimated_micro_cents)
        )

    @property
    def spent_micro_cents(self) -> int:
        return max(0, Amounts._make(self._sums).micro_cents)


class Group:
    """The spend that shares its labels, in all and by bucket."""

    def __init__(self, keys: tuple[str, ...], title: str = "") -> None:
        self.keys, self.title = keys, title
        self.figures = Figures()
        self.buckets: defaultdict[str, Figures] = defaultdict(Figures)

    @property
    def label(self) -> str:
        return " · ".join(self.keys)


class Report:
    """The answer to a query, and what it leaves out."""

    def __init__(self, query: Query) -> None:
        self.query, self._labels = query, Labels(query)
        self._is_finer_than_sessions = bool({"turn", "subagent", "branch", "cause"} & {*query.by})
        self.total = Group(("All sessions",))
        self.groups: dict[tuple[str, ...], Group] = {}
        self.findings = Findings(query)
        """They are gathered only by a report by cause."""
        self.other_currencies = Counter[str]()
        self.undated_micro_cents = 0
        """Spend without a time, which may lie in the window and is not in its total."""
        self.costless_sessions = 0
        """Counts the sessions that used a model, and have no cost in the ledger or a record."""

    def measure(self, figures: Figures) -> int:
        return figures.context_tokens if self.query.is_by_tokens else figures.spent_micro_cents

    def largest_first(self) -> list[Group]:
        return sorted(
            self.groups.values(), key=lambda each: (-self.measure(each.figures), each.keys)
        )

    def add(self, spending: Spending) -> None:
        query = self.query
        by_currency: dict[str, list[Piece]] = {}
        for piece in spending.pieces:
            if piece.earliest_ms is None or not (query.window or query.bucket):
                by_currency.setdefault(piece.currency, []).append(piece)
            elif piece.currency == query.currency:
                self.undated_micro_cents += piece.amounts.micro_cents
        has_cost = spending.lifetime_micro_cents != 0 or spending.has_imported_cost
        for currency, pieces in by_currency.items():
            amounts = total_of(pieces)
            has_cost = has_cost or amounts.micro_cents != 0
            size = spending.context_tokens if query.is_by_tokens else amounts.micro_cents
            if size <= query.minimum and (query.minimum or not size):
                continue
            if currency == query.currency:
                whole = spending.lifetime_micro_cents, spending.context_tokens
                self._add_to(self.total, spending, pieces, amounts, *whole)
                if "cause" in query.by:
                    self.findings.add(spending, pieces)
                    pieces = causes.divided(pieces)
                if query.by:
                    self._add_to_groups(spending, pieces)
            else:
                self.other_currencies += {currency: amounts.micro_cents}
        if by_currency and spending.context_tokens and not has_cost:
            self.costless_sessions += 1

    def _add_to_groups(self, spending: Spending, pieces: list[Piece]) -> None:
        """Of a session that is split, the last part has the context and what is not in the window.

        A turn, subagent, branch or cause is not a session's lifetime, and has only its own spend.
        A turn also has its own context, unless contexts are what is added up.
        """
        query = self.query
        divided = self._labels.divide(spending, pieces)
        parts = [(keys, own, total_of(own)) for keys, own in divided.items()]
        if len(parts) > 1:
            # A prompt is entered before its model is named, and makes no row by itself.
            with_spend = [(keys, own, sums) for keys, own, sums in parts if _shows_spend(sums)]
            parts = with_spend or parts[-1:]
        lifetime = spending.lifetime_micro_cents
        for number, (keys, own, amounts) in enumerate(parts, 1):
            is_last = number == len(parts)
            share = lifetime if is_last else min(amounts.micro_cents, lifetime)
            lifetime -= share
            if (group := self.groups.get(keys)) is None:
                is_of_many = MAIN_AGENT in keys and not {"session", "turn"} & {*query.by}
                title = spending.title if query.needs_titles and not is_of_many else ""
                group = self.groups[keys] = Group(keys, title)
            share = amounts.micro_cents if self._is_finer_than_sessions else share
            context_tokens = spending.context_tokens * is_last
            if "turn" in query.by and not query.is_by_tokens:
                context_tokens = own[-1].context_tokens
            self._add_to(group, spending, own, amounts, share, context_tokens)

    def _add_to(
        self,
        group: Group,
        spending: Spending,
        pieces: list[Piece],
        amounts: Amounts,
        lifetime: int,
        context_tokens: int,
    ) -> None:
        query, is_session = self.query, bool(spending.id)
        group.figures.add(lifetime, amounts, context_tokens, is_session)
        if not query.bucket:
            return
        buckets: defaultdict[str, list[Piece]] = defaultdict(list)
        for piece in pieces:
            buckets[_bucket_name(piece.at_ms // QUARTER_MS, query.bucket, query.zone)].append(piece)
        for name, own in buckets.items():
            if _shows_spend(sums := total_of(own)) or query.is_by_tokens:
                last_context = own[-1].context_tokens or spending.context_tokens
                group.buckets[name].add(sums.micro_cents, sums, last_context, is_session)


def answer(home: Home, queries: Sequence[Query], remark: Remark) -> list[Report]:
    """Answers queries that differ only in their groups and buckets, and reads the data once."""
    finest = queries[0]._replace(
        by=tuple({name for query in queries for name in query.by}),
        bucket=next((query.bucket for query in queries if query.bucket), None),
    )

    def add_up(query: Query, ledger_spend: "LedgerSpend | None") -> list[Report]:
        reports = [Report(each._replace(session=query.session)) for each in queries]
        for spending in spendings(home, query, remark, ledger_spend):
            for report in reports:
                report.add(spending)
        return reports

    # The store takes as long to import as a thousand of hydra's records take to read.
    if not (home.own.exists() or home.state.exists()):
        session = finest.session and one_session(home, finest.session, set())
        return add_up(finest._replace(session=session), None)
    from hydra_budgeter.report.ledger_spend import LedgerSpend, look_up
    from hydra_budgeter.store.spend import session_ids

    def with_ledger(database: "Database", ledger: "Ledger") -> list[Report]:
        part = finest.session
        session = part and one_session(home, part, session_ids(database, part))
        query = finest._replace(session=session)
        return add_up(query, LedgerSpend(database, ledger, query, home=home))

    return look_up(home, remark, with_ledger)


def _shows_spend(amounts: Amounts) -> bool:
    return bool(amounts.micro_cents) or any(amounts.billed)


@lru_cache(maxsize=4096)
def _bucket_name(quarter: int, bucket: str, zone: tzinfo) -> str:
    moment = local(quarter * QUARTER_MS, zone)
    if bucket == "week":
        return (moment.date() - timedelta(moment.weekday())).isoformat()
    return moment.strftime({"hour": "%Y-%m-%dT%H:00", "day": "%Y-%m-%d", "month": "%Y-%m"}[bucket])
