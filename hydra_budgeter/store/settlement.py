"""Settles the calls that a process is about to write against what the ledger has by now."""

import os
from collections.abc import Sequence

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.ledger import settling
from hydra_budgeter.core.ledger.rows import RECOVERED, Entry, Recovered, Row
from hydra_budgeter.store import sums
from hydra_budgeter.store.database import Database


def settled(database: Database, rows: Sequence[Row]) -> tuple[list[Row], bool]:
    """The rows to write, and whether they add up to something else than their writer thinks.

    This must run inside the transaction that writes them.
    """
    call_ids = [
        settling.call_id_of(row) if isinstance(row, Entry) and row.is_from_log else ""
        for row in rows
    ]
    if not any(call_ids):
        return list(rows), False
    known = sums.may_have_entries(database, list(filter(None, call_ids)))
    parts = {call_id: sums.parts_of_call(database, call_id) for call_id in known}
    kept, has_changed = list[Row](), False
    for row, call_id in zip(rows, call_ids, strict=True):
        if not (call_id and isinstance(row, Entry)):
            kept.append(row)
            continue
        stored = parts.setdefault(call_id, [])
        rest = settling.beyond_stored(row, stored)
        has_changed |= rest is not row and rest != row
        if rest:
            kept.append(rest)
            stored.append(rest)
    recovery, calls = database.sole_fact(Recovered), []
    if recovery.until_ms:
        calls = [row for row in kept if isinstance(row, Entry) and recovery.holds(row)]
    if calls:
        taken = settling.take_from_recovered(calls, _recovered_sums(database, recovery))
        kept += (each._replace(id=f"recovered-{os.urandom(8).hex()}") for each in taken)
    return kept, has_changed or bool(calls)


def _recovered_sums(database: Database, recovery: Recovered) -> list[Entry]:
    """What remains of each, after the calls that have been taken out of it so far."""
    key = "at_ms", "reset_number", "owner", "session", *SpendLabels._fields, "currency", "source"
    sql = f"""SELECT {", ".join(key)}, SUM(micro_cents), SUM(estimated_micro_cents) FROM entries
        WHERE origin = '{RECOVERED}' AND reset_number >= ? GROUP BY {", ".join(key)}"""
    names = *key, "micro_cents", "estimated_micro_cents"
    return [
        Entry(basis="recovery", origin=RECOVERED, **dict(zip(names, row, strict=True)))
        for row in database.query(sql, [recovery.reset_number])
    ]
