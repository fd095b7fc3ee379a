"""What agents' own logs show: model calls, and how far each log has been read."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

from hydra_budgeter.core.prices import CallUsage, Tokens

K = TypeVar("K")
V = TypeVar("V")

LOG_LAG_MS = 2000
"""How long after a call its row may still come. The slowest agent takes 1.5 s."""
REMEMBERED_CALLS = 20_000
NO_USAGE = CallUsage(Tokens())
FIRST_PART = "#0"
"""How the id of a call's first entry ends. See `entry_id`."""


class OwnId(NamedTuple):
    """What a call goes by if a relay has given its id to another call too. See shared_ids.py."""

    id: str
    counts: tuple[Tokens, ...]
    """Those of its first and its latest row, by which it is known under the provider's id."""
    is_shared: bool = False
    """Its log shows that the provider's id is not its alone."""
    is_final: bool = True
    """False while a later row may have other counts of its input."""
    is_copy: bool = False
    """Its row says that it is from another session, whose own log has it charged."""


class Call(NamedTuple):
    """One request to a model. A log may show it more than once, and with growing counts."""

    id: str
    """The same in every file that has the call, and unique among all agents."""
    at_ms: int
    """Zero where its row has no time."""
    model: str
    call_usage: CallUsage
    subagent: str = ""
    tier: str = ""
    began_ms: int = 0
    """It began no sooner than this."""
    goes_on: bool | None = None
    """Whether it asked for a tool, so that another call follows. None if its log doesn't say."""
    reported_micro_cents: int | None = None
    """The agent's own figure for it, in US dollars."""
    is_in_readings: bool = True
    """Whether its cost is part of the session's running total, if the session has one."""
    is_partial: bool = False
    """Its row has no count of its output. What it has is charged, but the log lacks the call."""
    outlives_cancel: bool = False
    """Its log shows that its subagent runs in the background, where no cancel reaches it."""
    own_id: OwnId | None = None
    branch: str = ""
    """The git branch that its log names for it."""

    @property
    def is_search(self) -> bool:
        """A web search that the log shows without the tokens of the call that ran it."""
        return self.call_usage.web_searches > 0 and not any(self.call_usage.tokens)

    @property
    def is_fragment(self) -> bool:
        """It is charged, but is too little to stand for a model call that the agent has made."""
        return self.is_partial or (self.call_usage.web_searches > 0 and self.is_search)


class LoggedTotal(NamedTuple):
    """What an agent's log says that one run of a session has cost, in US dollars."""

    id: str
    micro_cents: int
    began_ms: int
    ended_ms: int
    models: tuple[str, ...]
    calls: tuple[Call, ...] = ()
    """All that the log has of that run, whoever has charged them."""

    @property
    def first_call_ms(self) -> int:
        """The time of the run's first call, or its end where no call can be read."""
        return min((call.at_ms for call in self.calls if call.at_ms), default=self.ended_ms)


class LogCursor(NamedTuple):
    """How far one file has been read."""

    name: str
    position: int = 0
    check: int = 0
    """Tells whether what lies before the position is still the same."""
    notes: tuple[str, ...] = ()
    """What earlier rows have said about later ones, such as the model."""


class ChargedCalls:
    """What has been charged of the latest calls. For older ones, the store is asked."""

    def __init__(self) -> None:
        self._usages: dict[str, CallUsage] = {}
        self._by_others: dict[str, bool] = {}

    def __contains__(self, call_id: str) -> bool:
        return call_id in self._usages

    def has_any(self, call_ids: Iterable[str]) -> bool:
        return not self._usages.keys().isdisjoint(call_ids)

    def learn(self, call_id: str, tokens: Tokens) -> None:
        """Take in what the stored entries, perhaps another process's, hold of a call."""
        if call_id not in self._usages:
            remember(self._by_others, call_id, True)
        if call_id not in self._usages or sum(tokens) > sum(self.so_far(call_id).tokens):
            remember(self._usages, call_id, self.so_far(call_id)._replace(tokens=tokens))

    def adopt(self, call: Call) -> bool:
        """True, once, for a call that only another process has charged, and in full."""
        is_whole = not any(call.call_usage.beyond(self.so_far(call.id)).tokens)
        return self._by_others.pop(call.id, False) and is_whole

    def so_far(self, call_id: str) -> CallUsage:
        return self._usages.get(call_id) or NO_USAGE

    def add_new(self, calls: Iterable[Call]) -> None:
        """For calls that have each been charged in full, and for the first time."""
        self._usages.update([(call.id, call.call_usage) for call in calls])
        _drop_oldest(self._usages)

    def add(self, call_id: str, more: CallUsage) -> None:
        if before := self._usages.get(call_id):
            tokens = Tokens(*map(sum, zip(before.tokens, more.tokens, strict=True)))
            more = CallUsage(tokens, web_searches=before.web_searches + more.web_searches)
        remember(self._usages, call_id, more)


def largest(calls: list[Call]) -> list[Call]:
    """Each call once, at its largest counts and the time of its first row."""
    by_id: dict[str, Call] = {}
    for call in calls:
        name = call.own_id.id if call.own_id else call.id
        if (known := by_id.setdefault(name, call)) is call:
            continue
        growth = sum(call.call_usage.tokens) - sum(known.call_usage.tokens)
        if growth > 0 or (growth == 0 and known.own_id and not known.own_id.is_final):
            by_id[name] = call._replace(at_ms=known.at_ms or call.at_ms)
    return list(by_id.values())


def turn_at(at_ms: int, prompts_ms: Sequence[int]) -> str:
    """Names a turn that only a log shows, by the time of its prompt. Empty before the first."""
    earlier = bisect_right(prompts_ms, at_ms)
    prompt_ms = prompts_ms[earlier - 1] if earlier else 0
    return f"@{prompt_ms}" if prompt_ms else ""


def entry_id(call_id: str, so_far: CallUsage) -> str:
    """Any two processes that charge the same part of a call give it the same id."""
    return f"{call_id}#{sum(so_far.tokens)}"


def remember(latest: dict[K, V], key: K, value: V) -> None:
    """Sets a key, and drops the oldest keys once there are twice `REMEMBERED_CALLS`."""
    latest[key] = value
    _drop_oldest(latest)


def _drop_oldest(latest: dict[K, V]) -> None:
    if len(latest) > 2 * REMEMBERED_CALLS:
        for oldest in list(latest)[:REMEMBERED_CALLS]:
            del latest[oldest]
