"""What each selected session spent: the ledger's entries, and what hydra's records add to them."""

import os
from collections.abc import Iterator
from contextlib import closing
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
    recorded = _of_records(home, query, remark, ledger_spend)
    if ledger_spend is None or not query.has_local_spend:
        yield from filter(None, (spending for _, spending in recorded))
        return
    from hydra_budgeter.report.waiting import WaitingRecords

    with closing(WaitingRecords()) as waiting:
        for session_id, spending in recorded:
            waiting.put(session_id, spending)
        for session, charged in ledger_spend.sessions():
            if session.owner != HYDRA or session.id not in waiting:
                yield _remembered(ledger_spend, session, charged, query)
            elif of_record := waiting.pop(session.id):
                yield _with_start(_joined(of_record, charged), ledger_spend, session, query)
            del charged  # A long session is let go before the next one is read.
        yield from filter(None, waiting.values())


def _of_records(
    home: Home, query: Query, remark: Remark, ledger_spend: "LedgerSpend | None"
) -> Iterator[tuple[str, Spending | None]]:
    """Each id with what its record says, or None if it is not of the kind that is asked for."""
    records = Records(home, query, remark)
    lifetimes = Records(home, Query(query.currency, query.default_currency), lambda _: None)
    for record in records:
        if query.session not in (None, record.id):
            continue
        seen = ledger_spend.seen(record) if ledger_spend else None
        if ledger_spend and ledger_spend.has_nameless_spend:
            ledger_spend.set_off(record, lifetimes.unseen(record, seen).lifetime_micro_cents)
        is_of_kind = query.interactive in (None, record.is_interactive)
        yield record.id, _recorded(records, record, seen, query) if is_of_kind else None


def _recorded(records: Records, record: Record, seen: Seen | None, query: Query) -> Spending:
    is_of_host = query.has_local_spend or query.host == record.imported_from.lower()
    is_over = query.window and record.updated_ms + _ROW_LAG_MS < query.window.start_ms
    title = "" if query.hides_titles else record.title
    described = Spending(record.id, title, 0, record.context_tokens, [], start_ms=record.created_ms)
    if not is_of_host or is_over:
        return described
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
    return described._replace(
        lifetime_micro_cents=max(0, lifetime),
        pieces=selected,
        has_imported_cost=bool(record.imported_from and record.lifetime),
    )


def _remembered(
    ledger_spend: "LedgerSpend", session: SessionKey, charged: Spending, query: Query
) -> Spending:
    """Describes a session that hydra has no record of. Any outside hydra counts as interactive."""
    needs_title = query.needs_labels and not query.hides_titles
    if needs_title or query.interactive is not None:
        named = ledger_spend.named(session)
        is_interactive = named.is_interactive or session.owner not in (HYDRA, "")
        pieces = charged.pieces if query.interactive in (None, is_interactive) else []
        charged = charged._replace(title=named.title if needs_title else "", pieces=pieces)
    return _with_start(charged, ledger_spend, session, query)


def _with_start(
    spending: Spending, ledger_spend: "LedgerSpend", session: SessionKey, query: Query
) -> Spending:
    """Looks the start up only where a label will have it."""
    if spending.start_ms or spending.title.strip() or not query.needs_labels:
        return spending
    return spending._replace(start_ms=ledger_spend.start_ms(session))


def _joined(recorded: Spending, charged: Spending) -> Spending:
    return recorded._replace(
        lifetime_micro_cents=recorded.lifetime_micro_cents + charged.lifetime_micro_cents,
        context_tokens=recorded.context_tokens or charged.context_tokens,
        pieces=sorted(recorded.pieces + charged.pieces, key=lambda piece: piece.at_ms),
    )
