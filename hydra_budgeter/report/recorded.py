"""What hydra's records add to a report: the spend that the ledger never saw.

That is all of a session that has no entry. Of any other, it is what the session had spent before
it was first counted, what lies beyond its tally, and what came with an import.
"""

import os
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

from hydra_budgeter.acp.shapes import member
from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.metering.history import History, Recorded, catch_up, first_tally, replay
from hydra_budgeter.core.metering.tally import Tally
from hydra_budgeter.core.money import spell
from hydra_budgeter.home import Home
from hydra_budgeter.records.config import json_in
from hydra_budgeter.records.history import read_history
from hydra_budgeter.records.meta import Record, read_record, session_folders
from hydra_budgeter.report.pieces import Amounts, Piece, Remark, split, total_of
from hydra_budgeter.report.query import Query

_DEFAULT_HISTORY_LINES = 10_000


class Seen(NamedTuple):
    """What the ledger has of one of hydra's sessions."""

    tally: Tally | None
    earlier_micro_cents: int | None
    """What it had spent before it was first counted, if that was noted."""
    charged_micro_cents: int
    undated_micro_cents: int
    """The part of the charge that has no time. The record replaces it, as that has times."""
    exported_micro_cents: int
    """What it spent here before it went to another machine. Its import repeats that spend."""
    first_ms: Callable[[], int]
    """Looks up the time of its first dated entry."""


class Part(NamedTuple):
    """The spend that one record adds to a report."""

    lifetime_micro_cents: int
    pieces: list[Piece]


class Records:
    """Reads hydra's records for one query, and opens a history only if meta.json can't answer."""

    def __init__(self, home: Home, query: Query, remark: Remark) -> None:
        self._home, self._query, self._remark = home, query, remark
        self._trimmed_at = _trimmed_at(home) if query.needs_times else None
        needs_git = query.columns & {"folder", "project"}
        self._labels_at = lru_cache(maxsize=4096)(labels_at if needs_git else _as_named)

    def __iter__(self) -> Iterator[Record]:
        for path in session_folders(self._home.sessions):
            try:
                yield read_record(path)
            except (OSError, ValueError) as error:
                reason = f"meta.json: {error.strerror}" if isinstance(error, OSError) else error
                self._remark(f"Skipped {os.path.basename(path)} ({reason}).")

    def labels_of(self, record: Record) -> SpendLabels:
        return self._labels_at(record.cwd, record.agent, record.model)

    def piece(self, record: Record, micro_cents: int) -> Piece:
        """Spend that is known only from meta.json."""
        currency = record.lifetime.currency if record.lifetime else ""
        figures = self.labels_of(record), Amounts(micro_cents), record.context_tokens
        return Piece(record.updated_ms, currency or self._query.default_currency, *figures)

    def unseen(self, record: Record, seen: Seen | None) -> Part:
        query, total = self._query, record.lifetime.total_micro_cents if record.lifetime else 0
        is_as_counted = not (seen and seen.tally) or seen.tally.total_micro_cents == total
        is_in_doubt = seen and _left_over(seen, 0, total) > 0
        if is_as_counted and not (record.imported_from or is_in_doubt):
            earlier = (seen.earlier_micro_cents or 0) + seen.undated_micro_cents if seen else total
            if not (earlier and query.needs_times):
                return Part(earlier, [self.piece(record, earlier)] if earlier else [])
        history, imported_rows = read_history(
            record, lambda what: self._remark(f"Skipped {what} of {record.id}."), self._trimmed_at
        )
        opening = history.opening_micro_cents
        here = max(0, total - opening) if history.lifetime else 0
        imported = local = Part(0, [])
        if record.imported_from and query.host != "local":
            imported = self._part(record, imported_rows, 0, total - here, 0)
            if seen and seen.exported_micro_cents:
                imported = _part_of(split(imported.pieces, seen.exported_micro_cents)[1])
        if query.has_local_spend:
            local = self._part(record, history.rows, opening, here, record.created_ms)
            if seen:
                earlier_pieces = split(local.pieces, _earlier(seen, history, total))[0]
                local = _part_of(earlier_pieces + self._beyond(record, history, seen.tally))
        lifetime = imported.lifetime_micro_cents + local.lifetime_micro_cents
        return self._checked(record, Part(lifetime, imported.pieces + local.pieces))

    def _part(
        self, record: Record, rows: list[Recorded], opening: int, lifetime: int, first_ms: int
    ) -> Part:
        whole = self.piece(record, lifetime)
        if not self._query.needs_times:
            return Part(lifetime, [whole] if lifetime else [])
        pieces, tally = [], Tally(opening)
        previous_ms = first_ms if not rows or first_ms < rows[0].at_ms else 0
        for row, tally, spend in replay(Tally(opening), rows):
            if spend:
                piece = self._turn(record, row.at_ms, spend, tally.currency, row.agent)
                if row.after_gap or row.context_tokens:
                    earliest_ms = previous_ms if row.after_gap else None
                    piece = piece._replace(
                        context_tokens=row.context_tokens, earliest_ms=earliest_ms
                    )
                pieces.append(piece)
            previous_ms = row.at_ms
        # The rest belongs to a running turn, or to one whose row was lost.
        if (rest := opening + lifetime - tally.total_micro_cents) > 0:
            at_ms = max(previous_ms, record.updated_ms)
            pieces.append(
                whole._replace(at_ms=at_ms, amounts=Amounts(rest), earliest_ms=previous_ms)
            )
        return Part(lifetime, pieces)

    def _beyond(self, record: Record, history: History, tally: Tally | None) -> list[Piece]:
        """Gives the spend beyond the tally, less what logged calls and estimates have charged."""
        if tally is None:
            return []
        pieces = [self._turn(record, *charge) for charge in catch_up(tally, history, 0)[1]]
        return split(pieces, tally.unreported_micro_cents)[1]

    def _turn(self, record: Record, at_ms: int, spend: int, currency: str, agent: str) -> Piece:
        labels = self._labels_at(record.cwd, agent or record.agent, record.model)
        currency = currency or self._query.default_currency
        return Piece(at_ms, currency, labels, Amounts(spend), 0, str(at_ms))

    def _checked(self, record: Record, part: Part) -> Part:
        added = sum(piece.amounts.micro_cents for piece in part.pieces)
        if added > part.lifetime_micro_cents:
            currency = self.piece(record, 0).currency
            self._remark(
                f"The turns of {record.id} add up to {spell(added, currency)}, but its total fell "
                f"and hydra gives {spell(part.lifetime_micro_cents, currency)} as its lifetime "
                "cost."
            )
        return part


