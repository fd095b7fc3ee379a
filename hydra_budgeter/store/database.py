"""ledger.db: its connection, its transactions, and the rows of its log."""

import sqlite3
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args

from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.ledger import rows
from hydra_budgeter.core.ledger.rows import Entry, Fact, Incident, Reset, Row, Running
from hydra_budgeter.store import codec, schema
from hydra_budgeter.store.files import Signature
from hydra_budgeter.store.stored_names import STORED, pin

T = TypeVar("T")
S = TypeVar("S", rows.CaughtUp, rows.Folded, rows.Recovered)

LOCK_SECONDS = 1.0
"""How long a write waits for another process's."""

_FACT_KINDS = {STORED[kind].kind_tag: kind for kind in get_args(Fact)}
ENTRY_COLUMNS = ", ".join(Entry._fields)
_INTO_ENTRIES = f"OR IGNORE INTO entries (position, {ENTRY_COLUMNS})"


class DamagedError(Exception):
    """The database is not one, or its contents make no sense."""


class NewerError(Exception):
    """A file has a format from a later release. The argument is its version."""


class Head(NamedTuple):
    """Where the log stands, and how far the state file has followed it."""

    installation: str
    position: int = 0
    first_position: int = 0
    """The entries up to this one were another database's before a recovery, or have been folded."""
    reset_number: int = 0
    cleared_reset: int = 0
    cleared_position: int = 0
    cleared_at_ms: int = 0
    """These three are the last full reset's."""
    shown_position: int = 0
    shown_signature: Signature = None
    """The state file as it was last written or taken in. None if there should be none."""
    is_file_due: bool = False
    aside_label: str = ""
    """Set while the state file is not one of ours, and is to be kept under this name."""


pin(
    Head,
    "Head",
    "installation position first_position era=reset_number cleared_era=cleared_reset "
    "cleared_position cleared_at_ms shown_position shown_signature is_file_due aside_label",
)


