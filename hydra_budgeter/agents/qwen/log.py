"""Qwen Code: `projects/<folder>/chats/<id>.jsonl`, which has its subagents' calls too."""

import os
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import msgspec

from hydra_budgeter.acp.shapes import count_at, member, text_at
from hydra_budgeter.agents.common.branches import branch_at
from hydra_budgeter.agents.common.files import Since, logs_under, names_in, stamp_of
from hydra_budgeter.agents.common.jsonl import Count, Parser, Shape, first_rows
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.common.settings_layers import chosen_folder, read_layer
from hydra_budgeter.agents.common.tails import DENIAL_MARK, last_rows
from hydra_budgeter.agents.common.titles import OPENING_LINES, TitledLog, texts_in
from hydra_budgeter.core.metering.calls import Call, LogCursor
from hydra_budgeter.core.periods import from_iso
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.home import now_ms

_RESPONSE = "qwen-code.api_response"
_OWN_PROMPT_MARK = "########"
_CHAT_FOLDERS = ("chats", "chats/archive")
_OPENING_LINES = 5
_MODELS = {"coder-model": "qwen3.7-max"}
"""With a Qwen account, the default model goes by an alias that no price list has."""
_TOOLS_LAG_MS = 40
"""The row that has a call's tools follows the call's own row within a few milliseconds."""
_MOST_TOOLS = 50
"""How many tools one call of a subagent may ask for. The log doesn't say before they have run."""


class Event(Shape):
    """What Qwen has noted for its statistics. `input_token_count` includes the cache."""

    name: str | None = msgspec.field(name="event.name", default=None)
    model: str | None = None
    auth_type: str | None = None
    duration_ms: Any = None
    input_token_count: Count = 0
    cached_content_token_count: Count = 0
    output_token_count: Count = None
    thoughts_token_count: Count = 0
    total_token_count: Count = 0
    subagent_id: str | None = None
    subagent_name: str | None = None
    prompt_id: str | None = None

    @property
    def subagent(self) -> str:
        """A turn that a subagent's result has started is marked as that subagent's, in error."""
        is_sessions_own = _OWN_PROMPT_MARK in (self.prompt_id or "")
        return "" if is_sessions_own else self.subagent_id or self.subagent_name or ""

    @property
    def tokens(self) -> Tokens:
        context, cached = self.input_token_count or 0, self.cached_content_token_count or 0
        fresh, output = max(0, context - cached), self.output_token_count or 0
        # Google counts thoughts beside the output, and other providers inside it.
        thoughts = self.thoughts_token_count or 0
        if (self.total_token_count or 0) >= context + output + thoughts:
            output += thoughts
        # Qwen has Anthropic cache each whole request, and logs those writes as plain input.
        is_written = self.auth_type == "anthropic"
        return Tokens(0, output, fresh, cached) if is_written else Tokens(fresh, output, 0, cached)


class Payload(Shape):
    """The body of a `system` row."""

    event: Event | None = msgspec.field(name="uiEvent", default=None)
    title: Any = msgspec.field(name="customTitle", default=None)


class Outcome(Shape):
    """What a tool has given. Its output is not decoded."""

    error: Any = None


class ToolResult(Shape):
    """The answer to a `functionCall`."""

    response: Outcome | None = None


class Part(Shape):
    """A piece of a message."""

    tool: msgspec.Raw = msgspec.field(name="functionCall", default=msgspec.Raw())
    result: ToolResult | None = msgspec.field(name="functionResponse", default=None)

    @property
    def is_denial(self) -> bool:
        outcome = self.result.response if self.result else None
        return outcome is not None and DENIAL_MARK in text_at(outcome.error)


class Message(Shape):
    """What the user, the model or a tool has said."""

    parts: list[Part] | None = None


class Row(Shape):
    """A line of the log. A fork's copy of a row has the same `uuid`."""

    uuid: str | None = None
    type: str | None = None
    timestamp: str | None = None
    subtype: Any = None
    """A `user` row that has one is Qwen's own, or a message into a running turn."""
    branch: Any = msgspec.field(name="gitBranch", default=None)
    version: str | None = None
    cwd: str | None = None
    message: Message | None = None
    goal: msgspec.Raw = msgspec.field(name="goalContext", default=msgspec.Raw())
    payload: Payload | None = msgspec.field(name="systemPayload", default=None)

    @property
    def parts(self) -> list[Part]:
        return (self.message.parts if self.message else None) or []


class PromptRow(Shape):
    """A line of the log, with its text."""

    type: str
    message: Any = None
    payload: Any = msgspec.field(name="systemPayload", default=None)


