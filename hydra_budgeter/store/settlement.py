"""Settles the calls that a process is about to write against what the ledger has by now."""

import os
from collections.abc import Iterator, Sequence

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.ledger import settling
from hydra_budgeter.core.ledger.rows import RECOVERED, Entry, Recovered, Row
from hydra_budgeter.core.metering.calls import FIRST_PART
from hydra_budgeter.store import sums
from hydra_budgeter.store.database import Database


def settled(database: Database, rows: Sequence[Row]) -> tuple[list[Row], bool]:
    """The rows to write, and whether they add up to something else than their writer thinks.

    This must run inside the transaction that writes them.
    """
    kept, has_changed = list(rows), False
    proposed = [row for row in rows if isinstance(row, Entry) and row.basis in ("call", "total")]
    if not proposed:
        return kept, False
    # Most are the first entries of calls that the ledger has never seen, and stay as they are.
    ids = [entry.id.removesuffix(FIRST_PART) for entry in proposed if entry.id.endswith(FIRST_PART)]
    are_first_parts = len(set(ids)) == len(proposed)
    if not are_first_parts or sums.may_have_entries(database, ids):
        kept = list(_beyond_stored(database, rows))
        has_changed = kept != list(rows)
    recovery, calls = database.sole_fact(Recovered), []
    if recovery.until_ms:
        calls = [row for row in kept if isinstance(row, Entry) and recovery.holds(row)]
    if calls:
        taken = settling.take_from_recovered(calls, _recovered_sums(database, recovery))
        kept += (each._replace(id=f"recovered-{os.urandom(8).hex()}") for each in taken)
    return kept, has_changed or bool(calls)


def _beyond_stored(database: Database, rows: Sequence[Row]) -> Iterator[Row]:
    parts: dict[str, list[Entry]] = {}
    for row in rows:
        if not (isinstance(row, Entry) and row.is_from_log):
            yield row
            continue
        call_id = settling.call_id_of(row)
        if call_id not in parts:
            parts[call_id] = sums.parts_of_call(database, call_id)
        if rest := settling.beyond_stored(row, parts[call_id]):
            parts[call_id].append(rest)
            yield rest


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
