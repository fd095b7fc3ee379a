"""What each selected session spent: the ledger's entries, and what hydra's records add to them."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import HYDRA, SessionKey
from hydra_budgeter.core.periods import HOUR_MS
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home
from hydra_budgeter.records.meta import Record, session_folders
from hydra_budgeter.report.pieces import Piece, Remark, Spending
from hydra_budgeter.report.query import Query
from hydra_budgeter.report.recorded import Records, Seen

if TYPE_CHECKING:
    from hydra_budgeter.report.ledger_spend import LedgerSpend

_ROW_LAG_MS = HOUR_MS
"""A turn's row is written at its end, which may be after meta.json last changed."""
_SHOWN_IDS = 5


def one_session(home: Home, part: str, in_ledger: set[str]) -> str:
    """Finds the session whose id contains `part`. `in_ledger` has the ledger's matching ids."""
    on_disk = map(os.path.basename, session_folders(home.sessions))
    found = sorted(in_ledger | {name for name in on_disk if part in name})
    if part in found or len(found) == 1:
        return part if part in found else found[0]
    if not found:
        raise UserError(
            f'--session: no session has "{clipped(part)}" in its id. '
            "`budgeter usage --by session` lists them."
        )
    shown = ", ".join(map(clipped, found[:_SHOWN_IDS])) + ", …" * (len(found) > _SHOWN_IDS)
    raise UserError(f'--session: "{clipped(part)}" is in {len(found)} ids: {shown}')


def spendings(
    home: Home, query: Query, remark: Remark, ledger_spend: "LedgerSpend | None" = None
) -> Iterator[Spending]:
    records = Records(home, query, remark)
    lifetimes = Records(home, Query(query.currency, query.default_currency), lambda _: None)
    # What the records say of each session, or None if it is not of the kind that is asked for.
    waiting: dict[SessionKey, Spending | None] = {}
    for record in records:
        if query.session not in (None, record.id):
            continue
        seen = ledger_spend.seen(record) if ledger_spend else None
        if ledger_spend and ledger_spend.has_nameless_spend:
            ledger_spend.set_off(record, lifetimes.unseen(record, seen).lifetime_micro_cents)
        is_of_kind = query.interactive in (None, record.is_interactive)
        recorded = _recorded(records, record, seen, query) if is_of_kind else None
        if ledger_spend:
            waiting[SessionKey(HYDRA, record.id)] = recorded
        elif recorded:
            yield recorded
    if ledger_spend and query.has_local_spend:
        needs_names = query.needs_titles or query.interactive is not None
        for session, charged in ledger_spend.sessions():
            if session not in waiting:
                yield _remembered(ledger_spend, session, charged, query) if needs_names else charged
            elif recorded := waiting.pop(session):
                yield _joined(recorded, charged)
    yield from filter(None, waiting.values())


def _recorded(records: Records, record: Record, seen: Seen | None, query: Query) -> Spending:
    is_of_host = query.has_local_spend or query.host == record.imported_from.lower()
    is_over = query.window and record.updated_ms + _ROW_LAG_MS < query.window.start_ms
    if not is_of_host or is_over:
        return Spending(record.id, record.title, 0, record.context_tokens, [])
    lifetime, pieces = records.unseen(record, seen)
    if not (pieces or seen):
        # It has no cost, and may still have a context size.
        pieces = [records.piece(record, 0)]
    selected: list[Piece] = []
    for piece in pieces:
        if any(query.selection) and not query.selection.covers(piece.labels):
            lifetime -= piece.amounts.micro_cents
        elif query.may_hold(piece):
            selected.append(piece)
    has_imported_cost = bool(record.imported_from and record.lifetime)
    return Spending(
        record.id,
        record.title,
        max(0, lifetime),
        record.context_tokens,
        selected,
        has_imported_cost,
    )


def _remembered(
    ledger_spend: "LedgerSpend", session: SessionKey, charged: Spending, query: Query
) -> Spending:
    """Describes a session that hydra has no record of. Any outside hydra counts as interactive."""
    named = ledger_spend.named(session)
    is_interactive = named.is_interactive or session.owner not in (HYDRA, "")
    pieces = charged.pieces if query.interactive in (None, is_interactive) else []
    return charged._replace(title=named.title, pieces=pieces)


def _joined(recorded: Spending, charged: Spending) -> Spending:
    return recorded._replace(
        lifetime_micro_cents=recorded.lifetime_micro_cents + charged.lifetime_micro_cents,
        context_tokens=recorded.context_tokens or charged.context_tokens,
        pieces=sorted(recorded.pieces + charged.pieces, key=lambda piece: piece.at_ms),
    )
