"""What OpenCode's tables hold, in versions 1 and 2, and the call that a row stands for."""

from typing import NamedTuple, TypeVar

import msgspec

from hydra_budgeter.agents.common.jsonl import Count, Shape, rows_in
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.money import reported
from hydra_budgeter.core.prices import CallUsage, Tokens

S = TypeVar("S")

_GOES_ON = {"tool-calls": True, "stop": False}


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
    """When a call began and ended. Every copy of a message has the same `created`."""

    created: Count = 0
    completed: Count = 0


class Model(Shape):
    """Version 2 has the model's name in `id`, and the others in `modelID`."""

    provider: str | None = msgspec.field(name="providerID", default=None)
    name: str | None = msgspec.field(name="modelID", default=None)
    id: str | None = None


class Message(Shape):
    """The `data` of a row."""

    role: str | None = None
    mode: str | None = None
    error: msgspec.Raw = msgspec.Raw()
    provider: str | None = msgspec.field(name="providerID", default=None)
    model_name: str | None = msgspec.field(name="modelID", default=None)
    model: Model | None = None
    finish: str | None = None
    cost: float | None = None
    tokens: Counts = msgspec.field(default_factory=Counts)
    time: Times = msgspec.field(default_factory=Times)

    @property
    def full_model_name(self) -> str:
        model = self.model or Model(self.provider, self.model_name)
        return "/".join(filter(None, (model.provider, model.name or model.id)))


class Row(NamedTuple):
    """One message, and what `Tables` finds out about it."""

    message: Message
    subagent: str
    kind: str | None
    related: Message | None
    outlives_cancel: bool

    @property
    def call(self) -> Call:
        message, counts = self.message, self.message.tokens
        began_ms, output = message.time.created or 0, (counts.output or 0) + (counts.reasoning or 0)
        tokens = Tokens(counts.input or 0, output, counts.cache.write or 0, counts.cache.read or 0)
        lacks_output = counts.output is None and (counts.total or 0) > sum(tokens)
        return Call(
            # A fork copies the session's own rows under new ids, and so does an upgrade.
            ":".join(map(str, ("opencode", self.subagent, began_ms, *tokens))),
            message.time.completed or began_ms,
            message.full_model_name or (self.related or message).full_model_name,
            CallUsage(tokens),
            self.subagent,
            began_ms=began_ms,
            goes_on=None if message.mode == "compaction" else _GOES_ON.get(message.finish or ""),
            reported_micro_cents=reported(message.cost),
            is_in_readings=not self.subagent,
            is_partial=lacks_output and not message.cost,
            outlives_cancel=self.outlives_cancel,
        )


def decoded(data: bytes | None, shape: type[S]) -> S | None:
    return next(rows_in((data or b"").replace(b"\n", b" ") + b"\n", shape), None)


class Tables(NamedTuple):
    """A table of sessions and one of their messages. The rest is SQL about a message, `this`."""

    sessions: str
    messages: str
    kind: str = "NULL"
    """Its type, where its `data` has no role."""
    related: str = "NULL"
    """The `data` of another row, which has something that the message lacks."""
    outlives_cancel: str = "FALSE"
    is_wanted: str = "TRUE"


VERSION_1 = Tables("session", "message")
VERSION_2 = Tables(
    "session_v2",
    "session_message",
    kind="this.type",
    # A compaction may name no model, and is made by that of the call before it.
    related="""CASE this.type WHEN 'compaction' THEN (
        SELECT data FROM session_message
        WHERE session_id = this.session_id AND type = 'assistant' AND rowid < this.rowid
        ORDER BY rowid DESC LIMIT 1) END""",
)
_IS_IN_BACKGROUND = "this.session_id IN (SELECT child_session_id FROM job WHERE status = 'running')"


def tables_among(names: set[str]) -> list[Tables]:
    """The tables that hold calls, in a database whose tables have these names.

    Version 1 has a `session_message` too, with no calls of its own. After an upgrade, either
    version may go on writing to its own pair of tables.
    """
    first, second = VERSION_1, VERSION_2
    if "job" in names:
        second = second._replace(outlives_cancel=_IS_IN_BACKGROUND)
    if first.messages in names:
        # The upgrade's copies are left out, as the ledger forgets the ids of very old calls.
        second = second._replace(is_wanted="this.id NOT IN (SELECT id FROM message)")
    elif second.sessions not in names:
        # Previews of version 2 had not renamed this table yet.
        second = second._replace(sessions=first.sessions)
    return [each for each in (first, second) if {each.sessions, each.messages} <= names]
