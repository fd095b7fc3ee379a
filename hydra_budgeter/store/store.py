"""Answers a ledger's requests from ledger.db, and keeps the state file in step with it."""

import logging
import sqlite3
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import NamedTuple, TypeVar

from hydra_budgeter.core.ledger import rows
from hydra_budgeter.core.ledger.rows import Entry, Fact, Grant, Incident, Reset, Row
from hydra_budgeter.core.ledger.sync import SyncRequest, SyncResult
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home
from hydra_budgeter.store import files, opening, runs, sums
from hydra_budgeter.store.database import DamagedError, Database, Head, NewerError
from hydra_budgeter.store.folding import Folding
from hydra_budgeter.store.settlement import settled
from hydra_budgeter.store.state_file import changes, state_file

log = logging.getLogger(__name__)
T = TypeVar("T")

_IF_DAMAGED = "If this lasts, move it away: the total is then recovered from the state file."
_IF_NOT_DAMAGED = (
    "No damage was found, so keep the file. If this lasts, upgrade hydra-budgeter, or report it "
    "with the log of a guard that has DEBUG=true."
)


class Stamp(NamedTuple):
    """The store as an answer saw it."""

    revision: int = -1
    inodes: opening.Inodes | None = None
    state: files.Signature = None
    holders: tuple[str, ...] = ()
    """The other processes whose turns and estimates it counted."""


@dataclass
class Outcome:
    """What an exchange has to say beside the ledger's news."""

    stamp: Stamp = field(default_factory=Stamp)
    failure: Message | None = None
    """Why the ledger can't be written."""
    is_locked_out: bool = False
    """The failure is only that another process held the lock."""
    problems: list[Message] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    """What the store has found and dealt with, such as a removed state file."""
    has_neighbours: bool = False
    """Whether other guards are running in this home."""