class Database:
    """One connection. It blocks, and is for one thread at a time."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    @classmethod
    def open(
        cls, path: Path, is_frozen: bool = False, wait_seconds: float = LOCK_SECONDS
    ) -> "Database":
        """A frozen one needs no room on the disk, can't be written, and sees no later change.

        One that `is_outdated` has to be upgraded before it is used.
        """
        uri = f"{path.as_uri()}?{'immutable=1' if is_frozen else 'mode=rw'}"
        database = cls(_connect(uri, wait_seconds))
        try:
            if (version := database.version()) > schema.VERSION:
                raise NewerError(version)
            if version < schema.OLDEST_VERSION:
                raise DamagedError("it is empty")
            tables = {name for (name,) in database.query("SELECT name FROM sqlite_master")}
            if not tables >= schema.TABLES:
                raise DamagedError("a table is missing")
            database.head()
        except BaseException:
            database.close()
            raise
        return database

    @classmethod
    def create(cls, path: Path | None, head: Head) -> "Database":
        """In a draft file that no other process uses yet, or else in memory."""
        connection = _connect(path.as_uri() if path else ":memory:", LOCK_SECONDS)
        connection.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
        for statement in schema.creating():
            connection.execute(statement)
        connection.execute("INSERT INTO head VALUES (0, ?)", [codec.encode(head)])
        return cls(connection)

    def version(self) -> int:
        return int(self.query("PRAGMA user_version")[0][0])

    @property
    def is_outdated(self) -> bool:
        return self.version() < schema.VERSION

    def upgrade(
        self, labels_at: Callable[[str], SpendLabels], rename_projects: Callable[["Database"], None]
    ) -> None:
        """All at once or not at all."""
        places = [labels_at(row[0]) for row in self.query("SELECT DISTINCT folder FROM daily_sums")]
        with self.transaction(writes=True, is_durable=True):
            if (version := self.version()) >= schema.VERSION:
                return
            for statement in schema.upgrading(version):
                self.query(statement)
            if version == 1:
                self._give_projects(places)
            elif version <= 5:
                rename_projects(self)

    def sum_again(self) -> None:
        """For after a change of the entries' labels."""
        for table in schema.SUMS_TABLES:
            self.query(f"DELETE FROM {table}")
        self._add_to_sums(0)

    def _give_projects(self, places: list[SpendLabels]) -> None:
        """Entries without one get the project that their folder is in now."""
        self.query("CREATE INDEX entries_by_folder ON entries (folder)")
        values = [(each.project, each.main_folder, each.folder) for each in places if each.project]
        self.repeat("UPDATE entries SET project = ?, main_folder = ? WHERE folder = ?", values)
        self.query("DROP INDEX entries_by_folder")
        self._add_to_sums(0)

    def copy_to(self, path: Path | None) -> "Database":
        """Or else to memory. The copy is checked, since this file may have been written over."""
        copy = Database(_connect(path.as_uri() if path else ":memory:", LOCK_SECONDS))
        try:
            self._connection.backup(copy._connection)
            if copy.query("PRAGMA integrity_check(1)") != [("ok",)]:
                raise DamagedError("its copy is not sound")
        except BaseException:
            copy.close()
            raise
        return copy

    def set_cache_size(self, size_bytes: int) -> None:
        self.query(f"PRAGMA cache_size = -{size_bytes // 1024}")

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._connection.close()

    @contextmanager
    def transaction(self, writes: bool = False, is_durable: bool = False) -> Iterator[None]:
        """One that writes keeps other writers out. A durable one survives a power cut."""
        if writes:
            self.query(f"PRAGMA synchronous = {'FULL' if is_durable else 'NORMAL'}")
        self.query("BEGIN IMMEDIATE" if writes else "BEGIN")
        try:
            yield
            self.query("COMMIT")
        finally:
            if self._connection.in_transaction:
                self._connection.rollback()

    def query(self, sql: str, values: Sequence[object] = ()) -> list[Any]:
        bound = _bindable(values)
        with _damage_named():
            return _summing(sql, lambda text: self._connection.execute(text, bound).fetchall())

    def stream(self, sql: str, values: Sequence[object] = ()) -> Generator[Any, None, None]:
        """Any sums must be worked out before its first row, as they are where it sorts them."""
        bound = _bindable(values)
        with _damage_named():
            yield from _summing(sql, lambda text: self._connection.execute(text, bound))

    def repeat(self, sql: str, values: Iterable[Sequence[object]]) -> int:
        """Run a statement with each row of values. Gives the number of rows that it changed.

        The values seldom need converting, so that is done only in a second try. The statement must
        therefore do no harm if it is run twice with the same row.
        """
        connection, listed = self._connection, list(values)
        changes_before = connection.total_changes
        with _damage_named():
            try:
                connection.executemany(sql, listed)
            except (UnicodeEncodeError, OverflowError):
                connection.executemany(sql, map(_bindable, listed))
        return connection.total_changes - changes_before

    # The head

    def revision(self) -> int:
        """Asked before every decision, and so by the shortest way. Damage is not named here."""
        return int(self._connection.execute("SELECT revision FROM head").fetchall()[0][0])

    def head(self) -> Head:
        with _damage_named():
            return codec.decode(Head, self.query("SELECT body FROM head")[0][0])

    def set_head(self, head: Head, is_news: bool = False) -> None:
        """`is_news` makes the other processes look."""
        body = codec.encode(head)
        self.query("UPDATE head SET revision = revision + ?, body = ?", [is_news, body])

    # Writing

    def append(self, head: Head, new_rows: Sequence[Row]) -> tuple[Head, bool]:
        """Gives the head to set, and whether any entry was there already and was passed over."""
        entries, first_position = [], head.position
        shows_more = False
        for position, row in enumerate(new_rows, head.position + 1):
            if isinstance(row, Entry):
                # A writer's number can be ahead of a database that was recovered meanwhile.
                is_ahead = row.reset_number > head.reset_number
                entry = row._replace(reset_number=head.reset_number) if is_ahead else row
                entries.append((position, *entry))
                shows_more = shows_more or row.reset_number >= head.cleared_reset
            elif isinstance(row, Incident):
                self._insert("OR IGNORE INTO incidents", [(position, *row)])
            else:
                self._insert("OR REPLACE INTO facts", [(position, *_fact_columns(row))])
            if isinstance(row, Reset):
                head = head._replace(reset_number=max(head.reset_number, row.reset_number))
            if isinstance(row, Reset) and row.is_full:
                if row.reset_number > head.cleared_reset and not row.is_undone:
                    head, shows_more = _cleared(head, row, position), False
            elif isinstance(row, (Reset, rows.Grant)):
                shows_more = True
        inserted = self._insert(_INTO_ENTRIES, entries) if entries else 0
        if inserted:
            self._add_to_sums(first_position)
        is_file_due = head.is_file_due or shows_more
        head = head._replace(position=first_position + len(new_rows), is_file_due=is_file_due)
        return head, inserted < len(entries)

    def _insert(self, where: str, values: Sequence[Sequence[object]]) -> int:
        return self.repeat(f"INSERT {where} VALUES ({', '.join('?' * len(values[0]))})", values)

    def _add_to_sums(self, after_position: int) -> None:
        for new_sum in self.stream(schema.NEW_SUMS, [after_position]):
            for statement in schema.ADD_TO_SUMS:
                self.query(statement, new_sum)

    def set_running(self, writer: str, running: list[Running]) -> None:
        if running:
            self.query("REPLACE INTO running VALUES (?, ?)", [writer, codec.encode(running)])
        else:
            self.query("DELETE FROM running WHERE writer = ?", [writer])

    # Reading

    def rows_after(self, position: int) -> list[Entry | Fact]:
        sql = f"SELECT position, {ENTRY_COLUMNS} FROM entries WHERE position > ?"
        entries = self.stream(sql, [position])
        found: dict[int, Entry | Fact] = {row[0]: Entry(*row[1:]) for row in entries}
        found |= self._facts("position > ?", position)
        return [found[each] for each in sorted(found)]

    def general_facts(self) -> list[Fact]:
        """All but those that are loaded with their session."""
        return list(self._facts("session = ?", "").values())

    def facts_of(self, sessions: Iterable[SessionKey]) -> list[Fact]:
        found = (self._facts("session = ?", _session_column(key)) for key in sessions)
        return [fact for facts in found for fact in facts.values()]

    def counted(self, session: SessionKey) -> rows.Counted | None:
        return self._fact_of(rows.Counted, session)

    def named(self, session: SessionKey) -> rows.Named | None:
        return self._fact_of(rows.Named, session)

    def last_turn(self, session: SessionKey) -> rows.LastTurn | None:
        return self._fact_of(rows.LastTurn, session)

    def sole_fact(self, kind: type[S]) -> S:
        """For a kind that the ledger has only one of."""
        return self._fact_of(kind) or kind(0)

    def _fact_of(self, kind: type[T], *key: object) -> T | None:
        found = self._facts("key = ?", codec.encode([STORED[kind].kind_tag, *key]))
        return next((each for each in found.values() if isinstance(each, kind)), None)

    def progress_in_log(self, log: str) -> list[rows.LogProgress]:
        """For each session that this log has been read for. The latest is last."""
        found = self._facts("kind = 'LogRead' AND json_extract(body, '$.log') = ?", log).values()
        return [fact for fact in found if isinstance(fact, rows.LogProgress)]

    def last_labelled(self, session_id: str) -> rows.Counted | rows.Named | None:
        """A session whose first prompt was refused has only been named."""
        condition = "kind IN ('Counted', 'Named') AND json_extract(session, '$[1]') = ?"
        found = reversed(self._facts(condition, session_id).values())
        return next((each for each in found if isinstance(each, (rows.Counted, rows.Named))), None)

    def stops(self, since_ms: int) -> list[rows.Stop]:
        """Those that still stand. A session may go on under another owner, as in a terminal."""
        condition = """key BETWEEN '["Stop",' AND '["Stop",~'
            AND json_extract(body, '$.latest_ms') >= ? AND NOT json_extract(body, '$.is_over')
            AND NOT EXISTS (
                SELECT 1 FROM entries WHERE session = json_extract(facts.session, '$[1]')
                AND at_ms >= json_extract(body, '$.at_ms') AND basis = 'prompt'
                AND position > facts.position
            )"""
        found = self._facts(condition, since_ms).values()
        return [fact for fact in found if isinstance(fact, rows.Stop)]

    def _facts(self, condition: str, value: object) -> dict[int, Fact]:
        sql = f"SELECT position, kind, body FROM facts WHERE {condition} ORDER BY position"
        with _damage_named():
            return {
                position: codec.decode(_FACT_KINDS[kind], body)
                for position, kind, body in self.query(sql, [value])
                # A kind from a later release is no damage.
                if kind in _FACT_KINDS
            }

    def incidents(self, since_ms: int = 0) -> Generator[Incident, None, None]:
        """Newest first."""
        columns = ", ".join(Incident._fields)
        sql = f"SELECT {columns} FROM incidents WHERE at_ms >= ? ORDER BY position DESC"
        return (Incident(*row) for row in self.stream(sql, [since_ms]))

    def running(self) -> dict[str, tuple[Running, ...]]:
        with _damage_named():
            found = self.query("SELECT writer, body FROM running")
            return {writer: codec.decode(tuple[Running, ...], body) for writer, body in found}


