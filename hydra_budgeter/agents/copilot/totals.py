"""Finds the calls of a Copilot that writes no receipts, as versions up to 1.0.92 don't.

Such a version logs each answer without its tokens, and each model's total when it exits. That
total is shared out evenly among the answers, so that each call has its own time, and is priced
as a call of an ordinary size.
"""

from collections.abc import Iterator, Mapping
from itertools import chain, repeat, takewhile
from typing import NamedTuple

from hydra_budgeter.agents.common.jsonl import every_row
from hydra_budgeter.agents.copilot.rows import RECEIPT, Event
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.periods import from_iso
from hydra_budgeter.core.prices import CallUsage, Tokens

_MAX_CALLS = 100_000


class Total(NamedTuple):
    """What has been used of one model."""

    calls: int = 0
    tokens: Tokens = Tokens()


def calls_by_exit(path: str) -> dict[str | None, list[Call]]:
    """The calls of each run before the first receipt, by the id of the event that ends the run."""
    found: dict[str | None, list[Call]] = {}
    earlier: dict[str, Total] = {}
    # The answers since the last total. Those from before the present run are a fork's copies, or
    # are of a run that was killed, and the next total may or may not include them.
    answers: list[Event] = []
    answers_in_run = 0
    for event in takewhile(lambda event: event.type != RECEIPT, every_row(path, Event)):
        if event.is_answer:
            answers.append(event)
            answers_in_run += 1
        elif event.type == "session.resume":
            answers_in_run = 0
        elif event.type == "session.shutdown" and not event.agent_id:
            totals = {
                model: Total(total.requests.count or 0, total.usage.tokens)
                for model, total in (event.data.model_metrics or {}).items()
            }
            if answers:
                new = _of_last_run(totals, earlier, answers_in_run)
                calls = sum(total.calls for total in new.values())
                found[event.id] = list(_shared_out(new, answers[-calls:], event))
            earlier, answers, answers_in_run = totals, [], 0
    return found


def _of_last_run(
    totals: Mapping[str, Total], earlier: Mapping[str, Total], answers: int
) -> Mapping[str, Total]:
    """Some versions start their totals again when a session is resumed, and others go on.

    The number of answers in the run shows which of the two this one has done.
    """
    calls = sum(total.calls for total in totals.values())
    new_calls = calls - sum(total.calls for total in earlier.values())
    has_fallen = any(
        any(total.tokens.beyond(totals.get(model, Total()).tokens))
        for model, total in earlier.items()
    )
    if has_fallen or abs(calls - answers) < abs(new_calls - answers):
        return totals
    return {
        model: Total(total.calls - before.calls, total.tokens.beyond(before.tokens))
        for model, total in totals.items()
        for before in [earlier.get(model, Total())]
    }


def _shared_out(totals: Mapping[str, Total], answers: list[Event], end: Event) -> Iterator[Call]:
    """Answers that name no model go to any. A call without an answer is dated at the run's end."""
    unnamed = (answer for answer in answers if answer.data.model not in totals)
    for model, total in totals.items():
        if not any(total.tokens):
            continue
        named = (answer for answer in answers if answer.data.model == model)
        count = min(max(1, total.calls), _MAX_CALLS)
        for number, answer in zip(range(count), chain(named, unnamed, repeat(end)), strict=False):
            tokens = Tokens(*((each + number) // count for each in total.tokens))
            # An answer keeps its id in a fork, whose total may include its parent's calls.
            name = f"{end.id}:{model}:{number}" if answer is end else answer.id or answer.timestamp
            call_id, at_ms = f"copilot:{name}", from_iso(answer.timestamp)
            yield Call(call_id, at_ms, model, CallUsage(tokens), answer.agent_id or "")
