"""GitHub Copilot CLI: `session-state/<id>/events.jsonl`, which has its subagents' events too."""

import json
import os
from collections.abc import Iterable, Iterator
from functools import cached_property

from hydra_budgeter.acp.shapes import count_at
from hydra_budgeter.agents.common.branches import branch_at
from hydra_budgeter.agents.common.files import Since, names_in
from hydra_budgeter.agents.common.jsonl import Parser, first_row
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.common.titles import TitledLog
from hydra_budgeter.agents.copilot import titles
from hydra_budgeter.agents.copilot.rows import RECEIPT, Event, Place, Usage
from hydra_budgeter.agents.copilot.totals import calls_by_exit
from hydra_budgeter.core.metering.calls import Call, LogCursor
from hydra_budgeter.core.metering.proofs import ANY_NUMBER
from hydra_budgeter.core.periods import from_iso
from hydra_budgeter.core.prices import CallUsage

_NANO_CREDITS_IN_MICRO_CENT = 1000
"""GitHub bills an AI credit as one cent."""
_HOUR_SECONDS = 3600
_LOCAL_PROVIDERS = ("ollama", "llama_cpp")
_PLACE_EVENTS = ("session.start", "session.resume", "session.context_changed")


class Events(Parser[Event]):
    """Parses a session's file."""

    shape = Event

    def __init__(
        self,
        log: "CopilotLog",
        path: str,
        has_receipts: str = "",
        is_compacting: str = "",
        tools: str = "{}",
        branch: str = "",
    ) -> None:
        self._branch = branch
        self._log, self._path, self.is_compacting = log, path, bool(is_compacting)
        self._has_receipts = bool(has_receipts)
        """Once it has, a total adds nothing, and may repeat the calls of any earlier run."""
        self.tools: dict[str, int] = json.loads(tools)
        """For each thread that is running tools, how many its last call has asked for."""

    @property
    def notes(self) -> tuple[str, ...]:
        states = "yes" * self._has_receipts, "yes" * self.is_compacting
        return *states, json.dumps(self.tools), self._branch

    def calls_in(self, row: Event) -> Iterable[Call]:
        if row.begins_turn:
            self._log.prompts_ms.append(from_iso(row.timestamp))
        elif row.type in _PLACE_EVENTS and not row.agent_id:
            place = row.data.context if isinstance(row.data.context, Place) else row.data
            self._branch = branch_at(place.branch)
        return [call._replace(branch=self._branch) for call in self._calls_in(row)]

    def _calls_in(self, row: Event) -> Iterable[Call]:
        data, thread = row.data, row.agent_id or ""
        if row.type == RECEIPT and data.usage:
            self._has_receipts = True
            if data.usage.num_tool_calls:
                self.tools[thread] = data.usage.num_tool_calls
            return (_call_of(row, data.usage),)
        if row.type in ("session.compaction_start", "session.compaction_complete"):
            self.is_compacting = row.type == "session.compaction_start"
        if data.compaction_tokens_used:
            # A compaction has no receipt, and is in no total.
            return (_call_of(row, data.compaction_tokens_used),)
        if row.type == "assistant.turn_end":
            self.tools.pop(thread, None)
        elif row.type in ("session.start", "session.resume") and not thread:
            self.is_compacting, self.tools = False, {}
            self._log.version = data.copilot_version or ""
        elif row.type == "session.shutdown" and not self._has_receipts:
            return self._calls_by_exit.get(row.id, ())
        return ()

    @cached_property
    def _calls_by_exit(self) -> dict[str | None, list[Call]]:
        return calls_by_exit(self._path)


def _call_of(event: Event, usage: Usage) -> Call:
    at_ms, tokens = from_iso(event.timestamp), usage.tokens
    is_kept_for_an_hour = (usage.cache_ttl_seconds or 0) >= _HOUR_SECONDS
    duration_ms = count_at(usage.duration)
    nano_credits = count_at(usage.copilot_usage.total_nano_aiu) if usage.copilot_usage else 0
    return Call(
        # A provider's own id is not used, as some gateways give every answer the same.
        f"copilot:{event.id or event.timestamp}",
        at_ms,
        _model_of(usage) or event.data.model or "",
        CallUsage(tokens, hour_writes=tokens.cache_creation if is_kept_for_an_hour else 0),
        event.agent_id or "",
        began_ms=max(0, at_ms - duration_ms) if duration_ms else 0,
        goes_on=bool(usage.num_tool_calls) or usage.finish_reason == "tool_calls",
        reported_micro_cents=round(nano_credits / _NANO_CREDITS_IN_MICRO_CENT) or None,
        is_partial=usage.output_tokens is None,
    )


def _model_of(usage: Usage) -> str:
    """Marks a model that runs on this machine. A provider on loopback may be a paid one's proxy."""
    is_remote = usage.byok_kind == "remote_user"
    if usage.model and usage.model_provider in _LOCAL_PROVIDERS and not is_remote:
        return f"{usage.model_provider}/{usage.model}"
    if usage.model and usage.byok_kind == "local_managed":
        return f"local/{usage.model}"
    return usage.model or ""


class CopilotLog(TitledLog):
    """A Copilot session's log."""

    keeps_title_beside = True

    @classmethod
    def root(cls, here: LogLocation) -> str:
        return os.path.join(own_folder(here), "session-state")

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        for session in names_in(cls.root(here)):
            if since.includes(path := events_path(here._replace(id=session))):
                start = first_row(path, Event)
                place = start.data.context if start else None
                folder = place.cwd or "" if isinstance(place, Place) else ""
                yield here._replace(id=session, folder=folder, files=(path,), is_listed=True)

    def paths(self, is_thorough: bool) -> Iterable[str]:
        return self._paths

    @cached_property
    def _paths(self) -> tuple[str, ...]:
        return self.location.files or (events_path(self.location),)

    def given_title(self) -> str:
        return titles.name_in(os.path.dirname(self._paths[0]))

    def prompts(self) -> Iterator[str]:
        return titles.first_prompts(self._paths[0])

    def parser(self, path: str, cursor: LogCursor) -> Events:
        return Events(self, path, *cursor.notes)

    def repeats(self, subagent: str) -> int:
        """One call can ask for many tools. A compaction's calls are logged only once it is over."""
        parsers = [self.parser("", cursor) for cursor in self.cursors.values()]
        if any(parser.is_compacting for parser in parsers):
            return ANY_NUMBER
        return sum(parser.tools.get(subagent, 0) for parser in parsers)


def own_folder(location: LogLocation) -> str:
    return location.data_folder or location.path("COPILOT_HOME", ".copilot")


def events_path(location: LogLocation) -> str:
    return f"{CopilotLog.root(location)}/{location.id}/events.jsonl"
