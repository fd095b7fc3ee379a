"""Kimi Code: `sessions/wd_<folder>_<hash>/<id>/agents/<thread>/wire.jsonl`."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.files import Since, names_in
from hydra_budgeter.agents.common.jsonl import Count, Parser, Shape
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.common.settings_layers import read_layer
from hydra_budgeter.agents.common.titles import TitledLog
from hydra_budgeter.agents.kimi import titles
from hydra_budgeter.core.metering.calls import Call, LogCursor
from hydra_budgeter.core.prices import CallUsage, Tokens

_MAIN = "main"
_HASH_LENGTH = 12
_TOOLS_SECONDS = 60
"""A thread that is between two tools of one call has written to its file this recently."""
_SUBAGENT_ENDINGS = ("subagent.completed", "subagent.failed", "subagent.cancelled")
_SUBSCRIPTION_MODELS = {
    "kimi-for-coding": "kimi-k2.7-code",
    "kimi-for-coding-highspeed": "kimi-k2.7-code-highspeed",
}


class Counts(Shape, rename="camel"):
    """Each token is in one of these. The output includes reasoning."""

    input_other: Count = 0
    output: Count = None
    input_cache_creation: Count = 0
    input_cache_read: Count = 0


class ToolResult(Shape, rename="camel"):
    is_error: bool | None = None
    output: Any = None


class StepEvent(Shape, rename="camel"):
    """Part of a step, which is one call with its tools."""

    type: str
    finish_reason: str | None = None
    result: ToolResult | None = None


class Origin(Shape):
    """What has started a turn. It may also be a subagent's result, a goal or a schedule."""

    kind: str | None = None
    trigger: Any = None

    @property
    def is_user(self) -> bool:
        return self.kind == "user" or self.trigger == "user-slash"


class Row(Shape, rename="camel"):
    """A line of the log. A fork copies it as it is."""

    type: str
    time: Count = 0
    model: str | None = None
    """In a request it is the provider's name for the model, and elsewhere the user's alias."""
    model_alias: str | None = None
    usage: Counts | None = None
    usage_scope: str | None = None
    event: StepEvent | None = None
    origin: Origin | None = None
    subagent_id: str | None = None
    run_in_background: bool | None = None


class Wire(Parser[Row]):
    """Parses the file of one thread."""

    shape = Row

    def __init__(
        self,
        thread: str,
        prompts_ms: list[int],
        models: str = "{}",
        began_ms: str = "0",
        hooks: str = "0",
        *in_background: str,
    ) -> None:
        self._thread, self._prompts_ms = thread, prompts_ms
        self.in_background = set(in_background)
        """The subagents that this thread has running in the background."""
        self._models: dict[str, str] = json.loads(models)
        """The model that each alias stood for at its last request."""
        self._began_ms = int(began_ms)
        self.hooks = int(hooks)
        """How many hooks the last call accounts for. Zero once the next call has begun."""
        self._last_call: Call | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        of_requests = json.dumps(self._models), str(self._began_ms), str(self.hooks)
        return *of_requests, *sorted(self.in_background)

    def calls_in(self, row: Row) -> Iterable[Call]:
        """Usage is logged before the answer. So a call is given again if it ends its turn."""
        if row.type == "llm.request":
            self._began_ms, self.hooks, self._last_call = row.time or 0, 0, None
            if row.model and row.model_alias:
                self._models[row.model_alias] = row.model
        elif row.type == "usage.record" and row.usage:
            self._last_call, self.hooks = self._call_of(row, row.usage), 1
            return (self._last_call,)
        elif row.type == "turn.prompt" and self._thread == _MAIN:
            if row.origin is None or row.origin.is_user:
                self._prompts_ms.append(row.time or 0)
        elif row.subagent_id and row.run_in_background:
            self.in_background.add(row.subagent_id)
        elif row.subagent_id and row.type in _SUBAGENT_ENDINGS:
            self.in_background.discard(row.subagent_id)
        elif row.event and row.event.type == "tool.call" and self.hooks:
            self.hooks += 1
        elif row.event and row.event.type == "step.end":
            # A subagent's last hook, which looks like the session's own, may still be to come.
            self.hooks = 0 if self._thread == _MAIN else min(1, self.hooks)
            if self._last_call:
                return (self._last_call._replace(goes_on=row.event.finish_reason == "tool_use"),)
        return ()

    def _call_of(self, row: Row, counts: Counts) -> Call:
        tokens = Tokens(
            counts.input_other or 0,
            counts.output or 0,
            counts.input_cache_creation or 0,
            counts.input_cache_read or 0,
        )
        alias = row.model or ""
        return Call(
            # A row has no id, and this is what stays the same in a fork.
            ":".join(map(str, ("kimi", self._thread, row.time, *tokens))),
            row.time or 0,
            _listed_name(self._models.get(alias) or alias.removeprefix("kimi-code/")),
            CallUsage(tokens),
            "" if self._thread == _MAIN else self._thread,
            began_ms=self._began_ms,
            goes_on=row.usage_scope != "session",
            is_partial=counts.output is None,
        )