class Chat(Parser[Row]):
    """Parses a session's file. An `assistant` row repeats the counts of the call before it."""

    shape = Row

    def __init__(self, path: str, log: "QwenLog") -> None:
        self._path, self._log = path, log

    def calls_in(self, row: Row) -> Iterable[Call]:
        self._log.version = row.version or self._log.version
        if row.type == "user" and not row.subtype:
            self._log.prompts_ms.append(from_iso(row.timestamp))
        elif row.subtype == "custom_title" and row.payload:
            self._log.logged_title = text_at(row.payload.title)
        event = row.payload.event if row.payload else None
        if event and event.name == _RESPONSE and any(event.tokens):
            call = _call_of(row, event)
            if not call.subagent:
                self._log.own_call = call
            elif self._is_in_background(call.subagent):
                # Even its last call is followed by another, as its result wakes its parent.
                call = call._replace(outlives_cancel=True, goes_on=True)
            return (call,)
        if row.type == "assistant" and row.message and self._log.own_call:
            call, self._log.own_call = self._log.own_call, None
            return (call._replace(goes_on=any(part.tool for part in row.parts)),)
        return ()

    def _is_in_background(self, subagent: str) -> bool:
        """This can change while a subagent lives, so it is looked up for each call."""
        state = read_layer(subagents_file(self._path, subagent, ".meta.json")).value
        return member(state, "isBackgrounded") is True


def _call_of(row: Row, event: Event) -> Call:
    at_ms, model = from_iso(row.timestamp), event.model or ""
    duration_ms = count_at(event.duration_ms)
    return Call(
        # Some gateways give no `response_id`, or always the same one.
        f"qwen:{row.uuid or row.timestamp}",
        at_ms,
        _MODELS.get(model, model),
        CallUsage(event.tokens),
        event.subagent,
        began_ms=max(0, at_ms - duration_ms) if duration_ms else 0,
        is_partial=event.output_token_count is None,
        branch=branch_at(row.branch),
    )


class QwenLog(TitledLog):
    """A Qwen session's log. It moves when the session changes its folder, or is archived."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._projects = self.root(location)
        project = re.sub(r"[^a-zA-Z0-9]", "-", location.folder)
        self._path = f"{self._projects}/{project}/chats/{location.id}.jsonl"
        if location.files:
            self._path = location.files[0]
        self.own_call: Call | None = None
        """The session's own last call, until the row that has its tools."""

    @classmethod
    def root(cls, here: LogLocation) -> str:
        return os.path.join(here.data_folder or _runtime_folder(here), "projects")

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        for chats in _chat_folders(cls.root(here)):
            for path in filter(since.includes, logs_under(chats, depth=0)):
                rows = first_rows(path, Row, _OPENING_LINES)
                # Other files beside the logs end in `.jsonl` too, and have no such rows.
                if folder := next((row.cwd for row in rows if row.uuid and row.cwd), ""):
                    session = os.path.basename(path).removesuffix(".jsonl")
                    yield here._replace(id=session, folder=folder, files=(path,), is_listed=True)

    def paths(self, is_thorough: bool) -> Iterator[str]:
        if (is_thorough or self.is_found) and not stamp_of(self._path):
            paths = (f"{each}/{self.location.id}.jsonl" for each in _chat_folders(self._projects))
            self._path = next(filter(stamp_of, paths), self._path)
        yield self._path

    def parser(self, path: str, cursor: LogCursor) -> Chat:
        return Chat(path, self)

    def prompts(self) -> Iterator[str]:
        """A fork of a session that has no title is named after its first prompt."""
        for row in first_rows(self._path, PromptRow, OPENING_LINES):
            if row.type == "user":
                yield from texts_in(row.message, row.payload)

    def read(self, is_thorough: bool) -> list[Call]:
        """A call comes a second time once its tools are known, and the later one stands."""
        calls = super().read(is_thorough)
        if calls and self.own_call and 0 <= now_ms() - self.own_call.at_ms < _TOOLS_LAG_MS:
            # Without that row, a turn's last call would be taken for one that has to be cut off.
            time.sleep(_TOOLS_LAG_MS / 1000)
            calls += super().read(is_thorough=False)
        return list({call.id: call for call in calls}.values())

    def repeats(self, subagent: str) -> int:
        """A subagent's hook comes before each tool, and one call can ask for many."""
        return _MOST_TOOLS if subagent and self.is_found else 0


def subagents_file(chat: str, subagent: str, ending: str) -> Path:
    """One of the files that Qwen keeps for a subagent, beside the folder of its session's log."""
    name = re.sub(r"[^\w-]", "_", subagent, flags=re.ASCII)
    return Path(chat).parent.parent / "subagents" / Path(chat).stem / f"agent-{name}{ending}"


def is_in_goal(chat: str) -> bool:
    """Whether the session's last call was for a `/goal`, which starts one turn after another."""
    answers = [row for row in last_rows(chat, Row) if row.type == "assistant"]
    return bool(answers and answers[-1].goal)


def _chat_folders(projects: str) -> Iterator[str]:
    return (f"{projects}/{name}/{chats}" for name in names_in(projects) for chats in _CHAT_FOLDERS)


def own_folder(location: LogLocation) -> str:
    named = location.environment.get("QWEN_HOME") or "~/.qwen"
    return location.data_folder or location.resolved(named)


def _runtime_folder(here: LogLocation) -> str:
    """Where Qwen keeps what it writes as it runs."""
    own, key = own_folder(here), "advanced.runtimeOutputDir"
    return chosen_folder(here, "QWEN_RUNTIME_DIR", key, (".qwen", own), takes_comments=True) or own
