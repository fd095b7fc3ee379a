"""What `usage` takes from the ledger: `wrap`'s sessions, and the estimates of hydra's."""

from collections import defaultdict
from collections.abc import Iterator

from hydra_budgeter.core.counting import Reading
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.rows import ALL_BUDGETS, Entry
from hydra_budgeter.core.rules import Rules
from hydra_budgeter.home import Home
from hydra_budgeter.records.meta import Record, record_from
from hydra_budgeter.store import sums
from hydra_budgeter.store.bookkeeper import Bookkeeper


def wrapped_sessions(home: Home) -> Iterator[tuple[Record, list[Entry]]]:
    """Each session in each currency, as hydra would describe it, and its charges in order."""
    by_session: defaultdict[tuple[SessionKey, str], list[Entry]] = defaultdict(list)
    for entry in _entries(home, "source = 'wrap'")[0]:
        if entry.source == "wrap" and entry.session:
            by_session[entry.session_key, entry.currency].append(entry)
    for (session, currency), entries in by_session.items():
        charges = [entry for entry in entries if entry.micro_cents]
        if not charges:
            continue
        last = charges[-1]
        record = record_from(None, session.id)._replace(
            agent=last.agent,
            model=last.model,
            cwd=last.folder,
            lifetime=Reading(sum(entry.micro_cents for entry in charges), currency),
            context_tokens=last.context_tokens,
            is_interactive=True,
            created_ms=charges[0].at_ms,
            updated_ms=max(entry.at_ms for entry in charges),
            estimated_micro_cents=max(0, sum(entry.estimated_micro_cents for entry in entries)),
        )
        yield record, charges


def estimates_since_reset(home: Home) -> list[Entry]:
    """Also the calls from agents' logs, which hydra's records lack just the same."""
    condition = "source = 'hydra' AND (estimated_micro_cents != 0 OR basis = 'call')"
    entries, era = _entries(home, condition)
    return [entry for entry in entries if entry.era >= era and entry.source == "hydra"]


def _entries(home: Home, condition: str) -> tuple[list[Entry], int]:
    """Those that meet a condition or are not written yet, and the era of the last full reset."""
    condition += " AND (micro_cents != 0 OR estimated_micro_cents != 0)"
    with Bookkeeper(home, Rules(budgets=()), may_write=False) as bookkeeper:
        stored = bookkeeper.look_up(lambda database: list(sums.entries(database, condition)))
    unwritten = [row for row in bookkeeper.ledger.unwritten.values() if isinstance(row, Entry)]
    return stored[::-1] + unwritten, bookkeeper.ledger.facts.last_reset(ALL_BUDGETS).era
