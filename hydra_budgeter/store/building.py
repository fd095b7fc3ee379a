"""Builds a new database from the state file, or from the files of an older format."""

import os
from contextlib import suppress
from pathlib import Path

from hydra_budgeter.core.ledger.rows import CaughtUp, Entry, Incident, Row
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import files
from hydra_budgeter.store.database import Database, Head, NewerError
from hydra_budgeter.store.migrations import old_files
from hydra_budgeter.store.migrations.migration import Migration
from hydra_budgeter.store.migrations.old_state import OldState
from hydra_budgeter.store.recovery import last_reset, missing_rows
from hydra_budgeter.store.state_file import changes, state_file
from hydra_budgeter.store.state_file.state_file import Damaged, Document, Found

_ANY_SIGNATURE = (0, 0, 0)


def build(home: Home, path: Path | None, fate: str) -> tuple[Database, list[Incident]]:
    """A database with all that the home's other files know. `fate` is the last one's."""
    try:
        found = state_file.read(home)
    except (OSError, NewerError) as error:
        found = Found(None, Damaged(str(error)))
    database = Database.create(path, Head(os.urandom(6).hex()))
    with database.transaction(writes=True):
        if isinstance(found.content, Document):
            head, rows = _recovered(home, database, found.signature, found.content)
        else:
            head, rows = _migrated(home, found)
        incidents = _account_of(home, fate, found, rows)
        # A database in memory is only a reader's, and has recovered nothing for anyone else.
        head = database.append(head, [*rows, *incidents] if path else rows)[0]
        if found.signature == head.shown_signature is not None:
            head = head._replace(is_file_due=True)
        database.set_head(head)
    return database, incidents


def _account_of(home: Home, fate: str, found: Found, rows: list[Row]) -> list[Incident]:
    """Says where the total now comes from. A home that never had a ledger is told nothing."""
    is_document = isinstance(found.content, Document)
    has_old_state = isinstance(found.content, OldState) or home.old_last_good.exists()
    is_first_ledger = not is_document and (has_old_state or found.content is None)
    if fate == "missing" and is_first_ledger:
        return []
    if is_document or has_old_state:
        result = (
            "That is no reset: the total was recovered from the state file, hydra's records and "
            "the agents' logs. "
            "Grants, a pause and the resets of single budgets are lost. "
            "If you had imported older logs, run `budgeter import` again."
        )
    elif found.content is None:
        result = "There is no state file, as after a reset, so the total starts at zero there."
    else:
        result = (
            "The state file can't be read either, so the total is counted again from hydra's "
            "records and the terminals' logs. Spend under `wrap`, grants and resets are lost."
        )
    undated = [row for row in rows if isinstance(row, Entry) and not row.at_ms]
    if undated:
        result += f" {changes.sum_of(undated)} of it has no date, unless a log gives it one."
    return [changes.incident("recovery", f"{home.ledger} was {fate}. {result}")]


def _recovered(
    home: Home, database: Database, signature: files.Signature, document: Document
) -> tuple[Head, list[Row]]:
    # It goes on from the lost ledger's name and position, so that older files stay older.
    position, reset_number = document.position + 1, max(1, document.reset_number)
    name = document.installation or os.urandom(6).hex()
    head = Head(name, position, position, shown_signature=signature)
    # hydra's records have what its sessions spent before the last reset.
    logs_from_ms = document.logs_from_ms and max(document.logs_from_ms, document.since_ms)
    started_ms = document.started_ms or document.since_ms
    caught_up = CaughtUp(document.written_ms, logs_from_ms=logs_from_ms, started_ms=started_ms)
    head = database.append(head, [last_reset(document, reset_number), caught_up])[0]
    return head, missing_rows(home, database, head, document)


def _migrated(home: Home, found: Found) -> tuple[Head, list[Row]]:
    """A home that has no earlier state gets the same treatment, with nothing to bring."""
    state, signature = found.content, found.signature
    if not isinstance(state, OldState):
        state, signature = _last_good(home) or _unknown_state(home, found), None
        if found.content is None and state.reset_id and not state.follows_reset:
            # The file was removed while no guard ran, which the first look will find to be so.
            signature = _ANY_SIGNATURE
    name = state.installation or old_files.installation(home) or os.urandom(6).hex()
    head = Head(name, shown_signature=signature, aside_label=state.aside_label)
    return head, Migration(home, state).rows()


def _last_good(home: Home) -> OldState | None:
    with suppress(OSError, NewerError):
        state = state_file.parse(home.old_last_good.read_bytes(), 0)
        return state if isinstance(state, OldState) else None
    return None


def _unknown_state(home: Home, found: Found) -> OldState:
    if found.content is None:
        # Without a note of the last reset, nothing had been spent when the ledger was last written.
        known = files.signature(home.last_reset) or files.signature(home.ledger)
        since_ms = min(now_ms(), files.changed_ms(known)) if known else now_ms()
    else:
        resets = [each for each in old_files.incidents(home) if each.kind == "reset"]
        since_ms = max((each.at_ms for each in resets if not each.budget), default=0)
    return OldState(since_ms=since_ms, horizon_ms=since_ms, latest_ms=now_ms())
