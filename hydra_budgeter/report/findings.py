"""What would have cost less, worked out from a report's own calls.

savings.py says what each call adds to a finding. This file adds those up, and words them.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from hydra_budgeter.core.money import spell
from hydra_budgeter.core.wording.text import clipped, counted
from hydra_budgeter.report.pieces import Piece, Saving, Spending
from hydra_budgeter.report.query import Query

PAUSES, MODEL_CHANGES, LONG_CONTEXTS = "pauses", "model changes", "long contexts"
LOST_CACHES, SUBAGENTS, FAST_TIER = "lost caches", "subagents", "fast tier"
LONG_CONTEXT_TOKENS = 150_000
SHORT_CONTEXT_TOKENS = 50_000
"""The earlier context that a call is assumed to have after its session has been compacted."""
MOST_FINDINGS = MOST_CULPRITS = 3

_ADVICE = {
    PAUSES: "Compact before a break, or start a new session after it.",
    MODEL_CHANGES: "Compact before you change the model, or change it in a new session.",
    LOST_CACHES: "Keep a session's model, speed, tools and instructions the same while it runs.",
    LONG_CONTEXTS: "Compact sooner, or start a new session for each task.",
    SUBAGENTS: "Choose the cheaper model for subagents that only search or read.",
    FAST_TIER: "Turn fast mode off when you are not waiting for the answer.",
}
_UPPER_BOUNDS = {LONG_CONTEXTS, SUBAGENTS}
"""These assume that the work would have been done as well, and with no more tokens."""


class Culprit(NamedTuple):
    """A session behind a finding. `spending` has no pieces but its last."""

    spending: Spending
    micro_cents: int


class Finding(NamedTuple):
    """One way to spend less."""

    kind: str
    micro_cents: int
    is_upper_bound: bool
    fact: str
    """A whole sentence, with the amount."""
    advice: str
    culprits: list[Culprit]
    """The few sessions with the largest parts, the largest first."""
    sessions: int
    """How many sessions have a part."""


@dataclass
class _Sum:
    """All that has been found of one kind."""

    micro_cents: int = 0
    one_dollar_micro_cents: int = 0
    calls: int = 0
    tokens: int = 0
    by_models: Counter[tuple[str, ...]] = field(default_factory=Counter)
    sessions: int = 0
    culprits: list[Culprit] = field(default_factory=list)

    def add(self, culprit: Culprit, savings: list[Saving]) -> None:
        self.micro_cents += culprit.micro_cents
        self.sessions += 1
        ranked = sorted([*self.culprits, culprit], key=lambda each: -each.micro_cents)
        self.culprits = ranked[:MOST_CULPRITS]
        for saving in savings:
            self.one_dollar_micro_cents = saving.one_dollar_micro_cents
            self.calls += bool(saving.tokens)
            self.tokens += saving.tokens
            self.by_models[saving.models] += saving.micro_cents


class Findings:
    """Gathers the findings of one report, in memory that doesn't grow with it."""

    def __init__(self, query: Query) -> None:
        self._query = query
        self._sums = defaultdict[str, _Sum](_Sum)

    def add(self, spending: Spending, pieces: list[Piece]) -> None:
        """Takes those of a session's pieces that are in the report's total."""
        by_kind = defaultdict[str, list[Saving]](list)
        for piece in pieces:
            for saving in piece.savings:
                if saving.micro_cents > 0:
                    by_kind[saving.kind].append(saving)
        for kind, savings in by_kind.items():
            # An edit of the state file may have lowered the session's cost below its calls'.
            spent = sum(piece.amounts.micro_cents for piece in pieces)
            if (part := min(spent, sum(each.micro_cents for each in savings))) > 0:
                self._sums[kind].add(Culprit(spending._replace(pieces=pieces[-1:]), part), savings)

    def largest(self) -> list[Finding]:
        """At most three, each worth a dollar."""
        findings = [
            Finding(
                kind,
                found.micro_cents,
                kind in _UPPER_BOUNDS,
                _fact(kind, found, spell(found.micro_cents, self._query.currency)),
                _ADVICE[kind],
                found.culprits,
                found.sessions,
            )
            for kind, found in self._sums.items()
            if found.micro_cents >= found.one_dollar_micro_cents
        ]
        return sorted(findings, key=lambda each: (-each.micro_cents, each.kind))[:MOST_FINDINGS]


def may_overlap(findings: list[Finding]) -> bool:
    """Whether two of them can count the same money. All other kinds divide it between them."""
    return len(findings) > 1 and any(each.kind in (SUBAGENTS, FAST_TIER) for each in findings)


def _fact(kind: str, found: _Sum, amount: str) -> str:
    # A window may hold only the later parts of a call, which are not counted as calls.
    count = max(1, found.calls)
    calls, times = counted(count, "call"), "once" if count == 1 else counted(count, "time")
    size = f"{_thousands(found.tokens // count)} tokens{'' if count == 1 else ' on average'}"
    sent_again = f"Sending the context again ({size}) cost {amount} extra."
    if kind == PAUSES:
        return f"The cache expired during a pause {times}. {sent_again}"
    if kind == MODEL_CHANGES:
        return f"A change of model lost the cache {times}. {sent_again}"
    if kind == LOST_CACHES:
        return f"The cache was lost {times} before it was due to expire. {sent_again}"
    if kind == LONG_CONTEXTS:
        return (
            f"{calls} had a context of over {_thousands(LONG_CONTEXT_TOKENS)} tokens. "
            f"Compacting it to {_thousands(SHORT_CONTEXT_TOKENS)} would have saved up to {amount}."
        )
    if kind == FAST_TIER:
        return f"{calls} ran in fast mode, which cost {amount} more than the standard speed."
    used, cheaper = map(clipped, found.by_models.most_common(1)[0][0])
    if len({models[0] for models in found.by_models}) > 1:
        used = f"expensive models, mostly {used}"
    if len({models[1] for models in found.by_models}) > 1:
        cheaper = f"cheaper ones, such as {cheaper},"
    return f"Subagents ran on {used}. Using {cheaper} would have saved up to {amount}."


def _thousands(tokens: int) -> str:
    return f"{round(tokens / 1000):,}k"
