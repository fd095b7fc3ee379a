"""Tells calls apart that a relay has given the same id.

A call is charged under its provider's id, by which any copy of it is known. Some relays give one id
to every answer. The first such call keeps that id. A later one has other counts than the ledger
has under it, and so is charged under an id of its own, which its adapter has made from its row.

With 10,000 tokens of input stored under `msg_7`, another `msg_7` of 10,000 is a copy and adds
nothing, and one of 20,000 is charged in full as `msg_7/12:01:00`.
"""

import re
from collections.abc import Sequence

from hydra_budgeter.core.metering.calls import Call, ChargedCalls, largest
from hydra_budgeter.core.prices import Tokens

_DIGIT = re.compile("[1-9]")


def cannot_be_unique(providers_id: str) -> bool:
    """A serial number and a random id both have a digit other than zero."""
    return not _DIGIT.search(providers_id)


def told_apart(calls: Sequence[Call], charged: ChargedCalls) -> list[Call]:
    """Each call once, under the id that it is charged by. `charged` must know both of its ids."""
    if _are_plainly_new(calls, charged):
        return list(calls)
    taken: dict[str, Tokens] = {}
    named = []
    for call in calls:
        if (own := call.own_id) is None:
            named.append(call)
            continue
        stored = charged.so_far(call.id).tokens if call.id in charged else taken.get(call.id)
        is_first = stored is None and (own.is_copy or not own.is_shared)
        is_stored = stored is not None and _has_input_of(stored, own.counts)
        # An early row may yet turn out to be of the stored call, so it waits for its last one.
        is_another = (own.is_shared or own.is_final) and not own.is_copy
        if own.id not in charged and (is_first or is_stored):
            taken.setdefault(call.id, call.call_usage.tokens)
            named.append(call._replace(own_id=None))
        elif own.id in charged or is_another:
            named.append(call._replace(id=own.id, own_id=None))
    return largest(named)


def _are_plainly_new(calls: Sequence[Call], charged: ChargedCalls) -> bool:
    """Whether each has an id that no other call has had, as is usual."""
    ids, own_ids = {call.id for call in calls}, [call.own_id for call in calls if call.own_id]
    if len(ids) < len(calls) or any(own.is_shared for own in own_ids):
        return False
    return not (charged.has_any(ids) or charged.has_any([own.id for own in own_ids]))


def _has_input_of(stored: Tokens, rows: Sequence[Tokens]) -> bool:
    """The ledger has the highest count of each kind, and those may be from different rows."""
    return (
        stored.input in (row.input for row in rows)
        and stored.cache_creation in (row.cache_creation for row in rows)
        and stored.cache_read in (row.cache_read for row in rows)
    )
