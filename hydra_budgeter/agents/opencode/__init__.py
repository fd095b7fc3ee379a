"""OpenCode: the `message` rows in `opencode.db`, of a session and of all its descendants."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from hydra_budgeter.agents.common.agent import Agent, Hooks, Log, LogLocation, Moment
from hydra_budgeter.agents.common.files import Since, Stamp, stamp_of
from hydra_budgeter.agents.common.jsonl import Count, Shape, rows_in
from hydra_budgeter.core.metering.calls import Call, LogCursor
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.money import reported
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.home import now_ms

_PAGE_ROWS = 2000
_REPEATS = 6
"""OpenCode tries a call again up to five times, and may ask for a title beside it."""
_PASSING_ERRORS = (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL)
_VERSION = "SELECT version FROM session WHERE id = ?"
_OVERLAP_MS = 10_000
"""A row is dated before it is committed, so each read goes back a little."""
_CHANGED_ROWS = """
    WITH RECURSIVE family(id) AS (
        VALUES (:session) UNION SELECT session.id FROM session, family WHERE parent_id = family.id
    )
    SELECT rowid, session_id, time_updated, CAST(data AS BLOB) FROM message
    WHERE session_id IN family AND rowid > :after AND (time_updated >= :since OR rowid > :last)
    ORDER BY rowid LIMIT :page"""
_ROOT_SESSIONS = """
    WITH RECURSIVE changed(id) AS (
        SELECT session_id FROM message WHERE time_updated >= ?
        UNION SELECT parent_id FROM session JOIN changed USING (id)
    )
    SELECT id, directory FROM session
    WHERE id IN changed AND (parent_id IS NULL OR parent_id NOT IN (SELECT id FROM session))
    ORDER BY rowid"""


class Cache(Shape):
    """Tokens that are not among `input`."""

    read: Count = 0
    write: Count = 0


class Counts(Shape):
    """A call's tokens, all zero until its tools have ended. `output` leaves out `reasoning`."""

    input: Count = 0
    output: Count = None
    total: Count = 0
    reasoning: Count = 0
    cache: Cache = msgspec.field(default_factory=Cache)


class Times(Shape):
    """When a call began and ended. A fork's copy of a message has the same times."""

    created: Count = 0
    completed: Count = 0


class Message(Shape):
    """The `data` of a row."""

    role: str | None = None
    error: msgspec.Raw = msgspec.Raw()
    provider: str | None = msgspec.field(name="providerID", default=None)
    model: str | None = msgspec.field(name="modelID", default=None)
    cost: float | None = None
    tokens: Counts = msgspec.field(default_factory=Counts)
    time: Times = msgspec.field(default_factory=Times)

    def call(self, subagent: str) -> Call:
        counts, began_ms = self.tokens, self.time.created or 0
        output = (counts.output or 0) + (counts.reasoning or 0)
        tokens = Tokens(counts.input or 0, output, counts.cache.write or 0, counts.cache.read or 0)
        lacks_output = counts.output is None and (counts.total or 0) > sum(tokens)
        return Call(
            # A fork copies the session's own rows under new ids.
            ":".join(map(str, ("opencode", subagent, began_ms, *tokens))),
            self.time.completed or began_ms,
            "/".join(filter(None, (self.provider, self.model))),
            CallUsage(tokens),
            subagent,
            began_ms=began_ms,
            reported_micro_cents=reported(self.cost),
            is_in_readings=not subagent,
            is_partial=lacks_output and not self.cost,
        )


