"""Makes good what a state file shows and the ledger lacks, as after the loss of the database.

The file says how much. hydra's records say when, and whose the older sessions' sum is. The catch-up
then reads the agents' logs again, and store/settlement.py takes each call out of these sums.
"""

import os
from collections import Counter

from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.identity import HYDRA, NO_SESSION, TERMINAL, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import RECOVERED, Counted, Entry, Recovered, Reset, Row
from hydra_budgeter.core.metering.history import History, catch_up, first_tally, first_uncounted
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.records.history import read_history
from hydra_budgeter.records.meta import Record, find_record, readable_records
from hydra_budgeter.store import sums
from hydra_budgeter.store.database import Database, Head
from hydra_budgeter.store.dating import Dated, dated
from hydra_budgeter.store.state_file.state_file import Document, Listed


def last_reset(document: Document, reset_number: int) -> Reset:
    at_ms = document.since_ms
    return Reset(f"recovered-{reset_number}", at_ms, reset_number, voids_until_ms=at_ms)


def missing_rows(home: Home, database: Database, head: Head, document: Document) -> list[Row]:
    """It only adds: nothing that the ledger has is lowered."""
    until_ms = min(document.written_ms, now_ms())
    rows: list[Row] = [Recovered(until_ms, document.since_ms, head.cleared_reset)]
    unlisted = Counter(sums.totals(database, head.cleared_reset))
    for listed in document.sessions:
        spend = listed.spend
        stored = sums.of_session(database, spend.session, head.cleared_reset)
        own = [each for each in stored if each.currency == spend.currency]
        known, turns = sum(each.micro_cents for each in own), sum(each.turns for each in own)
        unlisted[spend.currency] -= known
        if spend.micro_cents > known or spend.turns > turns:
            entry = _entry(head, spend.session, spend.labels, spend.currency)._replace(
                at_ms=spend.last_ms,
                micro_cents=max(0, spend.micro_cents - known),
                estimated_micro_cents=0 if known else spend.estimated_micro_cents,
                turns=max(0, spend.turns - turns),
            )
            history = _counted_history(home, listed)
            charges = catch_up(None, history, 0)[1]
            rows += dated([entry], [Dated(each.at_ms, each.micro_cents) for each in charges])[0]
            if spend.session.source == TERMINAL:
                # No reading will come that its tally would have to be compared with.
                continue
            prepaid = listed.tally.prepaid._replace(reset_number=head.reset_number)
            tally = listed.tally._replace(prepaid=prepaid)
            earlier = _earlier(database.counted(spend.session), history, document)
            rows.append(Counted(spend.session, spend.labels, tally, earlier))
    owed = Counter(document.older) - unlisted
    return rows + _older_rows(home, database, head, document, owed) if owed else rows


def _counted_history(home: Home, listed: Listed) -> History:
    """The rows of hydra's record that its tally covers."""
    session = listed.spend.session
    record = find_record(home.sessions, session.id) if session.owner == HYDRA else None
    if record is None:
        return History(0, [], None, 0, 0)
    history = read_history(record).history
    counted = history._replace(rows=history.rows[: first_uncounted(listed.tally, history)])
    return counted._replace(lifetime=None)


def _earlier(older: Counted | None, history: History, document: Document) -> int | None:
    """What a session has no entries for, which is all that it spent before the last reset."""
    if older:
        return older.earlier_micro_cents
    at_reset = first_tally(history, document.since_ms)
    return max(0, at_reset.total_micro_cents - history.opening_micro_cents)


def _older_rows(
    home: Home, database: Database, head: Head, document: Document, owed: Counter[str]
) -> list[Row]:
    """What no record explains has no time or folder, and so counts only toward a plain total."""
    rows: list[Row] = []
    listed = {each.spend.session for each in document.sessions}
    for record in _records_newest_first(home, document.since_ms):
        session, history = SessionKey(HYDRA, record.id), read_history(record).history
        if session in listed or record.lifetime is None:
            continue
        currency = record.lifetime.currency or next(iter(document.older))
        if record.updated_ms > document.written_ms:
            # What it has spent since the file was written is for catch-up to charge.
            rows_by_then = [row for row in history.rows if row.at_ms <= document.written_ms]
            history = history._replace(rows=rows_by_then, lifetime=None)
        labels, older = labels_at(record.cwd, record.agent, record.model), database.counted(session)
        tally, charges = catch_up(older and older.tally, history, document.since_ms)
        if older and not charges:
            continue
        for charge in reversed(charges):
            if part := min(charge.micro_cents, owed[currency]):
                owed[currency] -= part
                entry = _entry(head, session, labels, currency)
                rows.append(entry._replace(at_ms=charge.at_ms, micro_cents=part))
        earlier = _earlier(older, history, document)
        rows.append(Counted(session, labels, tally.with_nothing_unreported(), earlier))
    for currency, micro_cents in (+owed).items():
        entry = _entry(head, NO_SESSION, SpendLabels(), currency)
        rows.append(entry._replace(micro_cents=micro_cents))
    return rows


def _records_newest_first(home: Home, since_ms: int) -> list[Record]:
    records = readable_records(home.sessions)
    recent = [record for record in records if record.updated_ms > since_ms]
    return sorted(recent, key=lambda record: record.updated_ms, reverse=True)


def _entry(head: Head, session: SessionKey, labels: SpendLabels, currency: str) -> Entry:
    name = f"recovered-{os.urandom(8).hex()}"
    entry = Entry(name, 0, head.reset_number, *session, *labels, currency)
    return entry._replace(source=session.source, basis="recovery", origin=RECOVERED)
