"""Codex: `sessions/Y/M/D/rollout-<time>-<thread>.jsonl`, with a file for each subagent's thread.

Once an earlier prompt is edited, a thread goes on in `rollout-<time>-<thread>_<another id>.jsonl`.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import Any, NamedTuple

import msgspec

from hydra_budgeter.acp.shapes import count_at, member, text_at
from hydra_budgeter.agents.codex import titles
from hydra_budgeter.agents.common.branches import branch_at
from hydra_budgeter.agents.common.files import Since, logs_under, names_in, stamp_of
from hydra_budgeter.agents.common.jsonl import (
    ZSTD,
    Count,
    Parser,
    Shape,
    every_row,
    first_row,
)
from hydra_budgeter.agents.common.log import Log, LogLocation
from hydra_budgeter.agents.common.titles import TitledLog
from hydra_budgeter.core.budgets.quotas import quota_report
from hydra_budgeter.core.budgets.windows import QUOTAS_MS
from hydra_budgeter.core.metering.calls import Call, LogCursor, OwnId, remember
from hydra_budgeter.core.metering.proofs import ANY_NUMBER
from hydra_budgeter.core.metering.shared_ids import cannot_be_unique
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS, LAST_MS, MINUTE_MS, from_iso
from hydra_budgeter.core.prices import CallUsage, Tokens, is_local
from hydra_budgeter.home import now_ms

_ID_LENGTH = 36
_ENDINGS = (".jsonl", f".jsonl{ZSTD}")
_COPY_PAUSE_MS = 500
"""A fork's copy of its parent's rows is written with shorter pauses, and a call takes longer."""
_LONGEST_SESSION_MS = 400 * DAY_MS
_FURTHEST_ZONE_MS = 14 * HOUR_MS
_CONTINUED = re.compile(r"_[0-9a-f-]{36}$")
_SPARE_HOOKS = 5
_SCRIPT_SECONDS = 40
"""A script may run any number of tools. Codex reports on it to the model within this time."""
_SCRIPT_END = re.compile(rb'"Script (completed|failed|terminated)')
_OUTPUT_OPENING_BYTES = 100
_TOOLS_SECONDS = 86_400


class Usage(Shape):
    """`input_tokens` includes both kinds of cached tokens, and `output_tokens` the reasoning."""

    input_tokens: Count = 0
    cached_input_tokens: Count = 0
    cache_write_input_tokens: Count = 0
    output_tokens: Count = None
    total_tokens: Count = 0

    @property
    def lacks_output(self) -> bool:
        return self.output_tokens is None and (self.total_tokens or 0) > sum(self.tokens())

    def tokens(self) -> Tokens:
        read, written = self.cached_input_tokens or 0, self.cache_write_input_tokens or 0
        fresh = max(0, (self.input_tokens or 0) - read - written)
        return Tokens(fresh, self.output_tokens or 0, written, read)


class Totals(Shape):
    """What a `token_count` says."""

    total_token_usage: Usage
    last_token_usage: Usage | None = None


class Settings(Shape):
    """The model and the price tier that a thread uses."""

    model: str | None = None
    service_tier: str | None = None


class Payload(Shape):
    """The fields of all the kinds of row that matter."""

    type: str | None = None
    cli_version: str | None = None
    model_provider: str | None = None
    model: str | None = None
    turn_id: str | None = None
    thread_id: str | None = None
    thread_settings: Settings | None = None
    response_id: str | None = None
    usage: Usage | None = None
    thread_token_usage: Usage | None = None
    forked_from_id: str | None = None
    info: Totals | None = None
    output: msgspec.Raw = msgspec.Raw()
    """A tool's output. It is not decoded, and only its opening is looked at."""
    id: Any = None
    git: Any = None
    rate_limits: Any = None
    """These three may have any shape, so that a change of format can't hide the row's call."""


class Row(Shape):
    """A line of the log."""

    timestamp: str | None = None
    type: str | None = None
    payload: Payload | None = None


