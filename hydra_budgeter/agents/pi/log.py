"""pi: `sessions/--<folder>--/<time>_<id>.jsonl`. A fork's file opens with its parent's rows."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass
from typing import Any

import msgspec

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.files import Since, logs_under, names_in, stamp_of
from hydra_budgeter.agents.common.jsonl import Count, Parser, Shape, first_row, first_rows
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.common.settings_layers import chosen_folder
from hydra_budgeter.agents.common.titles import OPENING_LINES, TitledLog, texts_in
from hydra_budgeter.core.metering.calls import Call, LogCursor
from hydra_budgeter.core.money import reported
from hydra_budgeter.core.periods import from_iso
from hydra_budgeter.core.prices import CallUsage, Tokens

_FAILED = ("error", "aborted")
_GOES_ON = {"toolUse": True, "stop": False}
_CACHE_REFRESH = "cache_warm"


class Cost(Shape):
    """pi's own figure. It is zero for a model that has no price in pi's settings."""

    total: float | None = None


class Usage(Shape, rename="camel"):
    """`input` leaves out the cache, and `output` includes reasoning."""

    input: Count = 0
    output: Count = None
    cache_read: Count = 0
    cache_write: Count = 0
    hour_writes: Count = msgspec.field(name="cacheWrite1h", default=0)
    cost: Cost | None = None

    @property
    def tokens(self) -> Tokens:
        return Tokens(
            self.input or 0, self.output or 0, self.cache_write or 0, self.cache_read or 0
        )


class Message(Shape, rename="camel"):
    """A model's answer, or a tool's result, which has `usage` if the tool has called a model."""

    role: str | None = None
    provider: str | None = None
    model: str | None = None
    response_model: str | None = None
    """The model that has answered, where a router or a gateway has chosen one."""
    response_id: str | None = None
    tool_name: str | None = None
    usage: Usage | None = None
    stop_reason: str | None = None
    began_ms: Count = msgspec.field(name="timestamp", default=0)


class Row(Shape, rename="camel"):
    """A line of the log. `usage` is here for a summary, a cache refresh or an extension's call."""

    type: str | None = None
    id: str | None = None
    timestamp: str | None = None
    cwd: str | None = None
    message: Message | None = None
    usage: Usage | None = None
    kind: str | None = None
    provider: str | None = None
    model: str | None = None
    model_id: str | None = None
    name: Any = None


class PromptRow(Shape):
    """A line of the log, with its text."""

    message: Any = None


@dataclass(slots=True)
class Notes:
    """What a file's earlier rows have said."""

    model: str = ""
    """The model in use. A summary's row names none."""
    failures: str = "0"
    """How many attempts have failed since the last call that was counted."""


class Session(Parser[Row]):
    """Parses a session's file."""

    shape = Row

    def __init__(self, notes: tuple[str, ...], log: TitledLog) -> None:
        self._notes, self._log = Notes(*notes), log

    @property
    def notes(self) -> tuple[str, ...]:
        return astuple(self._notes)

    def calls_in(self, row: Row) -> Iterable[Call]:
        message = row.message
        if row.type == "model_change":
            self._notes.model = _model_name(row.provider, row.model_id)
        elif row.type == "session_info":
            self._log.logged_title = text_at(row.name)
        elif message and message.role == "assistant":
            return self._answer_in(row, message)
        elif message and message.usage:
            return _calls(row, row.id, message.usage, self._notes.model, message.tool_name)
        elif row.usage:
            model = _model_name(row.provider, row.model) or self._notes.model
            subagent = "" if row.kind == _CACHE_REFRESH else row.kind
            return _calls(row, row.id, row.usage, model, subagent)
        elif message and message.role == "user":
            self._log.prompts_ms.append(from_iso(row.timestamp))
        return ()

    def _answer_in(self, row: Row, message: Message) -> list[Call]:
        notes, began_ms = self._notes, message.began_ms or 0
        model = _model_name(message.provider, message.response_model or message.model)
        notes.model = model or notes.model
        # The row's own id won't do, as pi makes new ones when it opens a file of its first format.
        name = f"{began_ms}:{message.response_id or ''}"
        calls = _calls(row, name, message.usage or Usage(), notes.model)
        if calls:
            notes.failures = "0"
        elif message.stop_reason in _FAILED:
            notes.failures = str(int(notes.failures) + 1)
        goes_on = _GOES_ON.get(message.stop_reason or "")
        return [call._replace(began_ms=began_ms, goes_on=goes_on) for call in calls]