def _summing(sql: str, run: Callable[[str], T]) -> T:
    try:
        return run(sql)
    except sqlite3.OperationalError as error:
        if getattr(error, "sqlite_errorcode", 0) != sqlite3.SQLITE_ERROR or "SUM(" not in sql:
            raise
    # A sum of integers has overflowed. Only an absurd reading does that, and the guard goes on.
    return run(sql.replace("SUM(", "TOTAL("))


def _cleared(head: Head, reset: Reset, position: int) -> Head:
    return head._replace(
        cleared_reset=reset.reset_number,
        cleared_position=position,
        cleared_at_ms=reset.at_ms,
        is_file_due=False,
    )


def _fact_columns(fact: Fact) -> tuple[str, str, str, str]:
    session = rows.session_of(fact)
    owner = _session_column(session) if session else ""
    tag = STORED[type(fact)].kind_tag
    return codec.encode([tag, *rows.key_of(fact)[1:]]), tag, owner, codec.encode(fact)


def _session_column(session: SessionKey) -> str:
    return codec.encode([*session])


def _connect(uri: str, wait_seconds: float) -> sqlite3.Connection:
    connection = sqlite3.connect(
        uri, timeout=wait_seconds, isolation_level=None, check_same_thread=False, uri=True
    )
    connection.row_factory = _restored
    return connection


@contextmanager
def _damage_named() -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        is_misuse = isinstance(error, sqlite3.ProgrammingError)
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) and not is_misuse:
            raise DamagedError(str(error)) from None
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise DamagedError("a row can't be read") from None


def _bindable(values: Sequence[object]) -> list[object]:
    """SQLite takes neither a lone surrogate nor an integer over 64 bits, and agents send both."""
    bound = list(values)
    for index, value in enumerate(bound):
        if type(value) is str and not value.isascii():
            try:
                value.encode()
            except UnicodeEncodeError:
                bound[index] = value.encode(errors="surrogatepass")
        elif type(value) is int and value.bit_length() > 63:
            bound[index] = float(value)
    return bound


def _restored(_: sqlite3.Cursor, row: tuple[Any, ...]) -> tuple[Any, ...]:
    """Undoes `_bindable`."""
    if {bytes, float}.isdisjoint(map(type, row)):
        return row
    return tuple(map(_restored_value, row))


def _restored_value(value: object) -> object:
    if isinstance(value, bytes):
        return value.decode(errors="surrogatepass")
    return int(value) if isinstance(value, float) else value