class Ancestry(Shape):
    """The payload of a file's first row."""

    session_id: str | None = None
    parent_thread_id: str | None = None
    forked_from_id: str | None = None
    source: Any = None
    cwd: str | None = None


class Header(Shape):
    """A file's first row."""

    timestamp: str | None = None
    payload: Ancestry | None = None


class Notes(NamedTuple):
    """What a file's earlier rows have said."""

    provider: str = ""
    model: str = ""
    tier: str = ""
    turn: str = ""
    total: str = ""
    """The last `total_token_usage`."""
    counted: str = ""
    """The usage of the last call that was taken from a `token_count`."""
    kind: str = ""
    """The kind of row that gave the last call. Empty until the thread has made its own call."""
    ready_at: str = ""
    """When the last call's tools had ended, so that the next call could begin."""
    asked_for: str = ""
    """The kind of tool that was asked for by the call whose usage comes next."""
    tools: str = ""
    """How many tools the running call has asked for. Each of them fires a hook."""
    scripts: str = ""
    """How many of this turn's scripts have not ended. Their tools may run beside later calls."""
    lacks_usage: str = ""
    """Set while a tool has ended, and no usage has been read for the call that asked for it."""
    copied_at: str = ""
    """In a fork, the time of the latest row, for as long as the rows have come without a pause."""
    response: str = ""
    """The `response_id` of the last call."""
    repeats: str = ""
    """How many calls in a row have had that id after the first one."""
    first_input: str = ""
    first_place: str = ""
    """These two are that first call's counts of input, and where it stands in its thread."""
    branch: str = ""
    """The git branch on which the thread began."""