def _listed_name(model: str) -> str:
    """A subscription has names of its own, such as `k3-256k`, for the models in the price list."""
    if re.match(r"k\d", model):
        return f"kimi-{model.removesuffix('-256k')}"
    return _SUBSCRIPTION_MODELS.get(model, model)


class KimiLog(TitledLog):
    """A Kimi session's log."""

    keeps_title_beside = True

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._session_folder = ""
        if location.is_listed and location.files:
            self._session_folder = location.files[0].rpartition("/agents/")[0]

    @classmethod
    def root(cls, here: LogLocation) -> str:
        return os.path.join(own_folder(here), "sessions")

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        for project in _projects(cls.root(here)):
            for session in names_in(project):
                if files := tuple(filter(since.includes, _wires(f"{project}/{session}"))):
                    state = read_layer(Path(project, session, "state.json")).value
                    folder = text_at(state, "cwd") or text_at(state, "workDir")
                    yield here._replace(id=session, folder=folder, files=files, is_listed=True)

    def paths(self, is_thorough: bool) -> list[str]:
        if not (wires := _wires(self._session_folder) if self._session_folder else []):
            self._session_folder = self._search(is_thorough)
            wires = _wires(self._session_folder) if self._session_folder else []
        return wires

    def _search(self, is_thorough: bool) -> str:
        """A project's folder ends with a hash of the working folder, which may have moved."""
        projects, folder = _projects(self.root(self.location)), self.location.folder
        endings = tuple(
            hashlib.sha256(os.fsencode(each.rstrip("/"))).hexdigest()[:_HASH_LENGTH]
            for each in (folder, os.path.realpath(folder))
        )
        likely = (project for project in projects if is_thorough or project.endswith(endings))
        return next(filter(_wires, (f"{project}/{self.location.id}" for project in likely)), "")

    def name_of(self, path: str) -> str:
        return os.path.basename(os.path.dirname(path))

    def parser(self, path: str, cursor: LogCursor) -> Wire:
        return Wire(cursor.name, self.prompts_ms, *cursor.notes)

    def given_title(self) -> str:
        return titles.title_in(self._session_folder)

    def prompts(self) -> Iterator[str]:
        return titles.first_prompts(f"{self._session_folder}/agents/{_MAIN}/wire.jsonl")

    def read(self, is_thorough: bool) -> list[Call]:
        """Gives each call as its last row shows it, and with what its parent's file tells."""
        if not (calls := {call.id: call for call in super().read(is_thorough)}.values()):
            return []
        wires = (self.parser("", cursor) for cursor in self.cursors.values())
        in_background = {subagent for wire in wires for subagent in wire.in_background}
        return [call._replace(outlives_cancel=call.subagent in in_background) for call in calls]

    def repeats(self, subagent: str) -> int:
        """Kimi's hooks don't name their thread, so this counts all threads together."""
        return sum(self.parser("", cursor).hooks for cursor in self.active_files(_TOOLS_SECONDS))


def own_folder(location: LogLocation) -> str:
    return location.data_folder or location.path("KIMI_CODE_HOME", ".kimi-code")


def _projects(root: str) -> list[str]:
    return [f"{root}/{name}" for name in names_in(root) if name.startswith("wd_")]


def _wires(session_folder: str) -> list[str]:
    """The file of each thread, with the session's own first."""
    threads = sorted(names_in(f"{session_folder}/agents"), key=lambda name: name != _MAIN)
    return [f"{session_folder}/agents/{thread}/wire.jsonl" for thread in threads]
