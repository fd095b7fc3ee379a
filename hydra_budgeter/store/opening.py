"""Opens ledger.db, and first makes it where it is missing or damaged.

A new database is built as a draft and then renamed, so a kill at any moment changes nothing.
`building` is imported where it is used, as it is slow to load and few commands need it.
"""

import os
import sqlite3
from contextlib import AbstractContextManager, closing, suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import files
from hydra_budgeter.store.database import DamagedError, Database, NewerError
from hydra_budgeter.store.renaming import rename_projects
from hydra_budgeter.store.state_file import changes

SETUP_SECONDS = 60.0
"""How long a process waits for another's migration."""
_COMPANIONS = ("-wal", "-shm")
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
            database.upgrade(labels_at, rename_projects)
        return _open_file(home)
    return Opened(database, inodes_of(home)._replace(main=main))


def _up_to_date(database: Database) -> Database:
    """A reader leaves an outdated file as it is, and upgrades a copy in memory."""
    if not database.is_outdated:
        return database
    with closing(database):
        copy = database.copy_to(None)
    copy.upgrade(labels_at, rename_projects)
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
    from hydra_budgeter.store.building import build

    fate = "missing" if inode is None else "damaged"
    database, incidents = build(home, None, fate)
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
    from hydra_budgeter.store.building import build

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
        database, incidents = build(home, draft, fate)
    with closing(database):
        database.query("PRAGMA journal_mode = WAL")
    files.flush(draft)
    return incidents


def _remove(draft: Path) -> None:
    for suffix in ("", *_COMPANIONS):
        Path(f"{draft}{suffix}").unlink(missing_ok=True)