class Rollout(Parser[Row]):
    """Parses the file of one thread."""

    shape = Row

    def __init__(
        self,
        thread: str,
        subagent: str,
        notes: Notes,
        read_inherited: Callable[[], set[str] | None],
        log: Log,
    ) -> None:
        """`read_inherited` gives the parent's totals, or None if the parent's log is gone."""
        self._thread, self._subagent, self._notes = thread, subagent, notes
        self._read_inherited, self._log = read_inherited, log

    @property
    def notes(self) -> Notes:
        return self._notes

    def calls_in(self, row: Row) -> Iterable[Call]:
        if (payload := row.payload) is None:
            return ()
        if not self._notes.kind:
            self._note_copying(row, payload)
        if payload.rate_limits:
            self._note_quotas(payload.rate_limits, from_iso(row.timestamp))
        match payload.type if row.type == "event_msg" else row.type:
            case "token_usage_record" if payload.usage:
                return self._recorded(row, payload, payload.usage)
            case "token_count" if payload.info:
                self._notes = self._notes._replace(tools="")
                return self._counted(row, payload.info)
            case "response_item" if payload.type in ("function_call", "custom_tool_call"):
                self._note_tool(payload.type)
            case "response_item" if (payload.type or "").endswith("_call_output"):
                self._note_output(payload.output)
            case "task_complete" | "turn_aborted":
                self._notes = self._notes._replace(tools="", scripts="")
            case "session_meta":
                self._log.version = payload.cli_version or ""
                self._notes = self._notes._replace(provider=payload.model_provider or "")
                # A fork goes on with a copy of its parent's first row.
                if payload.id == self._thread:
                    self._notes = self._notes._replace(branch=branch_at(payload.git, "branch"))
            case "user_message" if not self._notes.turn:
                # The oldest versions log no turns.
                self._note_prompt(row)
            case "turn_context" | "task_started":
                model, turn = payload.model or self._notes.model, payload.turn_id or ""
                self._notes = self._notes._replace(model=model, turn=turn)
                if payload.type == "task_started":
                    self._note_prompt(row)
            case "thread_settings_applied" if settings := payload.thread_settings:
                model, tier = settings.model or self._notes.model, settings.service_tier or ""
                self._notes = self._notes._replace(model=model, tier=tier)
        return ()

    def _note_prompt(self, row: Row) -> None:
        if not self._subagent:
            self._log.prompts_ms.append(from_iso(row.timestamp))

    def _note_copying(self, row: Row, payload: Payload) -> None:
        last, now = self._notes.copied_at, row.timestamp or ""
        is_forks_first_row = bool(payload.forked_from_id) and not (last or self._notes.total)
        goes_on = bool(last) and from_iso(now) - from_iso(last) < _COPY_PAUSE_MS
        copied_at = max(last, now) if is_forks_first_row or goes_on else ""
        self._notes = self._notes._replace(copied_at=copied_at)

    def _note_tool(self, kind: str) -> None:
        notes = self._notes
        scripts = _plus(notes.scripts, kind == "custom_tool_call")
        self._notes = notes._replace(asked_for=kind, tools=_plus(notes.tools, 1), scripts=scripts)

    def _note_output(self, output: msgspec.Raw) -> None:
        notes = self._notes
        ends_script = _SCRIPT_END.search(memoryview(output)[:_OUTPUT_OPENING_BYTES])
        scripts = _plus(notes.scripts, -1 if ends_script else 0)
        self._notes = notes._replace(lacks_usage=notes.asked_for, scripts=scripts)

    def _note_quotas(self, limits: object, at_ms: int) -> None:
        # Another `limit_id` is the separate allowance of one model.
        if member(limits, "limit_id") not in (None, "codex"):
            return
        for figures in (member(limits, "primary"), member(limits, "secondary")):
            length_ms = count_at(figures, "window_minutes") * MINUTE_MS
            # Older versions are a minute short, and count the time until the reset.
            windows = (name for name, ms in QUOTAS_MS.items() if 0 <= ms - length_ms <= MINUTE_MS)
            in_seconds = count_at(figures, "resets_in_seconds")
            resets = at_ms // 1000 + in_seconds if in_seconds else member(figures, "resets_at")
            for window in windows:
                if report := quota_report(window, member(figures, "used_percent"), resets, at_ms):
                    self._log.quotas.append(report)

    def _recorded(self, row: Row, payload: Payload, usage: Usage) -> Iterable[Call]:
        before = self._notes
        self._notes = before._replace(kind="record", counted="", asked_for="", lacks_usage="")
        is_inherited = _is_older(payload.thread_id or "", self._thread)
        if is_inherited or (before.counted and before.counted == _spelled(usage.tokens())):
            return ()
        name = payload.response_id or f"{self._thread}:{row.timestamp}"
        call = self._call(name, row, usage.tokens())
        own_id = self._own_id(call, row, payload) if payload.response_id else None
        goes_on = bool(before.asked_for)
        return (call._replace(goes_on=goes_on, is_partial=usage.lacks_output, own_id=own_id),)

    def _own_id(self, call: Call, row: Row, payload: Payload) -> OwnId:
        """For a relay that gives all its answers one id. It is made of what a copy keeps."""
        notes, tokens, response = self._notes, call.call_usage.tokens, payload.response_id or ""
        so_far = sum(payload.thread_token_usage.tokens()) if payload.thread_token_usage else 0
        counts, place = _spelled(tokens._replace(output=0)), str(so_far or row.timestamp)
        is_same_row = place == notes.first_place and (so_far or not cannot_be_unique(response))
        # Its counts alone would make it pass for a copy of the first call with its id.
        is_lookalike = False
        if response != notes.response:
            notes = notes._replace(
                response=response, repeats="", first_input=counts, first_place=place
            )
        elif counts != notes.first_input or not is_same_row:
            notes, is_lookalike = (
                notes._replace(repeats=_plus(notes.repeats, 1)),
                counts == notes.first_input,
            )
        self._notes, thread = notes, payload.thread_id or self._thread
        name = f"{call.id}/{thread}/{so_far or notes.repeats}/{_spelled(tokens)}"
        is_shared = bool(notes.repeats) or cannot_be_unique(response)
        return OwnId(name, () if is_lookalike else (tokens,), is_shared)

    def _counted(self, row: Row, info: Totals) -> Iterable[Call]:
        """Older versions have only these rows, and repeat them. Newer ones have both kinds."""
        before = self._notes
        if before.kind == "record":
            self._notes = before._replace(ready_at=row.timestamp or "")
            return ()
        if (total := _spelled(info.total_token_usage.tokens())) == before.total:
            return ()
        calls = []
        if before.kind or not self._is_copied(total):
            tokens = _last_call(info, before)
            calls.append(self._call(f"{self._thread}:{total}", row, tokens))
            before = before._replace(kind="count", counted=_spelled(tokens), lacks_usage="")
        self._notes = before._replace(total=total)
        return calls

    def _is_copied(self, total: str) -> bool:
        """An older child or fork starts with a copy of its parent's rows, which are dated anew."""
        notes = self._notes
        if _born_ms(notes.turn) and _born_ms(self._thread):
            return _is_older(notes.turn, self._thread)
        if self._inherited_totals is not None:
            return total in self._inherited_totals
        return bool(notes.copied_at)

    @cached_property
    def _inherited_totals(self) -> set[str] | None:
        return self._read_inherited()

    def _call(self, name: str, row: Row, tokens: Tokens) -> Call:
        notes = self._notes
        full_name = f"{notes.provider}/{notes.model}"
        model = full_name if notes.provider and is_local(f"{notes.provider}/") else notes.model
        at_ms, began_ms = from_iso(row.timestamp), from_iso(notes.ready_at)
        tier = "" if notes.tier == "default" else notes.tier
        name, usage = f"codex:{name}", CallUsage(tokens)
        return Call(name, at_ms, model, usage, self._subagent, tier, began_ms, branch=notes.branch)


