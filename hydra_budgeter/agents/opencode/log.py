"""Reads the messages of a session, and of all its descendants, from OpenCode's databases."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path

from hydra_budgeter.agents.common import unreadable
from hydra_budgeter.agents.common.files import Since, Stamp, names_in, stamp_of
from hydra_budgeter.agents.common.log import Log, LogLocation
from hydra_budgeter.agents.common.titles import TitleCheck
from hydra_budgeter.agents.opencode import prompts
from hydra_budgeter.agents.opencode.rows import Message, Row, Tables, decoded, tables_among
from hydra_budgeter.core.metering.calls import Call, LogCursor
from hydra_budgeter.home import now_ms

_PAGE_ROWS = 2000
_REPEATS = 6
"""OpenCode tries a call again up to five times, and may ask for a title beside it."""
_PASSING_ERRORS = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)
_OVERLAP_MS = 10_000
"""A row is dated before it is committed, so each read goes back a little."""
_TABLE_NAMES = "SELECT name FROM sqlite_master WHERE type = 'table'"
_VERSION = "SELECT version FROM {sessions} WHERE id = ?"
_CHANGED_ROWS = """
    WITH RECURSIVE family(id) AS (
        VALUES (:session)
        UNION SELECT child.id FROM {sessions} AS child, family WHERE parent_id = family.id
    )
    SELECT rowid, session_id, time_updated, CAST(data AS BLOB),
        {kind}, CAST({related} AS BLOB), {outlives_cancel}
    FROM {messages} AS this
    WHERE session_id IN family AND rowid > :after AND (time_updated >= :since OR rowid > :last)
        AND {is_wanted}
    ORDER BY rowid LIMIT :page"""
_ROOT_SESSIONS = """
    WITH RECURSIVE changed(id) AS (
        SELECT session_id FROM {messages} WHERE time_updated >= ?
        UNION SELECT parent_id FROM {sessions} JOIN changed USING (id)
    )
    SELECT id, directory FROM {sessions}
    WHERE id IN changed AND (parent_id IS NULL OR parent_id NOT IN (SELECT id FROM {sessions}))
    ORDER BY rowid"""


class OpenCodeLog(Log):
    """Rows are updated, so a table's cursor has the latest change's time and the last row's number.

    Nothing says which build of the agent runs a session, so it is looked for in every database.
    """

    program = "opencode"
    """The name of the agent's folder of data, and of the databases in it."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._main_path = self.root(location)
        self._read_as: dict[str, tuple[Stamp | None, ...]] = {}
        """Each database's stamps when it was last read to its end."""
        self._found_in: set[str] = set()
        self._unfinished: dict[str, tuple[int, LogCursor]] = {}
        """For a table that has more pages: the last row that was read, and its cursor to be."""
        self._under_way: set[str] = set()
        """The threads whose last call has a row, and has not ended or has failed."""
        self._unread: set[str] = set()
        """The threads whose last successful call had no token counts."""
        self._title_check = TitleCheck()

    @classmethod
    def root(cls, here: LogLocation) -> str:
        """The database of a released build. Those of other channels are beside it."""
        own_folder = os.path.join(here.path("XDG_DATA_HOME", ".local", "share"), cls.program)
        name = cls._chosen_database(here) or f"{cls.program}.db"
        return os.path.join(here.data_folder or own_folder, name)

    @classmethod
    def _chosen_database(cls, here: LogLocation) -> str:
        return "" if here.data_folder else here.environment.get(f"{cls.program.upper()}_DB", "")

    @classmethod
    def is_channels_database(cls, name: str, here: LogLocation) -> bool:
        return fnmatchcase(name, f"{cls.program}-*.db")

    @classmethod
    def _databases(cls, here: LogLocation) -> list[str]:
        folder = os.path.dirname(main := cls.root(here))
        names = () if cls._chosen_database(here) else names_in(folder)
        return [main, *(f"{folder}/{n}" for n in names if cls.is_channels_database(n, here))]

    @classmethod
    def tables_among(cls, names: set[str]) -> list[Tables]:
        return tables_among(names)

    @classmethod
    def _tables_in(cls, database: sqlite3.Connection) -> list[Tables]:
        """Empty for a database that the agent has not set up yet."""
        names = {name for (name,) in database.execute(_TABLE_NAMES)}
        tables = cls.tables_among(names)
        if not tables and names - {"migration", "__drizzle_migrations"}:
            raise unreadable.UnreadableError("it has no tables of sessions that the budgeter knows")
        return tables

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        found: dict[str, LogLocation] = {}
        for path in cls._databases(here):
            if not (stamp_of(path) and any(map(since.includes, (path, _journal_of(path))))):
                continue
            try:
                for session, folder in cls._changed_sessions(path, max(since)):
                    found[session] = here._replace(id=session, folder=folder, files=(path,))
            except (sqlite3.Error, OSError) as error:
                if reason := _reason_for(error):
                    unreadable.note(path, reason)
                    # This stands for its sessions, so that a sweep doesn't take them for read.
                    found[path] = here._replace(id=os.path.basename(path))
        yield from found.values()

    @classmethod
    def _changed_sessions(cls, path: str, since_ms: int) -> Iterator[tuple[str, str]]:
        with _opened(path) as database:
            for tables in cls._tables_in(database):
                query = _ROOT_SESSIONS.format_map(tables._asdict())
                for session, folder in database.execute(query, [since_ms]):
                    yield str(session), str(folder or "")

    def read(self, is_thorough: bool) -> list[Call]:
        calls: list[Call] = []
        present, self.has_more = set(), False
        for path in self._databases(self.location):
            if (stamp := stamp_of(path)) is None:
                continue
            present.add(path)
            stamps = stamp, stamp_of(_journal_of(path))
            if stamps == self._read_as.get(path):
                continue
            try:
                has_more = self._read_database(path, calls)
            except (sqlite3.Error, OSError) as error:
                if reason := _reason_for(error):
                    self.unreadable[path] = reason
                    if path in self._found_in:
                        self._under_way.clear()
                continue
            self.unreadable.pop(path, None)
            self._read_as[path] = () if has_more else stamps
            self.has_more |= has_more
        self.unreadable = {path: why for path, why in self.unreadable.items() if path in present}
        self.is_found = bool(self._found_in & present)
        return calls

    def repeats(self, subagent: str) -> int:
        is_under_way = self.is_found and subagent in self._under_way - self._unread
        return _REPEATS if is_under_way else 0

    def call_of(self, row: Row) -> Call:
        return row.call

    def _read_database(self, path: str, calls: list[Call]) -> bool:
        """Adds a page of each table to `calls`. True if a table has more."""
        has_more = False
        with _opened(path) as database:
            for tables in self._tables_in(database):
                prefix = "" if path == self._main_path else f"{os.path.basename(path)}:"
                rows = self._read_page(database, tables, cursor_name := prefix + tables.messages)
                has_more |= cursor_name in self._unfinished
                calls += map(self._note, rows)
                if rows:
                    self._found_in.add(path)
                    self._read_version(database, tables)
                self._read_title(database, tables, has_new_calls=bool(rows))
        return has_more

    def _read_page(self, database: sqlite3.Connection, tables: Tables, name: str) -> list[Row]:
        cursor, session = self.cursors.get(name) or LogCursor(name), self.location.id
        last_row, (_, latest_ms, highest_row, _) = self._unfinished.get(name, (0, cursor))
        since_ms = min(cursor.position, now_ms()) - _OVERLAP_MS
        values = {"session": session, "since": since_ms, "last": cursor.check}
        values |= {"after": last_row, "page": _PAGE_ROWS}
        query = _CHANGED_ROWS.format_map(tables._asdict())
        rows, count = [], 0
        for number, owner, updated_ms, data, *about in database.execute(query, values):
            count, last_row = count + 1, number
            latest_ms = max(latest_ms, updated_ms) if isinstance(updated_ms, int) else latest_ms
            if message := decoded(data, Message):
                subagent = "" if owner == session else str(owner)
                kind, related, outlives_cancel = about
                related = decoded(related, Message) if related else None
                rows.append(Row(message, subagent, kind, related, bool(outlives_cancel)))
                is_from_user = not subagent and (kind or message.role) == "user"
                if is_from_user and prompts.is_prompt(database, tables, number):
                    self.prompts_ms.append(message.time.created or 0)
        reached = LogCursor(name, latest_ms, max(highest_row, last_row))
        if count == _PAGE_ROWS:
            self._unfinished[name] = last_row, reached
        elif self._unfinished.pop(name, None) or count:
            self.cursors[name] = reached
        return rows

    def _read_version(self, database: sqlite3.Connection, tables: Tables) -> None:
        # The version is only shown to the user, so a failure here must lose no call.
        with suppress(sqlite3.Error):
            query = _VERSION.format_map(tables._asdict())
            self.version = "".join(str(v) for (v,) in database.execute(query, [self.location.id]))

    def _read_title(
        self, database: sqlite3.Connection, tables: Tables, has_new_calls: bool
    ) -> None:
        title = prompts.title_of(database, tables, self.location.id)
        prompt = prompts.first_prompt(database, tables, self.location.id)
        self.title = self._title_check.passed(title, prompt, has_new_calls) or self.title

    def _note(self, row: Row) -> Call:
        """Gives the row's call, and notes whether its thread has a call under way."""
        call, message = self.call_of(row), row.message
        if (row.kind or message.role) != "assistant":
            return call
        thread, has_tokens = {row.subagent}, any(call.call_usage.tokens)
        has_ended = has_tokens or bool(message.time.completed and not message.error)
        self._under_way = self._under_way - thread if has_ended else self._under_way | thread
        if has_tokens:
            self._unread -= thread
        elif has_ended:
            self._unread |= thread
        return call


def _journal_of(path: str) -> str:
    """New rows go here first. It lies beside the database itself, and not beside a link to it."""
    return f"{os.path.realpath(path) if os.path.islink(path) else path}-wal"


@contextmanager
def _opened(path: str) -> Iterator[sqlite3.Connection]:
    # A reader of a database that is not in use would make its journal files.
    mode = "mode=ro" if stamp_of(_journal_of(path)) else "immutable=1"
    address = f"{Path(path).absolute().as_uri()}?{mode}"
    with closing(sqlite3.connect(address, timeout=0, uri=True)) as database:
        yield database


def _reason_for(error: Exception) -> str:
    """Empty for a lock, which passes."""
    is_passing = getattr(error, "sqlite_errorcode", 0) & 0xFF in _PASSING_ERRORS
    return "" if is_passing else unreadable.reason_for(error)