class OpenCodeLog(Log):
    """Rows are updated, so the cursor has the latest change's time and the last row's number."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._path = self.root(location)
        self._read_as: tuple[Stamp | None, ...] = ()
        self._reached = self.cursors.get("message") or LogCursor("message")
        """This becomes the cursor once the last page has been read."""
        self._after_row = 0
        self._under_way: set[str] = set()
        """The threads whose last call has a row, and has not ended or has failed."""
        self._unread: set[str] = set()
        """The threads whose last successful call had no token counts."""

    @classmethod
    def root(cls, here: LogLocation) -> str:
        folder = os.path.join(here.path("XDG_DATA_HOME", ".local", "share"), "opencode")
        return os.path.join(folder, here.environment.get("OPENCODE_DB") or "opencode.db")

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        path, sessions = cls.root(here), []
        if stamp_of(path) and (since.includes(path) or since.includes(f"{path}-wal")):
            with suppress(sqlite3.Error), closing(_connect(path)) as database:
                sessions = database.execute(_ROOT_SESSIONS, [max(since)]).fetchall()
        for session, folder in sessions:
            yield here._replace(id=str(session), folder=str(folder or ""))

    def read(self, is_thorough: bool) -> list[Call]:
        stamps = stamp_of(self._path), stamp_of(f"{self._path}-wal")
        if stamps == self._read_as and not self.has_more:
            return []
        if stamps[0] is None:
            self.is_found, self.has_more, self._read_as = False, False, stamps
            return []
        try:
            calls = self._read_page()
        except sqlite3.Error as error:
            self.has_more = False
            if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _PASSING_ERRORS:
                self._under_way.clear()
            return []
        self._read_as = () if self._after_row else stamps
        return calls

    def repeats(self, subagent: str) -> int:
        is_under_way = self.is_found and subagent in self._under_way - self._unread
        return _REPEATS if is_under_way else 0

    def _note(self, message: Message, call: Call) -> None:
        if message.role != "assistant":
            return
        thread, has_tokens = {call.subagent}, any(call.call_usage.tokens)
        has_ended = has_tokens or bool(message.time.completed and not message.error)
        self._under_way = self._under_way - thread if has_ended else self._under_way | thread
        if has_tokens:
            self._unread -= thread
        elif has_ended:
            self._unread |= thread

    def _read_page(self) -> list[Call]:
        cursor, session = self.cursors.get("message") or LogCursor("message"), self.location.id
        since_ms = min(cursor.position, now_ms()) - _OVERLAP_MS
        values = {"session": session, "since": since_ms, "last": cursor.check}
        values |= {"after": self._after_row, "page": _PAGE_ROWS}
        calls, count, last_row = [], 0, 0
        _, latest_ms, highest_row, _ = self._reached
        with closing(_connect(self._path)) as database:
            for row, owner, updated_ms, data in database.execute(_CHANGED_ROWS, values):
                count, last_row = count + 1, row
                latest_ms = max(latest_ms, updated_ms) if isinstance(updated_ms, int) else latest_ms
                for message in rows_in((data or b"").replace(b"\n", b" ") + b"\n", Message):
                    calls.append(message.call("" if owner == session else str(owner)))
                    self._note(message, calls[-1])
            if not self.version:
                # The version is only shown to the user, so a failure here must lose no call.
                with suppress(sqlite3.Error):
                    self.version = "".join(str(v) for (v,) in database.execute(_VERSION, [session]))
        self.is_found |= count > 0
        self.has_more = count == _PAGE_ROWS
        self._reached = LogCursor("message", latest_ms, max(highest_row, last_row))
        self._after_row = last_row if self.has_more else 0
        if not self.has_more:
            self.cursors["message"] = self._reached
        return calls


def _connect(path: str) -> sqlite3.Connection:
    # A reader of a database that is not in use would make its journal files.
    mode = "mode=ro" if stamp_of(f"{path}-wal") else "immutable=1"
    return sqlite3.connect(f"{Path(path).as_uri()}?{mode}", timeout=0, uri=True)


def _folder(location: LogLocation) -> str:
    return os.path.join(location.path("XDG_CONFIG_HOME", ".config"), "opencode")


# OpenCode has no hooks. A plugin runs the hook command, and these are that plugin's events.
_HOOKS = Hooks(
    _folder,
    "plugins/hydra-budgeter.js",
    {
        "chat.message": Moment.PROMPT,
        "chat.params": Moment.CALL_AHEAD,
        "session.idle": Moment.ANSWER,
        "session.error": Moment.INTERRUPTION,
    },
    Sign(comes_before_call=True),
    plugin=Path(__file__).with_name("plugin.js"),
    unsupported_from_major=2,
)
AGENT = Agent(
    "opencode",
    "OpenCode",
    Dialect(
        reports_cost=True,
        total_is_sum_of_log=True,
        fork_keeps_total=True,
        result_is_last_call=True,
        input_includes_cache=False,
    ),
    OpenCodeLog,
    _HOOKS,
    log_variables=("XDG_DATA_HOME", "OPENCODE_DB"),
    shell_marker="OPENCODE",
    rank=2,
)
