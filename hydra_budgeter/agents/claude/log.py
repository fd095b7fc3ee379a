"""Claude Code: `projects/<folder>/<id>.jsonl`, and a file for each subagent below `<id>/`."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, replace

import msgspec

from hydra_budgeter.agents.claude.answers import AnswerRow, Answers
from hydra_budgeter.agents.common import unreadable
from hydra_budgeter.agents.common.branches import branch_at
from hydra_budgeter.agents.common.files import Since, logs_under, names_in, stamp_of
from hydra_budgeter.agents.common.jsonl import Count, JsonlLog, Parser, Shape, first_rows
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.core.metering.calls import (
    LOG_LAG_MS,
    Call,
    ChargedCalls,
    LogCursor,
    LoggedTotal,
    OwnId,
    largest,
)
from hydra_budgeter.core.metering.shared_ids import told_apart
from hydra_budgeter.core.money import reported
from hydra_budgeter.core.periods import LAST_MS, from_iso
from hydra_budgeter.core.prices import FAST, CallUsage, Tokens

NO_CALL = "<synthetic>"
_ADVICE = "advisor_message"
_OPENING_LINES = 50
"""A log's first message is within this many lines. Rows about files and queues come before it."""
_SEARCH_RESULT = re.compile(rb'"content": ?"Web search results for query')
_TOOL_BLOCK = re.compile(rb'"type": ?"tool_(use|result)"')
_CONTENT_OPENING_BYTES = 200
_FORKS_TITLE = re.compile(r"\((Branch|Fork)( \d+)?\)$")
"""Claude names a fork by the start of its first prompt, and logs that as the user's own title."""


class CacheWrites(Shape):
    """Splits `cache_creation_input_tokens` by how long the cache is kept."""

    ephemeral_1h_input_tokens: Count = 0


class ServerTools(Shape):
    """The tools that the provider ran, and bills for."""

    web_search_requests: Count = 0


class Usage(Shape):
    """The token counts of a message, or of one of its iterations."""

    input_tokens: Count = 0
    output_tokens: Count = None
    cache_creation_input_tokens: Count = 0
    cache_read_input_tokens: Count = 0
    cache_creation: CacheWrites | None = None
    server_tool_use: ServerTools | None = None
    speed: str | None = None
    service_tier: str | None = None
    inference_geo: str | None = None
    iterations: "list[Usage] | None" = None
    type: str | None = None
    model: str | None = None

    def call_usage(self) -> CallUsage:
        tokens = Tokens(
            self.input_tokens or 0,
            self.output_tokens or 0,
            self.cache_creation_input_tokens or 0,
            self.cache_read_input_tokens or 0,
        )
        hour_writes = self.cache_creation and self.cache_creation.ephemeral_1h_input_tokens
        searches = self.server_tool_use and self.server_tool_use.web_search_requests
        return CallUsage(tokens, hour_writes or 0, searches or 0, self.inference_geo == "us")


class Message(Shape):
    """A model's answer. Each of its content blocks has a row, and early ones count less output."""

    id: str | None = None
    model: str | None = None
    usage: Usage | None = None
    stop_reason: str | msgspec.UnsetType | None = msgspec.UNSET
    content: msgspec.Raw = msgspec.Raw()
    """This is not decoded. Only its opening is looked at."""

    def opens_with(self, pattern: re.Pattern[bytes]) -> bool:
        return pattern.search(self.content, 0, _CONTENT_OPENING_BYTES) is not None


class ToolResult(Shape):
    """What a tool has given. Only the session's own file has this, and no subagent's."""

    searches: Count = msgspec.field(name="searchCount", default=None)


class Progress(Shape):
    """Older versions nest a subagent's rows in their parent's, sometimes as the only copy."""

    agent: str | None = msgspec.field(name="agentId", default=None)
    message: "Row | str | None" = None


