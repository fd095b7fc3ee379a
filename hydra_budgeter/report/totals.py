"""Adds sessions up into a total, groups and buckets."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from datetime import timedelta, tzinfo
from functools import lru_cache
from typing import TYPE_CHECKING

from hydra_budgeter.core.budgets.rules import Selection
from hydra_budgeter.core.money import ONE_CENT
from hydra_budgeter.core.periods import LAST_MS, QUARTER_MS, local
from hydra_budgeter.home import Home
from hydra_budgeter.report import causes
from hydra_budgeter.report.findings import Findings
from hydra_budgeter.report.groups import Figures, Group, Turn
from hydra_budgeter.report.labels import MAIN_AGENT, UNKNOWN, Labels
from hydra_budgeter.report.pieces import Amounts, Piece, Remark, Spending, total_of
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.spending import one_session, spendings

if TYPE_CHECKING:
    from hydra_budgeter.core.ledger.ledger import Ledger
    from hydra_budgeter.report.ledger_spend import LedgerSpend
    from hydra_budgeter.store.database import Database

Answer = Callable[[Sequence[Query]], list["Report"]]
"""Answers queries that differ only in their groups and buckets, for this home or for its team."""
_Part = tuple[tuple[str, ...], list[Piece], Amounts]
"""The keys, the pieces and the sums of what one session adds to one group."""

_covers = lru_cache(maxsize=4096)(Selection.covers)


class Report:
    """The answer to a query, and what it leaves out."""

    def __init__(self, query: Query) -> None:
        self.query, self._labels = query, Labels(query)
        self._is_finer_than_sessions = bool({"turn", "subagent", "branch", "cause"} & {*query.by})
        self._ranks_by_tokens = query.is_by_tokens and not query.is_for_page
        self.total = Group(("All sessions",))
        self.groups: dict[tuple[str, ...], Group] = {}
        self.rest, self.rest_count = Figures(), 0
        """The groups beyond the query's `most_rows`. `largest_first` completes these two."""
        self._smallest_kept = -1
        self._sessions_added = 0
        self.findings = Findings(query)
        """They are gathered only by a report by cause."""
        self.under_budgets = Counter[Selection]()
        """How much of the total each of the query's `budgets` covers."""
        self.first_ms, self.last_ms = LAST_MS, 0
        """The times of the first and last spend. Without a bucket, each may be a day early."""
        self.other_currencies = Counter[str]()
        self.undated_micro_cents = 0
        """Spend without a time, which may lie in the window and is not in its total."""
        self.costless_sessions = 0
        """Counts the sessions that used a model, and have no cost in the ledger or a record."""

    @property
    def is_empty(self) -> bool:
        return not (self.total.figures.sessions or self.total.figures.spent_micro_cents)

    def measure(self, figures: Figures) -> int:
        return figures.context_tokens if self._ranks_by_tokens else figures.spent_micro_cents

    def largest_first(self) -> list[Group]:
        self._drop_smallest()
        return [self.groups[key] for key in self._ranked()]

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
                self._add_to_total(spending, pieces, amounts)
                if "cause" in query.by:
                    self.findings.add(spending, pieces)
                    pieces = causes.divided(pieces)
                if query.by:
                    self._add_to_groups(spending, pieces, amounts.micro_cents)
            else:
                self.other_currencies += {currency: amounts.micro_cents}
        if by_currency and spending.context_tokens and not has_cost:
            self.costless_sessions += 1

    def _add_to_total(self, spending: Spending, pieces: list[Piece], amounts: Amounts) -> None:
        whole = spending.lifetime_micro_cents, spending.context_tokens
        self._add_to(self.total, spending, pieces, amounts, *whole)
        if times := [piece.at_ms for piece in pieces if piece.amounts.micro_cents > 0]:
            self.first_ms = min(self.first_ms, min(times))
            self.last_ms = max(self.last_ms, max(times))
        for selection in self.query.budgets:
            covered = (piece for piece in pieces if _covers(selection, piece.labels))
            self.under_budgets[selection] += sum(piece.amounts.micro_cents for piece in covered)

    def _add_to_groups(self, spending: Spending, pieces: list[Piece], micro_cents: int) -> None:
        """Of a session that is split, the last part has the context and what is not in the window.

        A turn, subagent, branch or cause is not a session's lifetime, and has only its own spend.
        A turn also has its own context, unless contexts are what is added up.
        """
        query, is_by_turn = self.query, "turn" in self.query.by
        self._sessions_added += 1
        session = spending._replace(pieces=pieces[-1:]) if query.names_sessions else None
        began_ms = _starts_of_turns(pieces) if is_by_turn else {}
        parts, lifetime = self._parts(spending, pieces, micro_cents), spending.lifetime_micro_cents
        for number, (keys, own, amounts) in enumerate(parts, 1):
            is_last = number == len(parts)
            share = lifetime if is_last else min(amounts.micro_cents, lifetime)
            lifetime -= share
            share = amounts.micro_cents if self._is_finer_than_sessions else share
            context_tokens = spending.context_tokens * is_last
            if is_by_turn and not query.is_by_tokens:
                context_tokens = own[-1].context_tokens
            size = context_tokens if self._ranks_by_tokens else amounts.micro_cents
            if query.most_rows and size <= self._smallest_kept and keys not in self.groups:
                self.rest.add(share, amounts, context_tokens, False)
                self.rest_count += 1
                continue
            turn = Turn()
            if is_by_turn:
                turn = Turn(began_ms[own[0].turn], self._sessions_added, own[0].turn)
            group = self._group(keys, session, turn)
            self._add_to(group, spending, own, amounts, share, context_tokens)
            if query.most_rows and len(self.groups) > 2 * query.most_rows:
                self._drop_smallest()

    def _parts(self, spending: Spending, pieces: list[Piece], micro_cents: int) -> list[_Part]:
        divided = self._labels.divide(spending, pieces)
        parts = [(keys, own, total_of(own)) for keys, own in divided.items()]
        if self.query.is_for_page and "turn" in self.query.by:
            # The page lists sessions too, so a turn that is its whole session would add nothing.
            return [
                (keys, own, sums)
                for keys, own, sums in parts
                if own[0].turn and micro_cents - sums.micro_cents >= ONE_CENT
            ]
        # A prompt is entered before its model is named, and makes no row by itself.
        return [(keys, own, sums) for keys, own, sums in parts if _shows_spend(sums)] or parts[-1:]

    def _group(self, keys: tuple[str, ...], session: Spending | None, turn: Turn) -> Group:
        """Finds or makes the group.

        A turn's id is unique only within its session. And where small groups are dropped, two
        owners' sessions with one id can't share a group, as the first may be gone already.
        """
        is_kept_apart = turn.session_number or self.query.most_rows
        key = (*keys, str(self._sessions_added)) if is_kept_apart else keys
        is_of_one_session = "session" in self.query.by or "turn" in self.query.by
        group = self.groups.get(key)
        if group is None:
            is_main_agents = MAIN_AGENT in keys and not is_of_one_session
            group = self.groups[key] = Group(keys, None if is_main_agents else session, turn)
            group.models = Counter() if self.query.is_for_page else None
        elif not is_of_one_session:
            group.session = None
        return group

    def _ranked(self) -> list[tuple[str, ...]]:
        def rank(key: tuple[str, ...]) -> tuple[int, Turn, tuple[str, ...]]:
            group = self.groups[key]
            return -self.measure(group.figures), group.turn, group.keys

        return sorted(self.groups, key=rank)

    def _drop_smallest(self) -> None:
        """A group of one session is complete once that is added, so a small one can never grow."""
        most = self.query.most_rows
        if most and len(self.groups) > most:
            ranked = self._ranked()
            self._smallest_kept = self.measure(self.groups[ranked[most - 1]].figures)
            for key in ranked[most:]:
                self.rest.take_in(self.groups.pop(key).figures)
                self.rest_count += 1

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
        if group.models is not None:
            for piece in pieces:
                group.models[piece.labels.model or UNKNOWN] += piece.amounts.micro_cents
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
    """Answers queries that differ only in their groups and buckets, from one view of the data."""

    def add_up(
        session: str | None, ledger_spend: Callable[[Query], "LedgerSpend | None"]
    ) -> list[Report]:
        reports = [Report(each._replace(session=session)) for each in queries]
        # Turns are many, so they are read apart, and no other report has to add up their rows.
        by_turn = [report for report in reports if "turn" in report.query.by]
        others = [report for report in reports if report not in by_turn]
        for together in filter(None, (others, by_turn)):
            finest = _finest([report.query for report in together])
            sessions = spendings(home, finest, remark, ledger_spend(finest))
            if "cause" in finest.by:
                sessions = causes.with_refunds_last(sessions, finest.currency)
            for spending in sessions:
                for report in together:
                    report.add(spending)
                # A long session is let go before the next one is read.
                del spending
        return reports

    part = queries[0].session
    # The store takes as long to import as a thousand of hydra's records take to read.
    if not (home.own.exists() or home.state.exists()):
        return add_up(part and one_session(home, part, set()), lambda _: None)
    from hydra_budgeter.report.ledger_spend import LedgerSpend, look_up
    from hydra_budgeter.store.spend import session_ids

    def with_ledger(database: "Database", ledger: "Ledger") -> list[Report]:
        session = part and one_session(home, part, session_ids(database, part))
        return add_up(session, lambda query: LedgerSpend(database, ledger, query, home))

    return look_up(home, remark, with_ledger)


def _finest(queries: list[Query]) -> Query:
    """A query whose pieces are fine enough for each of these."""
    return queries[0]._replace(
        by=tuple({name for query in queries for name in query.by}),
        bucket=next((query.bucket for query in queries if query.bucket), None),
        budgets=tuple({selection for query in queries for selection in query.budgets}),
    )


def _starts_of_turns(pieces: list[Piece]) -> dict[str, int]:
    latest_first = sorted(pieces, key=lambda piece: piece.at_ms, reverse=True)
    return {piece.turn: piece.at_ms for piece in latest_first}


def _shows_spend(amounts: Amounts) -> bool:
    return bool(amounts.micro_cents) or any(amounts.billed)


@lru_cache(maxsize=4096)
def _bucket_name(quarter: int, bucket: str, zone: tzinfo) -> str:
    moment = local(quarter * QUARTER_MS, zone)
    if bucket == "week":
        return (moment.date() - timedelta(moment.weekday())).isoformat()
    return moment.strftime({"hour": "%Y-%m-%dT%H:00", "day": "%Y-%m-%d", "month": "%Y-%m"}[bucket])