def _earlier(seen: Seen, history: History, total: int) -> int:
    """What a session spent before its dated entries.

    Failing a note, it is what the entries leave over of its total. A user's own price or an edit
    leaves some over too, so it is no more than the record shows before the first entry.
    """
    earlier, opening = seen.earlier_micro_cents or 0, history.opening_micro_cents
    if (left_over := _left_over(seen, opening, total)) > 0:
        before = first_tally(history, seen.first_ms() - 1).total_micro_cents - opening
        earlier = max(0, min(left_over, before))
    return earlier + seen.undated_micro_cents


def _left_over(seen: Seen, opening: int, total: int) -> int:
    """The part of its total that neither an entry nor a note accounts for."""
    if seen.earlier_micro_cents is not None:
        return 0
    if seen.tally:
        total = seen.tally.total_micro_cents + seen.tally.unreported_micro_cents
    return total - opening - seen.charged_micro_cents


def _part_of(pieces: list[Piece]) -> Part:
    return Part(total_of(pieces).micro_cents, pieces)


def _as_named(cwd: str, agent: str, model: str) -> SpendLabels:
    return SpendLabels(agent, model, cwd)


def _trimmed_at(home: Home) -> int | None:
    """With archiving off, hydra cuts a history to this many lines and leaves no sign of it."""
    daemon = member(json_in(home.hydra_config), "daemon")
    if member(daemon, "sessionHistoryArchiveMaxBytes") != 0:
        return None
    lines = member(daemon, "sessionHistoryMaxEntries")
    return lines if isinstance(lines, int) else _DEFAULT_HISTORY_LINES