class CodexLog(TitledLog):
    """A Codex session's log. Each newer file is opened once, as its first row says whose it is."""

    keeps_title_beside = True

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._home = own_folder(location)
        self._own: dict[str, str] = {}
        self._subagents: dict[str, str] = {}
        """`_own` and `_subagents` have the path of each file that has been found, by its name."""
        self._threads = {location.id}
        self._listed: dict[str, tuple[str, ...]] = {}
        self._undecided = set(location.files)
        self._looked_ms = _born_ms(location.id) or location.opened_ms or now_ms()

    @classmethod
    def root(cls, here: LogLocation) -> str:
        return os.path.join(own_folder(here), "sessions")

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        paths = _rollouts_in(own_folder(here))
        # A name starts with its time and then its id, so a parent comes before its children.
        if not (changed := sorted(filter(since.includes, paths), key=os.path.basename)):
            return
        by_thread = {_stem(path)[-_ID_LENGTH:]: path for path in sorted(paths, reverse=True)}
        families: dict[str, list[str]] = {}
        for path in changed:
            families.setdefault(_root_of(path, by_thread), []).append(path)
        for root, files in families.items():
            header = first_row(by_thread.get(root, files[0]), Header)
            folder = header.payload.cwd if header and header.payload else ""
            yield here._replace(id=root, folder=folder or "", files=tuple(files), is_listed=True)

    def paths(self, is_thorough: bool) -> Iterator[str]:
        for folder in self._days():
            self._look_in(folder)
        if is_thorough and not self._own:
            self._search()
        for path in sorted(self._undecided, key=os.path.basename):
            self._consider(path)
        self.own_files = len(self._own)
        # The session's own rows come first, since a child may have a copy of them.
        for path in (*map(self._own.__getitem__, sorted(self._own)), *self._subagents.values()):
            archived = f"{self._home}/archived_sessions/{os.path.basename(path)}"
            yield next(filter(stamp_of, (path, archived, path + ZSTD, archived + ZSTD)), path)

    def parser(self, path: str, cursor: LogCursor) -> Rollout:
        thread = self._thread_of(path)
        is_own = thread == self.location.id
        notes = Notes(*cursor.notes)
        if _is_continuation(path):
            # Its thread has made calls before, and a `token_count` may repeat the last of them.
            notes = notes._replace(kind="record")
        read_inherited = partial(self._inherited_totals, path)
        return Rollout(thread, "" if is_own else thread, notes, read_inherited, self)

    def given_title(self) -> str:
        names = titles.names_of(self.location.id, self._home)
        is_settled = names and not 0 <= now_ms() - names[-1].at_ms < titles.PROMPT_LAG_MS
        return names[-1].text if is_settled else ""

    def prompts(self) -> Iterator[str]:
        paths = self.location.files if self.location.is_listed else self.paths(is_thorough=False)
        own = [path for path in paths if self._thread_of(path) == self.location.id]
        names = titles.names_of(self.location.id, self._home)
        if not (own and names) or _is_continuation(own[0]):
            return
        # A fork takes its parent's name, which may be cut from a prompt that its own log lacks.
        header = first_row(own[0], Header)
        if parent := header and header.payload and header.payload.forked_from_id:
            yield from (name.text for name in titles.names_of(parent, self._home))
        yield from titles.prompts_before(names[-1], filter(stamp_of, own))

    def _inherited_totals(self, path: str) -> set[str] | None:
        """The totals that a file's parent had when the file began. None if they can't be read."""
        header = first_row(path, Header) or Header()
        forked_from = header.payload and header.payload.forked_from_id
        parent = forked_from or next(reversed(_ancestors(path) or ()), "")
        if parent in ("", self._thread_of(path)):
            return set()
        files = [each for each in _rollouts_in(self._home) if _stem(each).endswith(f"-{parent}")]
        began_ms, totals = from_iso(header.timestamp) or LAST_MS, set[str]()
        try:
            for row in (row for file in filter(stamp_of, files) for row in every_row(file, Row)):
                if row.payload and row.payload.info and from_iso(row.timestamp) <= began_ms:
                    totals.add(_spelled(row.payload.info.total_token_usage.tokens()))
        except OSError:
            return None
        return totals or None

    def repeats(self, subagent: str) -> int:
        """A hook comes before each tool, and one call can ask for many."""

        def of_thread(seconds: float) -> list[Notes]:
            cursors, thread = self.active_files(seconds), subagent or self.location.id
            notes = (Notes(*each.notes) for each in cursors if self._thread_of(each.name) == thread)
            return [each for each in notes if not each.lacks_usage]

        if any(notes.scripts for notes in of_thread(_SCRIPT_SECONDS)):
            return ANY_NUMBER
        asked = sum(int(notes.tools or 0) for notes in of_thread(_TOOLS_SECONDS))
        return asked and asked + _SPARE_HOOKS

    def _days(self) -> list[str]:
        """The folders of the days since the last look, in whichever time zone the agent is."""
        since_ms, self._looked_ms = self._looked_ms, now_ms()
        since_ms = min(max(since_ms, self._looked_ms - _LONGEST_SESSION_MS), self._looked_ms)
        first_ms, last_ms = since_ms - _FURTHEST_ZONE_MS, self._looked_ms + _FURTHEST_ZONE_MS
        days = range(first_ms // DAY_MS, last_ms // DAY_MS + 1)
        return [f"{self._home}/sessions/{_day_folder(day)}" for day in days]

    def _search(self) -> None:
        folders = [f"{self._home}/sessions"]
        for _ in ("year", "month", "day"):
            folders = [f"{folder}/{name}" for folder in folders for name in names_in(folder)]
        for folder in (f"{self._home}/archived_sessions", *reversed(folders)):
            if any(self._thread_of(name) == self.location.id for name in names_in(folder)):
                self._look_in(folder)

    def _look_in(self, folder: str) -> None:
        names, before = names_in(folder), self._listed.get(folder, ())
        if names is not before:
            self._listed[folder] = names
            new = (name for name in set(names).difference(before) if name.endswith(_ENDINGS))
            younger = (
                name for name in new if not _is_older(self._thread_of(name), self.location.id)
            )
            self._undecided.update(f"{folder}/{name}" for name in younger)

    def _consider(self, path: str) -> None:
        thread = self._thread_of(path)
        if thread == self.location.id:
            self._own[self.name_of(path)] = path.removesuffix(ZSTD)
        elif (ancestors := _ancestors(path)) is None:
            # The file's first row is still being written.
            if stamp_of(path):
                return
        elif self._threads.intersection(ancestors):
            self._subagents[self.name_of(path)] = path.removesuffix(ZSTD)
            self._threads.add(thread)
        self._undecided.discard(path)

    def _thread_of(self, path: str) -> str:
        stem = _stem(path)
        return self.location.id if stem.endswith(f"-{self.location.id}") else stem[-_ID_LENGTH:]


def own_folder(location: LogLocation) -> str:
    return location.data_folder or location.path("CODEX_HOME", ".codex")


def _rollouts_in(home: str) -> list[str]:
    """Other agents also have a folder of `sessions`, whose files are named otherwise."""
    folders = f"{home}/sessions", f"{home}/archived_sessions"
    paths = (path for folder in folders for path in logs_under(folder, endings=_ENDINGS))
    return [path for path in paths if os.path.basename(path).startswith("rollout-")]


def _stem(path: str) -> str:
    """A file's name, up to the end of its thread's id."""
    return _CONTINUED.sub("", os.path.basename(path).removesuffix(ZSTD).removesuffix(".jsonl"))


def _is_continuation(path: str) -> bool:
    """Whether this is not its thread's first file."""
    return not os.path.basename(path).startswith(f"{_stem(path)}.")


def _plus(count: str, change: int) -> str:
    """Changes a count that the notes keep as text, in which zero is the empty string."""
    changed = int(count or 0) + change
    return str(changed) if changed > 0 else ""


def _spelled(tokens: Tokens) -> str:
    """Spells token counts as the notes keep them."""
    return "-".join(map(str, tokens))


def _last_call(info: Totals, before: Notes) -> Tokens:
    if info.last_token_usage:
        return info.last_token_usage.tokens()
    earlier = Tokens(*map(int, before.total.split("-"))) if before.total else Tokens()
    return info.total_token_usage.tokens().beyond(earlier)


def _root_of(path: str, by_thread: dict[str, str]) -> str:
    """The thread of a file's session. In older versions a file names only its parent."""
    line = [_stem(path)[-_ID_LENGTH:]]
    while (ancestors := _ancestors(path)) and ancestors[0] not in line:
        line.append(ancestors[0])
        path = by_thread.get(ancestors[0], "")
    return line[-1]


def _ancestors(path: str) -> tuple[str, ...] | None:
    """Gives a thread's root and its parent. The answers are cached for the whole process."""
    if (known := _ANCESTORS.get(path)) is None and (header := first_row(path, Header)):
        meta = header.payload or Ancestry()
        spawner = text_at(meta.source, "subagent", "thread_spawn", "parent_thread_id")
        known = tuple(filter(None, (meta.session_id, meta.parent_thread_id, spawner)))
        remember(_ANCESTORS, path, known)
    return known


_ANCESTORS: dict[str, tuple[str, ...]] = {}


def _born_ms(some_id: str) -> int:
    """Codex's ids are UUIDs of version 7, which start with their time. Zero for any other."""
    with suppress(ValueError):
        if len(some_id) == _ID_LENGTH and some_id[14] == "7":
            return int(some_id[:8] + some_id[9:13], 16)
    return 0


def _is_older(some_id: str, other_id: str) -> bool:
    return 0 < _born_ms(some_id) < _born_ms(other_id)


def _day_folder(day: int) -> str:
    return f"{datetime.fromtimestamp(day * DAY_MS // 1000, UTC):%Y/%m/%d}"
