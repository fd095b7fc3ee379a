"""Gemini CLI: `tmp/<project>/chats/session-<minute>-<id[:8]>.jsonl`, and `chats/<id>/`.

A chat from before April 2026 is one `.json` document. A newer version that continues it copies its
messages, with their ids, to a `.jsonl` file beside it.
"""

import os
import re
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import msgspec

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.files import Since, logs_under, names_in, stamp_of
from hydra_budgeter.agents.common.jsonl import Count, JsonlLog, Parser, Shape, first_rows, rows_in
from hydra_budgeter.agents.common.log import Log, LogLocation
from hydra_budgeter.agents.gemini import documents
from hydra_budgeter.core.metering.calls import Call, LogCursor
from hydra_budgeter.core.periods import from_iso
from hydra_budgeter.core.prices import CallUsage, Tokens

_ENDINGS = (".jsonl", documents.ENDING)
_OPENING_LINES = 50
"""A file whose first rows are damaged is still taken if one of this many is whole."""
_MAX_PATH_BYTES = 4096
_ATTEMPTS = 12
"""Gemini tries a call up to ten times, and may then fall back to another model."""
_ATTEMPTS_SECONDS = 3600
_NO_ANSWERS = ("user", "info", "warning", "error")
# The states of a file: a call is under way, or its last answer had no token counts to read.
_ASKED, _UNREAD = "asked", "unread"
_NO_PROMPT = re.compile(rb'"functionResponse"\s*:|"text"\s*:\s*"(System: |Please continue\.")')
"""Finds a tool's result, or what Gemini itself tells the model in the middle of a turn."""


class Counts(Shape):
    """`input` includes `cached`. Thoughts are billed as output, and tools' prompts as input."""

    input: Count = 0
    output: Count = None
    cached: Count = 0
    thoughts: Count = 0
    tool: Count = 0
    total: Count = 0


class Update(Shape):
    """A change to what the file's first row says."""

    summary: Any = None


class Row(Shape):
    """A line of the log. A message is written again whenever one of its tools moves on."""

    session: str | None = msgspec.field(name="sessionId", default=None)
    id: str | None = None
    type: str | None = None
    timestamp: str | None = None
    model: str | None = None
    tokens: Counts | None = None
    content: msgspec.Raw = msgspec.Raw()
    kind: Any = None
    summary: Any = None
    """The title that the model has given the session. A subagent's is the start of its result."""
    update: Update | list[msgspec.Raw] | str | float | bool | None = msgspec.field(
        name="$set", default=None
    )


class Chat(Parser[Row]):
    """Parses the file of a session, or of one subagent."""

    shape = Row

    def __init__(
        self, log: Log, subagent: str, state: str = "", prompted_at: str = "", kind: str = ""
    ) -> None:
        self._log, self._subagent, self._state = log, subagent, state
        self._prompted_at = prompted_at
        """The time of a prompt that the model has not answered yet."""
        self._kind = kind
        """Some versions name a subagent's file as they name a session's, and tell only by this."""

    @property
    def notes(self) -> tuple[str, ...]:
        return self._state, self._prompted_at, self._kind

    def calls_in(self, row: Row) -> Iterable[Call]:
        if row.kind == "subagent":
            self._kind = "subagent"
        if not (self._subagent or self._kind):
            self._note_prompt(row)
            summary = row.update.summary if isinstance(row.update, Update) else row.summary
            self._log.title = text_at(summary) or self._log.title
        if (counts := row.tokens) is None:
            if row.type == "user":
                self._state = self._state or _ASKED
            elif row.id and row.type not in _NO_ANSWERS and self._state:
                self._state = _UNREAD
            return ()
        cached = counts.cached or 0
        fresh = max(0, (counts.input or 0) - cached) + (counts.tool or 0)
        tokens = Tokens(fresh, (counts.output or 0) + (counts.thoughts or 0), 0, cached)
        call_id, at_ms = f"gemini:{row.id or row.timestamp}", from_iso(row.timestamp)
        is_partial = counts.output is None and (counts.total or 0) > sum(tokens)
        self._state = _UNREAD if is_partial else ""
        call = Call(call_id, at_ms, row.model or "", CallUsage(tokens), self._subagent)
        return (call._replace(is_partial=is_partial),)

    def _note_prompt(self, row: Row) -> None:
        """A compression writes earlier prompts again, with answers that name no model."""
        if row.type == "user" and not _NO_PROMPT.search(memoryview(row.content)):
            self._prompted_at = row.timestamp or ""
        elif row.type == "gemini" and self._prompted_at:
            if row.model or row.tokens:
                self._log.prompts_ms.append(from_iso(self._prompted_at))
            self._prompted_at = ""