class Row(Shape):
    """A line of the log."""

    type: str | None = None
    timestamp: str | None = None
    uuid: str | None = None
    parent_uuid: str | None = msgspec.field(name="parentUuid", default=None)
    request: str | None = msgspec.field(name="requestRef", default=None)
    servers_request: str | None = msgspec.field(name="requestId", default=None)
    is_meta: bool | None = msgspec.field(name="isMeta", default=None)
    agent: str | None = msgspec.field(name="agentId", default=None)
    message: Message | str | None = None
    data: Progress | None = None
    version: str | None = None
    branch: object = msgspec.field(name="gitBranch", default=None)
    prompt: object = msgspec.field(name="promptId", default=None)
    is_summary: object = msgspec.field(name="isCompactSummary", default=None)
    title: object = msgspec.field(name="aiTitle", default=None)
    users_title: object = msgspec.field(name="customTitle", default=None)
    """These five serve only reports. They take any value, so that none can cost a row its call."""
    tool_result: ToolResult | str | list[msgspec.Raw] | float | bool | None = msgspec.field(
        name="toolUseResult", default=None
    )
    made_in: str | None = msgspec.field(name="requestSessionId", default=None)
    """This is set in a fork's copy of an answer."""
    total: float | None = msgspec.field(name="totalCostUSD", default=None)
    by_model: dict[str, msgspec.Raw] | None = msgspec.field(name="modelUsage", default=None)
    has_unknown_cost: bool | None = msgspec.field(name="hasUnknownModelCost", default=None)
    """The last three fields belong to a `cost-state` row."""


class Setting(Shape):
    """What each message's row says of its session."""

    session: str | None = msgspec.field(name="sessionId", default=None)
    cwd: str | None = None


@dataclass(slots=True)
class Notes:
    """What a file's earlier rows have said. A run is what lies between two `cost-state` rows."""

    model: str = ""
    total: str = ""
    """The micro-cents of the last `cost-state`. Empty where the total before a run is unknown."""
    began: str = ""
    latest: str = ""
    """`began` and `latest` are the earliest and the latest time among the present run's rows."""
    answers: str = ""
    """The note of `Answers`."""
    prompt: str = ""
    """The id of the last prompt."""
    is_renamed: str = ""
    """Not empty once the user has given a title, which Claude's own then don't replace."""


