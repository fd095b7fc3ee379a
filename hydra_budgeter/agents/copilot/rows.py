"""The parts of Copilot's events that the budgeter reads."""

from typing import Any

from hydra_budgeter.agents.common.jsonl import Count, Shape
from hydra_budgeter.core.prices import Tokens

RECEIPT = "session.usage_record"
"""The event that has one call's tokens."""
PROMPT = "user.message"


class CamelCase(Shape, rename="camel"):
    """A shape whose keys are spelled as Copilot spells them."""


class Credits(CamelCase):
    total_nano_aiu: Any = None
    """In billionths of an AI credit."""


class Usage(CamelCase):
    """Of one call, or of many. The input includes the cache, and the output includes reasoning."""

    model: str | None = None
    input_tokens: Count = 0
    output_tokens: Count = None
    cache_read_tokens: Count = 0
    cache_write_tokens: Count = 0
    cache_ttl_seconds: float | None = None
    duration: Any = None
    num_tool_calls: Count = 0
    finish_reason: str | None = None
    interaction_type: str | None = None
    model_provider: str | None = None
    byok_kind: str | None = None
    copilot_usage: Credits | None = None

    @property
    def tokens(self) -> Tokens:
        read, written = self.cache_read_tokens or 0, self.cache_write_tokens or 0
        fresh = max(0, (self.input_tokens or 0) - read - written)
        return Tokens(fresh, self.output_tokens or 0, written, read)


class Requests(CamelCase):
    count: Count = 0


class ModelTotal(CamelCase):
    requests: Requests
    usage: Usage


class Place(CamelCase):
    cwd: str | None = None
    branch: Any = None


class Data(CamelCase):
    """The fields of several kinds of event."""

    copilot_version: str | None = None
    context: Place | str | None = None
    model: str | None = None
    usage: Usage | None = None
    compaction_tokens_used: Usage | None = None
    model_metrics: dict[str, ModelTotal] | None = None
    chunk_index: Count = 0
    error: Any = None
    source: Any = None
    """For a prompt: who has sent it, unless that is the user."""
    delivery: Any = None
    is_autopilot_continuation: Any = None
    branch: Any = None


class Event(CamelCase):
    """A line of the log. A fork copies it with its id and its time."""

    type: str
    data: Data
    id: str | None = None
    timestamp: str | None = None
    agent_id: str | None = None
    """Names the subagent that the event is of."""

    @property
    def begins_turn(self) -> bool:
        """Whether it is a prompt of the user's, other than one that steers a running turn."""
        data = self.data
        if self.type != PROMPT or self.agent_id:
            return False
        return not (data.source or data.is_autopilot_continuation or data.delivery == "steering")

    @property
    def is_answer(self) -> bool:
        """Whether it begins a model's answer, which may go on in further events."""
        return self.type == "assistant.message" and not self.data.chunk_index
