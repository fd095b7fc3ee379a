"""Makes a session's pieces from its single entries, for a report that needs their causes."""

from collections.abc import Sequence
from functools import lru_cache
from operator import attrgetter

from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.periods import DAY_MS, LAST_MS, QUARTER_MS
from hydra_budgeter.home import Home
from hydra_budgeter.report.call_prices import CallPrices
from hydra_budgeter.report.charges import NOTHING, Charge, charges_of, has_usage, missed_tokens_of
from hydra_budgeter.report.pieces import Amounts, Piece, sum_of
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.remarks import say
from hydra_budgeter.report.savings import savings_of
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.spend import entries_of

_MARGIN_MS = DAY_MS
"""Entries this far outside the window are read too, as one may have paid for a call inside it."""
_Place = tuple[str, SpendLabels, str, str, str]
"""A currency, labels, a turn, a subagent and a branch."""
_labels_in = attrgetter(*SpendLabels._fields)
_amounts_in = attrgetter(*(name for name in Amounts._fields if name in Entry._fields))


class Itemizer:
    """Gives pieces with their splits and savings. It holds one session's entries at a time."""

    def __init__(self, database: Database, query: Query, home: Home) -> None:
        self._database, self._query, self._prices = database, query, CallPrices(home, say)
        start_ms, end_ms = query.window or (0, None)
        self._window = range(start_ms, LAST_MS if end_ms is None else end_ms)
        self._details = [name in query.columns for name in ("turn", "subagent", "branch")]
        self._selected = lru_cache(maxsize=4096)(self._labels_if_selected)

    def pieces(
        self, session: SessionKey, unwritten: Sequence[Entry], has_undated: bool
    ) -> list[Piece]:
        """Entries are joined into pieces as far as the query allows. The latest is last."""
        query, window = self._query, self._window
        span = window.start - _MARGIN_MS, window.stop + _MARGIN_MS
        entries = [*entries_of(self._database, session, *span), *unwritten]
        is_by_turn, is_by_subagent, is_by_branch = self._details
        groups: dict[tuple[object, ...], tuple[_Place, list[Charge]]] = {}
        for charge in charges_of(entries, self._prices):
            entry = charge.entry
            labels = self._selected(_labels_in(entry))
            if labels is None or entry.at_ms not in window or not (entry.at_ms or has_undated):
                continue
            place = (
                entry.currency or query.default_currency,
                labels,
                entry.whole_turn if is_by_turn else "",
                entry.subagent if is_by_subagent else "",
                entry.branch if is_by_branch else "",
            )
            # These are kept apart, so that each figure of a piece has the piece's own proportions.
            kind = bool(entry.subagent), entry.estimated_micro_cents > 0, _lacks_price(charge)
            key = place, kind, entry.at_ms // QUARTER_MS if query.bucket else not entry.at_ms
            groups[key] = group = groups.pop(key, None) or (place, [])
            group[1].append(charge)
        return [self._piece(charges, *place) for place, charges in groups.values()]

    def _piece(
        self, charges: list[Charge], currency: str, labels: SpendLabels, *details: str
    ) -> Piece:
        entries = [charge.entry for charge in charges]
        at_ms, last = min([entry.at_ms for entry in entries]), entries[-1]
        sums = [*map(sum, zip(*map(_amounts_in, entries), strict=True))]
        amounts = Amounts._make([*sums, sums[0] if last.subagent else 0])
        turn, subagent, branch = details
        figures = at_ms, currency, labels, amounts, last.context_tokens, turn, subagent, branch
        earliest_ms = None if at_ms else 0
        if _lacks_price(charges[0]):
            return Piece(*figures, earliest_ms)
        splits = [charge.split for charge in charges if charge.entry.micro_cents]
        calls = [charge for charge in charges if charge.priced is not NOTHING]
        return Piece(
            *figures,
            earliest_ms,
            split=sum_of(splits),
            missed_tokens=missed_tokens_of(calls),
            savings=[each for call in calls for each in savings_of(call, self._prices)],
        )

    def _labels_if_selected(self, values: tuple[str, ...]) -> SpendLabels | None:
        """The labels that the query has no use for are left empty."""
        named, columns = zip(SpendLabels._fields, values, strict=True), self._query.columns
        labels = SpendLabels(*(value if name in columns else "" for name, value in named))
        return labels if self._query.selection.covers(labels) else None


def _lacks_price(charge: Charge) -> bool:
    return charge.priced is NOTHING and has_usage(charge.entry)
