"""What a ledger asks of its store, and what it gets back."""

from typing import NamedTuple

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import Entry, Fact, Row, Running


class SumsQuery(NamedTuple):
    """Asks for the entries from a time on, added up by reset, currency and these columns."""

    since_ms: int = 0
    columns: tuple[str, ...] = ()
    session: SessionKey | None = None
    step_ms: int = 0
    """If set, each stretch of this length has its own sums, dated as its last entry is."""


Sums = dict[SumsQuery, list[Entry]]


class SyncRequest(NamedTuple):
    """Rows to write, and questions to answer once they are written."""

    rows: list[Row]
    running: list[Running]
    sums: set[SumsQuery]
    sessions: set[SessionKey]
    """The sessions whose own facts are wanted."""
    turns_of: set[SessionKey]
    """The sessions whose last turns are to be added up."""


class SyncResult(NamedTuple):
    """The answer to a request. All of it is read at one position of the ledger."""

    rows: list[Entry | Fact]
    """What other processes have written since the last answer."""
    unwritten: list[Row]
    """What the state file implies, such as a reset, and the store did not write."""
    sums: Sums
    session_facts: list[Fact]
    turn_sums: list[Entry]
    """What each of those turns has cost, as one entry for each currency."""
    running: list[Running]
    """In the other live processes."""
    is_saved: bool
    installation: str = ""
    """Names this ledger, also on a team's server."""
    is_start: bool = False
    """This is a database that the ledger has not read before, and `rows` are all its facts."""
    has_repeats: bool = False
    """The store has settled some entries at other amounts, so the sums in memory are wrong."""