def _calls(
    row: Row, name: str | None, usage: Usage, model: str, subagent: str | None = None
) -> list[Call]:
    """The call that this usage stands for, or none if it has no tokens."""
    if not any(usage.tokens):
        return []
    cost = reported(usage.cost and usage.cost.total)
    call = Call(
        # A row's id is short, and is unique only within its file. A fork keeps it, and the time.
        f"pi:{row.timestamp}:{name}",
        from_iso(row.timestamp),
        model,
        CallUsage(usage.tokens, usage.hour_writes or 0),
        subagent or "",
        reported_micro_cents=cost,
        is_partial=usage.output is None and not cost,
    )
    return [call]


def _model_name(provider: str | None, model: str | None) -> str:
    return f"{provider}/{model}" if provider and model else model or ""


class PiLog(TitledLog):
    """A pi session's log, which is one file. pi has no subagents of its own."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._sessions = self.root(location)
        self._path = location.files[0] if location.files else ""

    @classmethod
    def root(cls, here: LogLocation) -> str:
        chosen = "" if here.data_folder else _sessions_folder(here)
        return chosen or os.path.join(own_folder(here), "sessions")

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        for path in filter(since.includes, _all_logs(cls.root(here))):
            header = first_row(path, Row)
            if header and header.type == "session" and header.id:
                folder = header.cwd or ""
                yield here._replace(id=header.id, folder=folder, files=(path,), is_listed=True)

    def paths(self, is_thorough: bool) -> Iterator[str]:
        if not stamp_of(self._path):
            self._path = next(self._search(is_thorough), self._path)
        yield self._path

    def parser(self, path: str, cursor: LogCursor) -> Session:
        return Session(cursor.notes, self)

    def prompts(self) -> Iterator[str]:
        for row in first_rows(self._path, PromptRow, OPENING_LINES):
            if text_at(row.message, "role") == "user":
                yield from texts_in(row.message)

    def repeats(self, subagent: str) -> int:
        """Each attempt at a call has a hook, and one that fails has a row without tokens."""
        return sum(int(Notes(*cursor.notes).failures) for cursor in self.cursors.values())

    def _search(self, is_thorough: bool) -> Iterator[str]:
        project = re.sub(r"[/\\:]", "-", self.location.folder.removeprefix("/"))
        paths = logs_under(f"{self._sessions}/--{project}--", depth=0)
        paths += _all_logs(self._sessions) if is_thorough else logs_under(self._sessions, depth=0)
        name = f"{self.location.id}.jsonl"
        return (path for path in paths if os.path.basename(path).partition("_")[2] == name)


def _all_logs(sessions: str) -> list[str]:
    projects = (f"{sessions}/{name}" for name in names_in(sessions) if name.startswith("--"))
    return [path for folder in (sessions, *projects) for path in logs_under(folder, depth=0)]


def own_folder(location: LogLocation) -> str:
    named = location.environment.get("PI_CODING_AGENT_DIR") or "~/.pi/agent"
    return location.data_folder or location.resolved(named)


def _sessions_folder(here: LogLocation) -> str:
    """A folder that the user has chosen for sessions. It has no folders for projects in it."""
    settings_folders = ".pi", own_folder(here)
    return chosen_folder(here, "PI_CODING_AGENT_SESSION_DIR", "sessionDir", settings_folders)
