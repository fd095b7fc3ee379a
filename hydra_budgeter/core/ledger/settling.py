"""What is left of a call's entry, once the store has seen what other processes have written.

Any number of processes may read the same log, and a call's row can grow between their reads. So a
reader only proposes an entry. The store settles it inside its transaction, with these functions.
"""

from collections.abc import Sequence

from hydra_budgeter.core.identity import NO_SESSION, TERMINAL
from hydra_budgeter.core.ledger.rows import Entry
from hydra_budgeter.core.prices import Tokens


def call_id_of(entry: Entry) -> str:
    """A call's entry has the call's id, a `#`, and the number of its tokens in earlier entries."""
    return entry.id.rpartition("#")[0]


def beyond_stored(proposed: Entry, stored: Sequence[Entry]) -> Entry | None:
    """The part of a proposed entry that the stored entries of its call lack, if there is one.

    One reader has stored $1.00 for a call's first row. Another has seen the whole call at once,
    and proposes $3.00. That is entered as $2.00.
    """
    start, stored_tokens = _tokens_before(proposed), sum(sum(each.tokens) for each in stored)
    if stored and start + sum(proposed.tokens) <= stored_tokens:
        return None
    rest = proposed._replace(id=f"{call_id_of(proposed)}#{stored_tokens}")
    repeated = [each for each in stored if _tokens_before(each) >= start]
    for each in repeated:
        rest = _less(rest, each)
    # A stored entry may also reach into the proposed one. Only a call's output grows, so the
    # tokens that they share cost as much as the others.
    shared = stored_tokens - start - sum(sum(each.tokens) for each in repeated)
    if shared > 0:
        cost = rest.micro_cents * shared // sum(rest.tokens)
        part = Entry(micro_cents=cost, guess_micro_cents=cost)
        rest = _less(rest, part.with_tokens(Tokens(output=shared)))
    return rest


def take_from_recovered(calls: Sequence[Entry], recovered: Sequence[Entry]) -> list[Entry]:
    """Negative entries that take these calls out of the sums that a recovery has entered.

    A state file showed $5 for a session, and its log has calls of $3 and $1. The calls are entered
    on their own days, and $1 of the sum remains, as spend that no log shows.
    """
    remaining = [each for each in recovered if each.micro_cents > 0]
    before = list(remaining)
    for call in calls:
        owed, estimated = call.micro_cents, max(0, call.estimated_micro_cents)
        for index in _likely_to_hold(call, remaining):
            if not owed:
                break
            part = min(owed, remaining[index].micro_cents)
            remaining[index] = _without(remaining[index], part, estimated)
            owed, estimated = owed - part, max(0, estimated - part)
    return [
        after._replace(
            micro_cents=after.micro_cents - whole.micro_cents,
            estimated_micro_cents=after.estimated_micro_cents - whole.estimated_micro_cents,
        )
        for whole, after in zip(before, remaining, strict=True)
        if after != whole
    ]


def _likely_to_hold(call: Entry, sums: Sequence[Entry]) -> list[int]:
    """The indexes of the sums that can have this call in them, the likeliest first.

    Those are its own session's, then the nameless sum of the sessions that the file didn't list.
    Last comes any other, as the call may have been charged to a fork or a parent of its session.
    """
    ranks = {}
    for index, each in enumerate(sums):
        is_own, is_nameless = each.session == call.session, each.session_key == NO_SESSION
        is_hosted = each.source != TERMINAL
        if each.micro_cents and each.currency in ("", call.currency):
            ranks[index] = (
                not is_own,
                not is_nameless,
                is_hosted,
                each.at_ms < call.at_ms,
                each.at_ms,
            )
    return sorted(ranks, key=ranks.__getitem__)


def _without(recovered: Entry, micro_cents: int, estimated_micro_cents: int) -> Entry:
    left = recovered.micro_cents - micro_cents
    estimated = max(0, recovered.estimated_micro_cents - estimated_micro_cents)
    return recovered._replace(micro_cents=left, estimated_micro_cents=min(left, estimated))


def _tokens_before(entry: Entry) -> int:
    return int(entry.id.rpartition("#")[2])


def _less(entry: Entry, part: Entry) -> Entry:
    micro_cents, guess = max(0, entry.micro_cents - part.micro_cents), entry.guess_micro_cents
    return entry.with_tokens(entry.tokens.beyond(part.tokens))._replace(
        micro_cents=micro_cents,
        estimated_micro_cents=0 if guess is None else micro_cents,
        guess_micro_cents=guess and max(0, guess - (part.guess_micro_cents or 0)),
        hour_write_tokens=max(0, entry.hour_write_tokens - part.hour_write_tokens),
        web_searches=max(0, entry.web_searches - part.web_searches),
        miss_micro_cents=0,
        missed_tokens=0,
        expired_micro_cents=0,
    )