class Transcript(Parser[Row]):
    """Parses the file of a session, or of one subagent."""

    shape = Row

    def __init__(self, subagent: str, notes: tuple[str, ...], log: "ClaudeLog") -> None:
        self._subagent, self._notes, self._log = subagent, Notes(*notes), log
        self._answers = Answers(self._notes.answers)
        self._last_answer: tuple[OwnId, Usage] | None = None
        self._branch = ""

    @property
    def notes(self) -> tuple[str, ...]:
        return astuple(replace(self._notes, answers=self._answers.note))

    def calls_in(self, row: Row) -> Iterable[Call]:
        if row.timestamp:
            self._note_time(row, row.timestamp)
        if row.version:
            self._log.version = row.version
        if row.branch is not None and row.branch != self._branch:
            self._branch = branch_at(row.branch)
        subagent = row.agent or self._subagent
        if row.data and isinstance(row.data.message, Row):
            subagent, row = row.data.agent or "subagent", row.data.message
        if row.type == "assistant" and isinstance(row.message, Message):
            return self._answer_in(row, row.message, subagent)
        if row.type == "user":
            return self._user_row(row, subagent)
        if row.type == "cost-state" and not subagent:
            self._end_run(row)
        elif not subagent:
            self._note_title(row)
        return ()

    def _user_row(self, row: Row, subagent: str) -> Iterable[Call]:
        message = row.message if isinstance(row.message, Message) else Message()
        result = row.tool_result
        is_prompt = not (row.is_meta or result is not None or message.opens_with(_TOOL_BLOCK))
        self._answers.take_user_row(subagent, is_prompt)
        # All the user's rows of one turn have its prompt's id, except in older versions.
        prompt = row.prompt if isinstance(row.prompt, str) else ""
        begins_turn = prompt != self._notes.prompt if prompt else is_prompt
        if begins_turn and not (subagent or row.is_summary):
            self._notes.prompt = prompt
            self._log.prompts_ms.append(from_iso(row.timestamp))
        searches = result.searches if isinstance(result, ToolResult) else None
        if searches is None:
            searches = int(message.opens_with(_SEARCH_RESULT))
        if not searches:
            return ()
        # A search is a model call that has no row. Only its fee is known until the run ends.
        name, call_usage = row.uuid or row.timestamp, CallUsage(Tokens(), web_searches=searches)
        figures = from_iso(row.timestamp), self._notes.model, call_usage, subagent
        return (Call(f"claude:search:{name}", *figures, branch=self._branch),)

    def _note_title(self, row: Row) -> None:
        if row.users_title and isinstance(row.users_title, str):
            if not _FORKS_TITLE.search(row.users_title):
                self._log.title, self._notes.is_renamed = row.users_title, "yes"
        elif row.title and isinstance(row.title, str) and not self._notes.is_renamed:
            self._log.title = row.title

    def _note_time(self, row: Row, time: str) -> None:
        notes = self._notes
        if not notes.began:
            notes.began = time
            if not self._subagent:
                self._log.run_starts_ms.append(from_iso(time))
        # A fork opens with a copy of its parent's rows, and goes on from its parent's total.
        is_copy = bool(row.made_in)
        if time < notes.began:
            is_copy |= from_iso(time) + LOG_LAG_MS < from_iso(notes.began)
            notes.began = time
        if time > notes.latest:
            notes.latest = time
        if is_copy:
            notes.total = ""

    def _end_run(self, row: Row) -> None:
        """Claude writes its total when it exits, and a resumed session goes on from that."""
        notes, total = self._notes, reported(row.total)
        rise, ended_ms = total - int(notes.total or total), from_iso(notes.latest)
        if rise > 0 and ended_ms and not row.has_unknown_cost:
            times = from_iso(notes.began), ended_ms
            name = f"claude:total:{self._log.location.id}:{ended_ms}"
            self._log.ended_runs.append(LoggedTotal(name, rise, *times, tuple(row.by_model or ())))
        notes.total, notes.began, notes.latest = str(total), "", ""

    def _answer_in(self, row: Row, message: Message, subagent: str) -> Iterable[Call]:
        if (usage := message.usage) is None or message.model == NO_CALL:
            return ()
        self._notes.model = model = message.model or ""
        name, call_usage = message.id or row.uuid or row.timestamp, usage.call_usage()
        at_ms, own_id = from_iso(row.timestamp), None
        if message.id:
            answer_row = AnswerRow(
                message.id,
                at_ms,
                call_usage.tokens,
                is_final=message.stop_reason is not None and call_usage.context_tokens > 0,
                asks_for_tool=message.opens_with(_TOOL_BLOCK),
                uuid=row.uuid or "",
                parent_uuid=row.parent_uuid or "",
                request=row.request or "",
                servers_request=row.servers_request or "",
                is_copy=bool(row.made_in),
            )
            own_id = self._answers.take(subagent, answer_row)
            is_repeat, self._last_answer = self._last_answer == (own_id, usage), (own_id, usage)
            if is_repeat:
                return ()
        tier = FAST if usage.speed == FAST else usage.service_tier or ""
        call = Call(
            f"claude:{name}",
            at_ms,
            model,
            call_usage,
            subagent,
            tier,
            is_partial=usage.output_tokens is None,
            own_id=own_id,
            branch=self._branch,
        )
        if not usage.iterations:
            return (call,)
        # An advisor's tokens are in none of the message's own counts.
        parts = enumerate(usage.iterations)
        return [call, *(_advice(call, *each) for each in parts if each[1].type == _ADVICE)]


def _advice(call: Call, number: int, part: Usage) -> Call:
    call_usage, own_id = part.call_usage(), None
    if own := call.own_id:
        own_id = own._replace(id=f"{own.id}:{number}", counts=(call_usage.tokens,))
    subagent, model = call.subagent or "advisor", part.model or ""
    advice = Call(f"{call.id}:{number}", call.at_ms, model, call_usage, subagent)
    return advice._replace(own_id=own_id, branch=call.branch)