class Store:
    """Blocking, and for one thread at a time; only `has_changed` may be called beside it."""

    def __init__(self, home: Home, writer: str, may_write: bool = True) -> None:
        self._home, self._writer, self._may_write = home, writer, may_write
        self._opened: opening.Opened | None = None
        self._damaged_inode: int | None = None
        self._position: int | None = None
        """How far the log has been followed. None until this database has been read."""
        self._running: list[rows.Running] | None = None
        """As last written. None until a write has shown that the ledger can be written."""
        self._folding = Folding()
        self._probe: Database | None = None
        self._probing = threading.Lock()

    def has_changed(self, stamp: Stamp) -> bool:
        """Whether an exchange could bring news. It takes microseconds, and waits for no lock."""
        if not self._probing.acquire(blocking=False):
            return True
        try:
            if self._probe and self._probe.revision() != stamp.revision:
                return True
        except (sqlite3.Error, LookupError):
            return True
        finally:
            self._probing.release()
        return (
            self._state_signature() != stamp.state
            or opening.inodes_of(self._home) != stamp.inodes
            or not all(runs.is_alive(self._home, name) for name in stamp.holders)
        )

    def exchange(
        self, request: SyncRequest, is_locked_out: bool = False
    ) -> tuple[SyncResult | None, Outcome]:
        """Never raises. What can't be written is left for the next request to bring again.

        `is_locked_out` says that the lock is known to be stuck, and is not to be waited for.
        """
        outcome = Outcome(is_locked_out=is_locked_out)
        try:
            result = self._surviving_damage(outcome, lambda: self._exchange(request, outcome))
            return result, outcome
        except Exception as error:
            log.debug("The store failed.", exc_info=True)
            reason = clipped(str(error), 200) or type(error).__name__
            fact = f"Can't use {self._home.ledger}: {reason}."
            advice = _IF_DAMAGED if isinstance(error, DamagedError) else _IF_NOT_DAMAGED
            return None, Outcome(failure=Message(fact, advice))

    def look_up(self, read: Callable[[Database], T]) -> T:
        """For reports, which ask their own questions."""
        return self._surviving_damage(Outcome(), lambda: read(self._database))

    def fold(self, edge_ms: int, *zones: tzinfo) -> bool:
        """One step of folding the entries before a time. False if it has none to take for now."""
        if self._opened is None or self._opened.inodes != opening.inodes_of(self._home):
            return False
        try:
            return self._folding.step(self._database, edge_ms, zones)
        except (sqlite3.Error, DamagedError):
            # The next exchange meets the same fault, and reports it.
            log.debug("Old entries were not folded.", exc_info=True)
            return False

    def close(self) -> None:
        self._set_probe(None)
        if self._opened:
            self._opened.database.close()
            self._opened = None

    # The database

    @property
    def _database(self) -> Database:
        assert self._opened is not None
        return self._opened.database

    def _surviving_damage(self, outcome: Outcome, work: Callable[[], T]) -> T:
        self._open(outcome)
        try:
            return work()
        except DamagedError:
            # A neighbour may have replaced the file that this connection has open.
            assert self._opened is not None
            self._damaged_inode = (self._opened.inodes or opening.inodes_of(self._home)).main
            self.close()
            self._open(outcome)
            return work()

    def _open(self, outcome: Outcome) -> None:
        """Also when the file has been replaced, or could not be had the last time."""
        own, found = self._opened.inodes if self._opened else None, opening.inodes_of(self._home)
        if self._may_write and own != found:
            # Without its companions the file lacks the latest rows, and other processes would
            # write to it unseen. So it is replaced with what this connection still has.
            orphan, bad_inode = None, self._damaged_inode
            if own and found.main in (None, own.main):
                orphan, bad_inode = self._database, own.main
            try:
                self._use(opening.open_to_write(self._home, bad_inode, orphan))
                self._set_probe(Database.open(self._home.ledger, wait_seconds=0))
            except opening.UNUSABLE as error:
                outcome.failure = opening.cannot_save(self._home.ledger, error)
            else:
                assert self._opened is not None
                outcome.incidents += self._opened.incidents
                self._damaged_inode = None
        if self._opened is None:
            self._use(opening.open_to_read(self._home, self._damaged_inode))
        if self._opened and self._opened.problem and not self._may_write:
            outcome.problems.append(self._opened.problem)

    def _use(self, opened: opening.Opened) -> None:
        self.close()
        self._opened, self._position, self._running = opened, None, None
        self._folding = Folding()

    def _set_probe(self, probe: Database | None) -> None:
        with self._probing:
            if self._probe:
                self._probe.close()
            self._probe = probe

    # An exchange

    def _exchange(self, request: SyncRequest, outcome: Outcome) -> SyncResult:
        outcome.has_neighbours = bool(runs.alive(self._home) - {self._writer})
        if outcome.is_locked_out:
            outcome.failure = opening.cannot_save(self._home.ledger, TimeoutError())
        if self._may_write and outcome.failure is None and self._has_work(request):
            try:
                result = self._write(request, outcome)
            except sqlite3.OperationalError as error:
                outcome.failure = opening.cannot_save(self._home.ledger, error)
                outcome.is_locked_out = opening.is_busy(error)
            else:
                self._update_state_file(outcome)
                return result
        if self._may_write and any(map(_is_full_reset, request.rows)):
            # The removal is a reset by itself, and needs neither room nor a lock.
            self._remove_state_file(outcome)
        return self._read(request, outcome)

    def _has_work(self, request: SyncRequest) -> bool:
        if request.rows or request.running != self._running:
            return True
        head = self._database.head()
        is_as_left = self._state_signature() == head.shown_signature
        return head.is_file_due or bool(head.aside_label) or not is_as_left

    def _write(self, request: SyncRequest, outcome: Outcome) -> SyncResult:
        database = self._database
        is_money = any(map(_is_money, request.rows))
        with database.transaction(writes=True, is_durable=is_money):
            head, signature = database.head(), self._state_signature()
            change = self._outside_change(head, signature, outcome, may_write=True)
            after = database.append(change.head, change.rows)[0]
            followed, cleared_reset = self._follow(), after.cleared_reset
            kept, is_settled_otherwise = settled(database, self._worth_writing(request.rows))
            after, has_repeats = database.append(after, kept)
            has_reset = after.cleared_reset > cleared_reset
            if has_reset and self._remove_state_file(outcome, after.aside_label):
                after, signature = after._replace(shown_signature=None), None
            has_other_turns = request.running != self._running
            if has_other_turns:
                database.set_running(self._writer, request.running)
            if after != head or has_other_turns:
                database.set_head(after, is_news=after.position > head.position or has_other_turns)
            result = self._answer(request, followed, signature, outcome, may_write=True)
        self._position, self._running = after.position, request.running
        outcome.incidents += [row for row in change.rows if isinstance(row, Incident)]
        return result._replace(is_saved=True, has_repeats=has_repeats or is_settled_otherwise)

    def _worth_writing(self, proposed: list[Row]) -> list[Row]:
        is_new = self._position is None
        return [row for row in proposed if not (is_new and isinstance(row, rows.READING_PROGRESS))]

    def _read(self, request: SyncRequest, outcome: Outcome) -> SyncResult:
        # Looked at first, so that the file can't be from a later position than what is read.
        database, signature = self._database, self._state_signature()
        with database.transaction():
            head = database.head()
            change = self._outside_change(head, signature, outcome, may_write=False)
            result = self._answer(request, self._follow(), signature, outcome, may_write=False)
        self._position = head.position
        if change.problem:
            outcome.problems.append(change.problem)
        # A guard that can't write still obeys a removal. An edit waits until it can be recorded.
        is_removal = signature is None
        return result._replace(unwritten=change.rows if is_removal or not self._may_write else [])

    def _follow(self) -> list[Entry | Fact]:
        if self._position is None:
            return [*self._database.general_facts()]
        return self._database.rows_after(self._position)

    def _answer(
        self,
        request: SyncRequest,
        followed: list[Entry | Fact],
        signature: files.Signature,
        outcome: Outcome,
        may_write: bool,
    ) -> SyncResult:
        database, nearby, holders = self._database, list[rows.Running](), []
        for writer, running in database.running().items():
            if writer == self._writer:
                continue
            if runs.is_alive(self._home, writer):
                nearby += running
                holders.append(writer)
            elif may_write:
                database.set_running(writer, [])
        assert self._opened is not None
        inodes = opening.inodes_of(self._home) if outcome.failure else self._opened.inodes
        outcome.stamp = Stamp(database.revision(), inodes, signature, tuple(holders))
        return SyncResult(
            rows=followed,
            unwritten=[],
            sums={query: sums.answer(database, query) for query in request.sums},
            session_facts=database.facts_of(request.sessions),
            turn_sums=[each for key in request.turns_of for each in sums.last_turn(database, key)],
            running=nearby,
            is_saved=False,
            installation=database.head().installation,
            is_start=self._position is None,
        )

    # The state file

    def _state_signature(self) -> files.Signature:
        with suppress(OSError):
            return files.signature(self._home.state)
        return None

    def _outside_change(
        self, head: Head, signature: files.Signature, outcome: Outcome, may_write: bool
    ) -> changes.Change:
        if signature != head.shown_signature:
            try:
                found = state_file.read(self._home)
            except (OSError, NewerError) as error:
                outcome.problems.append(opening.cannot_save(self._home.state, error))
            else:
                # Otherwise it has changed again, and the next exchange will see to it.
                if found.signature == signature or may_write:
                    return changes.change_in(self._home, self._database, head, found)
        return changes.Change(head, [])

    def _remove_state_file(self, outcome: Outcome, aside_label: str = "") -> bool:
        try:
            with suppress(OSError):
                if aside_label:
                    state_file.keep_aside(self._home, aside_label)
            state_file.remove(self._home)
        except OSError as error:
            outcome.problems.append(Message(f"Can't remove {self._home.state}: {error.strerror}."))
            return False
        return True

    def _update_state_file(self, outcome: Outcome) -> None:
        """In a transaction of its own, so that the file never shows what was not committed."""
        database = self._database
        head = database.head()
        # Keeping the old file is committed first, or after a kill the new one would be kept too.
        steps = [self._kept_aside] if head.aside_label else []
        if head.is_file_due:
            steps.append(self._written)
        try:
            for step in steps:
                with database.transaction(writes=True):
                    head = database.head()
                    if self._state_signature() == head.shown_signature:
                        database.set_head(head := step(head))
                        outcome.stamp = outcome.stamp._replace(state=head.shown_signature)
        except (OSError, sqlite3.OperationalError) as error:
            outcome.problems.append(opening.cannot_save(self._home.state, error))
        state_file.note_last_reset(self._home, head)

    def _kept_aside(self, head: Head) -> Head:
        if head.aside_label:
            # Only a migration needs this, and it would slow every command's start.
            from hydra_budgeter.store.migrations import old_files

            state_file.keep_aside(self._home, head.aside_label)
            old_files.put_aside(self._home)
        return head._replace(aside_label="")

    def _written(self, head: Head) -> Head:
        home, before = self._home, head.shown_signature
        if head.aside_label or not head.is_file_due:
            return head
        written = files.replace(
            state_file.target_of(home),
            state_file.render(self._database, head),
            # A new file that a power cut took away again would read as a reset.
            durable=before is None,
            only_if=lambda: self._state_signature() == before,
        )
        if written is None:
            return head
        return head._replace(
            shown_position=head.position, shown_signature=written, is_file_due=False
        )


def _is_full_reset(row: Row) -> bool:
    return isinstance(row, Reset) and row.is_full


def _is_money(row: Row) -> bool:
    return isinstance(row, (Reset, Grant)) or (isinstance(row, Entry) and row.micro_cents != 0)