class GeminiLog(JsonlLog):
    """A Gemini session's log. Its name is guessed first, as one folder has a project's chats."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._roots = _roots(location)
        project = os.path.basename(location.folder).lower()
        self._slug = re.sub(r"[^a-z0-9]+", "-", project).strip("-")
        self._guesses = [f"{root}/{self._slug or 'project'}/chats" for root in self._roots]
        self._chats = self._guesses[0]
        self._endings = tuple(f"-{location.id[:8]}{ending}" for ending in _ENDINGS)
        self._names = [name for name in self.cursors if name.endswith(self._endings)]
        for chats, name in map(os.path.split, location.files):
            if not (location.is_listed or name in self._names):
                self._chats, self._names = chats, [*self._names, name]

    @classmethod
    def root(cls, here: LogLocation) -> str:
        return os.path.join(own_folder(here), "tmp")

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        for project in _projects(_roots(here)):
            chats, own = f"{project}/chats", dict[str, list[str]]()
            for name in names_in(chats):
                path = f"{chats}/{name}"
                if not name.endswith(_ENDINGS):
                    own.setdefault(name, [])
                elif since.includes(path) and (session := _session_of(path)) is not None:
                    own.setdefault(session or os.path.splitext(name)[0], []).append(path)
            for session, paths in own.items():
                of_subagents = logs_under(f"{chats}/{session}", endings=_ENDINGS)
                if files := (*paths, *filter(since.includes, of_subagents)):
                    folder = _project_root(project)
                    yield here._replace(id=session, folder=folder, files=files, is_listed=True)

    def paths(self, is_thorough: bool) -> Iterator[str]:
        # A session that is loaded may go on in a new file, which is named for that minute.
        opened = self.location.opened_ms // 1000
        for seconds in {opened - 60, opened, int(time.time())}:
            minute = time.strftime("%Y-%m-%dT%H-%M", time.gmtime(max(0, seconds)))
            for chats in [self._chats] if self.is_found else {self._chats, *self._guesses}:
                self._consider(chats, f"session-{minute}{self._endings[0]}")
        for name in [each for each in self._names if each.endswith(documents.ENDING)]:
            self._consider(self._chats, f"{name}l")
        is_missing = is_thorough and not any(stamp_of(f"{self._chats}/{n}") for n in self._names)
        # While nobody looked, Gemini may have begun a file in any minute.
        if is_missing or (is_thorough and not self.is_found):
            self._search()
        self.own_files = len(self._names)
        yield from (f"{self._chats}/{name}" for name in self._names)
        yield from logs_under(f"{self._chats}/{self.location.id}", endings=_ENDINGS)

    def parser(self, path: str, cursor: LogCursor) -> Chat:
        name = os.path.basename(path)
        is_own = name in self._names or name.startswith("session-")
        return Chat(self, "" if is_own else os.path.splitext(name)[0], *cursor.notes)

    def read_file(self, path: str, room_bytes: int, calls: list[Call]) -> int:
        """A document is written anew at each change, and so is read anew."""
        if not documents.is_document(path):
            return super().read_file(path, room_bytes, calls)
        data, name = documents.read(path), self.name_of(path)
        cursor = LogCursor(name, len(data), zlib.crc32(data))
        if self.cursors.get(name, LogCursor(name))._replace(notes=()) == cursor:
            return 0
        parser, lines = self.parser(path, cursor), documents.as_lines(data)
        calls += (call for row in rows_in(lines, Row) for call in parser.calls_in(row))
        self.cursors[name] = cursor._replace(notes=parser.notes)
        return len(data)

    def repeats(self, subagent: str) -> int:
        """Gemini's hooks don't name their thread, so this counts all threads together."""
        cursors = self.active_files(_ATTEMPTS_SECONDS)
        return _ATTEMPTS * sum(cursor.notes[:1] == (_ASKED,) for cursor in cursors)

    def _search(self) -> None:
        """Projects with the same name get a number after it, so those are tried first."""
        self._names = []
        projects = _projects(self._roots)
        for project in sorted(projects, key=lambda each: self._slug not in os.path.basename(each)):
            for name in names_in(chats := f"{project}/chats"):
                if name.endswith(self._endings):
                    self._consider(chats, name)
            if self._names:
                return

    def _consider(self, chats: str, name: str) -> None:
        """Takes a file if its first row has this session's id. Its name has only the id's start."""
        if name not in self._names and _session_of(f"{chats}/{name}") in ("", self.location.id):
            self._chats = chats
            self._names.append(name)


def own_folder(location: LogLocation) -> str:
    return location.data_folder or os.path.join(location.path("GEMINI_CLI_HOME"), ".gemini")


def _roots(location: LogLocation) -> list[str]:
    """In macOS's sandbox, Gemini logs to `.cache/.gemini` in the place of `.gemini`."""
    home, name = os.path.split(own := own_folder(location))
    folders = [own, f"{home}/.cache/{name}"] if name == ".gemini" else [own]
    return [f"{folder}/tmp" for folder in folders]


def _projects(roots: list[str]) -> list[str]:
    return [f"{root}/{name}" for root in roots for name in names_in(root)]


def _session_of(path: str) -> str | None:
    """Empty if the file doesn't say, and None if it has nothing to read yet."""
    if documents.is_document(path):
        return documents.session_of(path)
    header = next(first_rows(path, Row, _OPENING_LINES), None)
    return (header.session or "") if header else None


def _project_root(project: str) -> str:
    """The folder that a project's sessions ran in. Older versions don't note it."""
    path = f"{project}/.project_root"
    with suppress(OSError):
        if stamp_of(path):
            with open(path, "rb") as file:
                return os.fsdecode(file.read(_MAX_PATH_BYTES)).strip()
    return ""
