"""What each selected session spent, and when."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

from hydra_budgeter.acp.shapes import member
from hydra_budgeter.core.counting import Tally
from hydra_budgeter.core.history import Recorded, replay
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import HOUR_MS
from hydra_budgeter.core.scopes import is_within
from hydra_budgeter.home import Home, real_folder
from hydra_budgeter.records.meta import Record, read_record, session_folders
from hydra_budgeter.report.query import Query

Remark = Callable[[str], None]
_ROW_LAG_MS = HOUR_MS
"""A turn's row is written at its end, which may be after meta.json last changed."""
_DEFAULT_HISTORY_LINES = 10_000


class Piece(NamedTuple):
    """A turn's spend, or spend whose time is known only to lie in a span."""

    at_ms: int
    micro_cents: int
    currency: str
    agent: str
    context_tokens: int
    earliest_ms: int | None = None
    """Set for spend without a row of its own, which ends at `at_ms`."""


class Spending(NamedTuple):
    """One session's part in a report."""

    record: Record
    folder: str
    currency: str
    lifetime_micro_cents: int
    pieces: list[Piece]
    """Empty where the report has no window, and reads no history."""


def spendings(home: Home, query: Query, remark: Remark) -> Iterator[Spending]:
    resolved = cache(real_folder)
    needs_folder = query.folder is not None or query.by == "dir"
    trimmed_at = _trimmed_at(home) if query.window else None
    for path in session_folders(home.sessions):
        try:
            record = read_record(path)
        except (OSError, ValueError) as error:
            reason = f"meta.json: {error.strerror}" if isinstance(error, OSError) else error
            remark(f"Skipped {os.path.basename(path)} ({reason}).")
            continue
        folder = resolved(record.cwd) if needs_folder else record.cwd
        if _is_selected(record, folder, query):
            yield _spending(record, folder, query, trimmed_at, remark)
    if home.own.exists() or home.state.exists():
        yield from _wrapped(home, query)


def _wrapped(home: Home, query: Query) -> Iterator[Spending]:
    from hydra_budgeter.report.wrapped import wrapped_sessions

    for record, charges in wrapped_sessions(home):
        if record.lifetime and _is_selected(record, record.cwd, query):
            total, currency, _ = record.lifetime
            pieces = [
                Piece(each.at_ms, each.micro_cents, currency, each.agent, each.context_tokens)
                for each in charges
            ]
            yield Spending(record, record.cwd, currency, total, pieces if query.window else [])


def _trimmed_at(home: Home) -> int | None:
    """With archiving off, hydra cuts a history to this many lines and leaves no sign of it."""
    with suppress(OSError, ValueError):
        daemon = member(json.loads(home.hydra_config.read_bytes()), "daemon")
        if member(daemon, "sessionHistoryArchiveMaxBytes") == 0:
            lines = member(daemon, "sessionHistoryMaxEntries")
            return lines if isinstance(lines, int) else _DEFAULT_HISTORY_LINES
    return None


def _is_selected(record: Record, folder: str, query: Query) -> bool:
    return (
        query.interactive in (None, record.is_interactive)
        and (query.folder is None or is_within(folder, query.folder))
        and query.host.lower() in ("local", "all", record.imported_from.lower())
        and (query.window is None or record.updated_ms + _ROW_LAG_MS >= query.window.start_ms)
    )


def _spending(
    record: Record, folder: str, query: Query, trimmed_at: int | None, remark: Remark
) -> Spending:
    total, currency, _ = record.lifetime or (0, "", 0)
    currency = currency or query.default_currency
    if query.window is None and not record.imported_from:
        return Spending(record, folder, currency, total, [])
    from hydra_budgeter.records.history import read_history

    rows = read_history(record, lambda what: remark(f"Skipped {what} of {record.id}."), trimmed_at)
    opening = rows.history.opening_micro_cents
    here = max(0, total - opening) if rows.history.lifetime else 0
    pieces_of = partial(_pieces, record, query.default_currency)
    pieces, lifetime = [], 0
    if record.imported_from and query.host.lower() != "local":
        pieces += pieces_of(rows.imported, 0, total - here, 0)
        lifetime += total - here
    if query.host.lower() in ("local", "all"):
        pieces += pieces_of(rows.history.rows, opening, here, record.created_ms)
        lifetime += here
    if (added := sum(piece.micro_cents for piece in pieces)) > lifetime:
        remark(
            f"The turns of {record.id} add up to {spell(added, currency)}, but its total fell "
            f"and hydra gives {spell(lifetime, currency)} as its lifetime cost."
        )
    return Spending(record, folder, currency, lifetime, pieces)


def _pieces(
    record: Record, currency: str, rows: list[Recorded], opening: int, lifetime: int, first_ms: int
) -> list[Piece]:
    pieces = []
    tally, previous_ms = Tally(opening), first_ms if not rows or first_ms < rows[0].at_ms else 0
    for row, tally, spend in replay(Tally(opening), rows):
        if spend:
            earliest_ms = previous_ms if row.after_gap else None
            who = tally.currency or currency, row.agent or record.agent
            pieces.append(Piece(row.at_ms, spend, *who, row.context_tokens, earliest_ms))
        previous_ms = row.at_ms
    # A running turn, or one whose row was lost.
    if (rest := opening + lifetime - tally.total_micro_cents) > 0:
        who = (record.lifetime.currency if record.lifetime else "") or currency, record.agent
        at_ms = max(previous_ms, record.updated_ms)
        pieces.append(Piece(at_ms, rest, *who, record.context_tokens, previous_ms))
    return pieces
