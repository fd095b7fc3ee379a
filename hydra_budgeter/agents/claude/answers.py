"""Says which rows of a thread are one call. Their id alone won't do, as a relay may have only one.

An answer has a row for each of its content blocks, and results of its first tools may come between
those. Newer versions name the request in each row. For older ones, the rows themselves must tell.
"""

import msgspec

from hydra_budgeter.core.metering.calls import OwnId
from hydra_budgeter.core.metering.shared_ids import cannot_be_unique
from hydra_budgeter.core.prices import Tokens

_THREADS = 8
"""Older versions nest the rows of several subagents in one file."""
_OPENING_TOKENS = 2
"""The output that a provider counts when an answer begins."""
_BLOCK_MS = 30_000
"""Two finished rows that nothing links are taken for one answer if they are this close."""


class AnswerRow(msgspec.Struct, array_like=True, gc=False):
    """What one row says of its call."""

    id: str
    at_ms: int
    tokens: Tokens
    is_final: bool
    """False if it was written before the answer's end, and so may have provisional counts."""
    asks_for_tool: bool
    uuid: str
    parent_uuid: str
    request: str
    """Claude's own name for the request, which every copy keeps."""
    servers_request: str
    """The server's name for it, which a side question's copy does not keep."""
    is_copy: bool = False
    """It says that a fork has copied it from another session."""


class Answer(msgspec.Struct, array_like=True, gc=False):
    """A thread's latest call."""

    name: str
    """Tells it from other calls with its id."""
    first_tokens: Tokens
    row: AnswerRow
    """Its latest row."""
    opening: tuple[str, Tokens] | None
    """The name and the counts of the first call, if it has the same id as those before it."""
    has_result: bool = False
    has_prompt: bool = False
    """These two say what has followed that row."""

    @property
    def is_id_shared(self) -> bool:
        # A row that has no name of its own may have been made anew from another, at a later time.
        is_named = bool(self.row.uuid or self.row.request)
        return self.opening is not None or (is_named and cannot_be_unique(self.row.id))

    def goes_on_in(self, row: AnswerRow) -> bool:
        """Whether a row with this call's id is one more of its own. The surest signs come first."""
        last = self.row
        if row.request and last.request:
            return row.request == last.request
        has_same_input = _input_of(row.tokens) == _input_of(last.tokens)
        is_linked = bool(last.uuid) and row.parent_uuid == last.uuid
        is_written_again = row.at_ms <= last.at_ms
        if has_same_input and (is_linked or is_written_again):
            return True
        if row.servers_request != last.servers_request or (self.has_prompt and last.is_final):
            return False
        has_row_between = self.has_result or self.has_prompt
        is_next_block = not has_row_between and row.at_ms < last.at_ms + _BLOCK_MS
        if has_same_input:
            # A tool's result may come before the row that asks for the same answer's next tool.
            return is_next_block or row.asks_for_tool or not (last.is_final and self.is_id_shared)
        # Some gateways only guess the input until an answer has ended.
        is_completed = row.is_final and not (last.is_final or self.has_prompt)
        had_only_begun = last.tokens.output <= _OPENING_TOKENS
        return is_completed or (is_next_block and (had_only_begun or bool(row.servers_request)))

    @property
    def own_id(self) -> OwnId:
        row, counts = self.row, (self.first_tokens, self.row.tokens)
        own = f"claude:{row.id}/{self.name}"
        if self.opening:
            name, tokens = self.opening
            if name != self.name and _input_of(tokens) == _input_of(row.tokens):
                # Its counts alone would make it pass for a copy of the first call with its id.
                return OwnId(own, (), True, row.is_final, row.is_copy)
        return OwnId(own, counts, self.is_id_shared, row.is_final, row.is_copy)


class Answers:
    """The latest call of each thread in one file."""

    def __init__(self, note: str) -> None:
        self._by_thread = _DECODER.decode(note) if note else {}

    @property
    def note(self) -> str:
        latest = dict(list(self._by_thread.items())[-_THREADS:])
        return msgspec.json.encode(latest).decode() if latest else ""

    def take_user_row(self, thread: str, is_prompt: bool) -> None:
        if answer := self._by_thread.get(thread):
            answer.has_result |= not is_prompt
            answer.has_prompt |= is_prompt

    def take(self, thread: str, row: AnswerRow) -> OwnId:
        last = self._by_thread.pop(thread, None)
        name = row.request or f"{row.at_ms}-{sum(_input_of(row.tokens))}"
        answer = Answer(name, row.tokens, row, None)
        if last and last.row.id == row.id:
            if last.goes_on_in(row):
                answer = Answer(last.name, last.first_tokens, row, last.opening)
            else:
                answer.opening = last.opening or (last.name, last.row.tokens)
        self._by_thread[thread] = answer
        return answer.own_id


_DECODER = msgspec.json.Decoder(dict[str, Answer])


def _input_of(tokens: Tokens) -> tuple[int, int, int]:
    return tokens.input, tokens.cache_creation, tokens.cache_read