class ClaudeLog(JsonlLog):
    """A Claude session's log. It moves to another project if the session moves to a worktree."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._projects = self.root(location)
        project = re.sub(r"[^a-zA-Z0-9]", "-", location.folder)
        self._stem = f"{self._projects}/{project}/{location.id}"
        if location.files:
            self._stem = location.files[0].removesuffix(".jsonl")
        self.ended_runs: list[LoggedTotal] = []
        """The totals that have been read, and have not yet been given their runs' calls."""
        self.run_starts_ms: list[int] = []

    def read(self, is_thorough: bool) -> list[Call]:
        is_from_start = not self.cursors
        calls = super().read(is_thorough)
        if self.ended_runs and not self.has_more and self._lacks_a_file():
            # A total would hold that file's calls, which are charged once it has been mended.
            self.ended_runs = []
        if self.ended_runs and not self.has_more:
            ended, self.ended_runs = self.ended_runs, []
            starts_ms, all_calls = self.run_starts_ms, calls
            if not is_from_start:
                starts_ms, all_calls = self._read_again(since_ms=ended[0].began_ms)
            all_calls = told_apart(largest(all_calls), ChargedCalls())
            self.totals += [_with_calls(total, all_calls, starts_ms) for total in ended]
        return calls

    def _lacks_a_file(self) -> bool:
        with unreadable.noting() as passed_over:
            for path in logs_under(f"{self._stem}/subagents"):
                stamp_of(path)
        return bool(self.unreadable or passed_over)

    def _read_again(self, since_ms: int) -> tuple[list[int], list[Call]]:
        """Reads the whole log again, for the start of each run and the calls from `since_ms` on."""
        again, calls = ClaudeLog(self.location, ()), list[Call]()
        again._stem, again.has_more = self._stem, True
        while again.has_more:
            found = JsonlLog.read(again, is_thorough=False)
            calls += (call for call in found if not 0 < call.at_ms < since_ms)
        return again.run_starts_ms, calls

    @classmethod
    def root(cls, here: LogLocation) -> str:
        return os.path.join(own_folder(here), "projects")

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        projects = cls.root(here)
        for project in (f"{projects}/{name}" for name in names_in(projects)):
            names = dict.fromkeys(names_in(project))
            for stem in dict.fromkeys(name.removesuffix(".jsonl") for name in names):
                paths = [f"{project}/{stem}.jsonl"]
                if stem in names:
                    paths += logs_under(f"{project}/{stem}/subagents")
                if not any(map(since.includes, paths)):
                    continue
                if not (files := tuple(filter(stamp_of, paths))):
                    continue
                rows = first_rows(files[0], Setting, _OPENING_LINES)
                setting = next((row for row in rows if row.cwd), Setting())
                # Older versions keep a subagent's file beside its session's.
                session = setting.session if stem.startswith("agent-") else stem
                cwd = setting.cwd or ""
                yield here._replace(id=session or stem, folder=cwd, files=files, is_listed=True)

    def paths(self, is_thorough: bool) -> Iterator[str]:
        if is_thorough and not stamp_of(f"{self._stem}.jsonl"):
            projects = names_in(self._projects)
            stems = (f"{self._projects}/{each}/{self.location.id}" for each in projects)
            self._stem = next((each for each in stems if stamp_of(f"{each}.jsonl")), self._stem)
        yield f"{self._stem}.jsonl"
        yield from logs_under(f"{self._stem}/subagents")

    def parser(self, path: str, cursor: LogCursor) -> Transcript:
        name = os.path.basename(path).removesuffix(".jsonl")
        is_subagents = name.startswith("agent-") or path.startswith(f"{self._stem}/")
        notes = cursor.notes if cursor.position else astuple(Notes(total="0"))
        return Transcript(name.removeprefix("agent-") if is_subagents else "", notes, self)


def _with_calls(total: LoggedTotal, calls: list[Call], starts_ms: list[int]) -> LoggedTotal:
    """Adds its run's calls to a total: those until the next run began, and those without a time."""
    next_ms = min((each for each in starts_ms if each > total.ended_ms), default=LAST_MS)
    of_run = (call for call in calls if not call.at_ms or total.began_ms <= call.at_ms < next_ms)
    return total._replace(calls=tuple(of_run))


def own_folder(location: LogLocation) -> str:
    return location.data_folder or location.path("CLAUDE_CONFIG_DIR", ".claude")
