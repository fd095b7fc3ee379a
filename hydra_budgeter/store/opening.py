"""Opens ledger.db, and first makes it where it is missing or damaged.

A new database is built as a draft and then renamed, so a kill at any moment changes nothing.
"""

import os
import sqlite3
from contextlib import AbstractContextManager, closing, suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.ledger.rows import CaughtUp, Entry, Incident, Row
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import files
from hydra_budgeter.store.database import DamagedError, Database, Head, NewerError
from hydra_budgeter.store.migrations import old_files
from hydra_budgeter.store.migrations.migration import Migration
from hydra_budgeter.store.migrations.old_state import OldState
from hydra_budgeter.store.recovery import last_reset, missing_rows
from hydra_budgeter.store.state_file import changes, state_file
from hydra_budgeter.store.state_file.state_file import Damaged, Document, Found

SETUP_SECONDS = 60.0
"""How long a process waits for another's migration."""
_COMPANIONS = ("-wal", "-shm")
_ANY_SIGNATURE = (0, 0, 0)
_HOW_TO_RECOVER = (
    "The next guard to start recovers it. To have that now, run "
    "`hydra-acp transformers restart hydra-acp-budgeter`, or start a wrapped agent."
)


class Inodes(NamedTuple):
    """Which files the database is. SQLite's two companions stay for as long as it is open."""

    main: int | None = None
    log: int | None = None
    shared_memory: int | None = None


class Opened(NamedTuple):
    """A database to work with."""

    database: Database
    inodes: Inodes | None
    """Set where this is ledger.db itself, opened to be written."""
    incidents: tuple[Incident, ...] = ()
    """What was done to get it."""
    problem: Message | None = None


def inodes_of(home: Home) -> Inodes:
    return Inodes(_inode(home.ledger), _inode(home.ledger_log), _inode(home.ledger_index))


def _inode(path: Path) -> int | None:
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def is_busy(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code == sqlite3.SQLITE_BUSY or isinstance(error, TimeoutError)


def is_locked(home: Home) -> bool:
    """Waits for a write that is under way, as a guard would, and changes nothing."""
    try:
        with closing(Database.open(home.ledger)) as database, database.transaction(writes=True):
            return False
    except UNUSABLE as error:
        return is_busy(error)


def cannot_save(path: Path, error: Exception) -> Message:
    reason = getattr(error, "strerror", None) or str(error)
    if isinstance(error, NewerError):
        fact = f"{path} has format version {error}, from a newer hydra-budgeter, and is left alone."
        return Message(fact, "Upgrade hydra-budgeter.")
    if is_busy(error):
        return Message(f"Can't save {path}: another process holds its lock.", "End that process.")
    return Message(f"Can't save {path}: {reason}.", "Free some room, or make its folder writable.")


UNUSABLE = (OSError, sqlite3.Error, NewerError, DamagedError)


def open_to_write(home: Home, damaged_inode: int | None, orphan: Database | None) -> Opened:
    """Raises one of `UNUSABLE`. `orphan` is a database that is open, and has lost a file."""
    inode = _inode(home.ledger)
    if inode not in (None, damaged_inode):
        with suppress(DamagedError):
            return _open_file(home)
    incidents = _make(home, inode, orphan)
    return _open_file(home)._replace(incidents=tuple(incidents))


def _open_file(home: Home) -> Opened:
    # The main file is looked at first, so that a replacement meanwhile is noticed later.
    main = _inode(home.ledger)
    database = Database.open(home.ledger)
    if database.is_outdated:
        with closing(database), _setup_lock(home):
            database.upgrade(labels_at)
        return _open_file(home)
    return Opened(database, inodes_of(home)._replace(main=main))


def _up_to_date(database: Database) -> Database:
    """A reader leaves an outdated file as it is, and upgrades a copy in memory."""
    if not database.is_outdated:
        return database
    with closing(database):
        copy = database.copy_to(None)
    copy.upgrade(labels_at)
    return copy


def _setup_lock(home: Home) -> AbstractContextManager[object]:
    from filelock import FileLock

    return FileLock(home.setup_lock, SETUP_SECONDS, mode=0o600)


def open_to_read(home: Home, damaged_inode: int | None) -> Opened:
    """Changes nothing. At worst the database is in memory, and made from the state file."""
    inode, problem = _inode(home.ledger), None
    # On a full or read-only disk only a frozen database opens, and that can't see its log file.
    ways = [False] if _has_log(home) else [False, True]
    for is_frozen in ways if inode not in (None, damaged_inode) else ():
        try:
            return Opened(_up_to_date(Database.open(home.ledger, is_frozen)), None)
        except NewerError as error:
            problem = cannot_save(home.ledger, error)
        except DamagedError:
            continue
        except UNUSABLE as error:
            fact = f"Can't read {home.ledger}: {error}."
            problem = Message(fact, "Until it can be read, the state file's figures are shown.")
    fate = "missing" if inode is None else "damaged"
    database, incidents = _build(home, None, fate)
    if incidents and not problem:
        problem = Message(f"{home.ledger} is {fate}.", _HOW_TO_RECOVER)
    return Opened(database, None, problem=problem)


def _has_log(home: Home) -> bool:
    with suppress(OSError):
        return os.path.getsize(f"{home.ledger.resolve()}-wal") > 0
    return False


def _make(home: Home, bad_inode: int | None, orphan: Database | None) -> list[Incident]:
    files.make_folder(home.own)
    with _setup_lock(home):
        if _inode(home.ledger) not in (None, bad_inode):
            return []
        target = home.ledger.resolve()
        draft = target.with_name(f".{target.name}.draft")
        aside = target.with_name(f"{target.name}.damaged-{now_ms()}")
        fate = "missing" if bad_inode is None else f"damaged, and is kept as {aside.name}"
        try:
            incidents = _write_draft(home, draft, fate, orphan)
            for suffix in ("", *_COMPANIONS):
                with suppress(FileNotFoundError):
                    if bad_inode is None:
                        os.unlink(f"{target}{suffix}")
                    else:
                        os.rename(f"{target}{suffix}", f"{aside}{suffix}")
            os.rename(draft, target)
        finally:
            _remove(draft)
        files.flush(target.parent)
    return incidents


def _write_draft(home: Home, draft: Path, fate: str, orphan: Database | None) -> list[Incident]:
    _remove(draft)
    draft.touch(0o600)
    if orphan:
        try:
            database = orphan.copy_to(draft)
        except (sqlite3.Error, DamagedError):
            return _write_draft(home, draft, fate, None)
        fact = (
            f"{home.ledger} or its -wal or -shm file was removed, which is no reset. "
            "A running guard has put it back."
        )
        incidents = [changes.incident("recovery", fact)]
        database.set_head(database.append(database.head(), incidents)[0])
    else:
        database, incidents = _build(home, draft, fate)
    with closing(database):
        database.query("PRAGMA journal_mode = WAL")
    files.flush(draft)
    return incidents


def _remove(draft: Path) -> None:
    for suffix in ("", *_COMPANIONS):
        Path(f"{draft}{suffix}").unlink(missing_ok=True)


def _build(home: Home, path: Path | None, fate: str) -> tuple[Database, list[Incident]]:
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
