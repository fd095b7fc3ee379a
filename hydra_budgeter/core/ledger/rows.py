"""The rows of the ledger. Their order is their position in it, never their time.

Each reset has a number, one above the last. A row carries the number of the last reset that its
writer knew, so it stands before or after a reset whatever the clock says and however late it is
written.
"""

from collections.abc import Callable
from typing import NamedTuple

from hydra_budgeter.core.budgets.limits import Fired
from hydra_budgeter.core.budgets.quotas import Quota
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.team_rows import TeamFact, TeamMark, TeamTotal
from hydra_budgeter.core.metering.cache_misses import CACHE_MS, Miss
from hydra_budgeter.core.metering.calls import LogCursor
from hydra_budgeter.core.metering.tally import Tally
from hydra_budgeter.core.money import DOLLARS
from hydra_budgeter.core.periods import DAY_MS, MINUTE_MS
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.core.wording.messages import Message

BEFORE_ALL_RESETS = -1
"""The reset number of spend that is on record and counts toward no budget."""
BASELINE_MS = 35 * DAY_MS
"""At the first start, each of hydra's sessions that was used this recently gets a tally."""
_CLOCK_SLIP_MS = 5 * MINUTE_MS
"""A clock that is set back by less than this ends no pause."""
SHOWS_NOTHING, SHOWS_ZERO, OTHER_CURRENCY, GUESSED = "nothing", "zero", "currency", "guessed"

# The origins of entries that no guard saw being spent. See `Entry.origin`.
FOUND = "found"
"""Caught up after the event, or added by an edit. A copy of this home may have charged it too."""
RECOVERED = "recovered"
"""Taken from the state file, in the place of entries that were lost."""
TAKEN_BACK = "taken back"
"""An edit has lowered the local total, which is nothing to a team."""
BEFORE_ORIGINS = ""
"""Written by an earlier release, which gave the team one total for the whole installation."""


class Entry(NamedTuple):
    """Spend, or a count of turns. It is never changed: a correction is one more entry."""

    id: str = ""
    at_ms: int = 0
    reset_number: int = 0
    owner: str = ""
    session: str = ""
    agent: str = ""
    model: str = ""
    folder: str = ""
    project: str = ""
    main_folder: str = ""
    currency: str = ""
    """Empty where none is known, which means the configured one."""
    micro_cents: int = 0
    estimated_micro_cents: int = 0
    """The part of the spend that is estimated. Under zero where a reading confirms an estimate."""
    turns: int = 0
    source: str = ""
    """Where the session ran: `hydra`, `wrap` or `terminal`."""
    basis: str = ""
    """How it is known: `prompt`, `call`, `reading`, `estimate`, `edit`, `migration`, `recovery`.

    A `stand-in` is an estimate for a call that the log lacks, a `total` is a reading from the log,
    and a `correction` prices an earlier entry anew. An entry of `day` is the sum of several that
    were older than KEEP.
    """
    turn: str = ""
    subagent: str = ""
    branch: str = ""
    context_tokens: int = 0
    input_tokens: int = 0
    output_tokens: int = 0
    cache_write_tokens: int = 0
    cache_read_tokens: int = 0
    miss_micro_cents: int = 0
    """What its call would have saved, had the cache still held its context."""
    origin: str = BEFORE_ORIGINS
    """The process that saw it being spent. By this a team counts it once, whatever is copied."""
    tier: str = ""
    hour_write_tokens: int = 0
    web_searches: int = 0
    is_us_only: bool = False
    """With these four and its tokens, it can be priced again."""
    guess_micro_cents: int | None = None
    """Set if its model had no price: the cost that was assumed, which may be zero."""
    covered_micro_cents: int = 0
    """For a correction: the part of it that a reading had charged already."""
    missed_tokens: int = 0
    """The earlier context among its input and its cache writes."""
    expired_micro_cents: int = 0
    """The part of `miss_micro_cents` that followed a pause longer than the cache lasts."""

    @property
    def session_key(self) -> SessionKey:
        return SessionKey(self.owner, self.session)

    @property
    def labels(self) -> SpendLabels:
        return SpendLabels(self.agent, self.model, self.folder, self.project, self.main_folder)

    @property
    def is_from_log(self) -> bool:
        """Whether its id is that of a call or a total in a log, and so the same in any process."""
        _, separator, tokens_before = self.id.rpartition("#")
        return self.basis in ("call", "total") and bool(separator) and tokens_before.isdigit()

    @property
    def whole_turn(self) -> str:
        """A reading that was caught up from hydra's records is a turn by itself."""
        return self.turn or (self.id if self.basis == "reading" else "")

    @property
    def tokens(self) -> Tokens:
        cached = self.cache_write_tokens, self.cache_read_tokens
        return Tokens(self.input_tokens, self.output_tokens, *cached)

    @property
    def call_usage(self) -> CallUsage:
        is_us_only = bool(self.is_us_only)
        return CallUsage(self.tokens, self.hour_write_tokens, self.web_searches, is_us_only)

    def with_tokens(self, tokens: Tokens) -> "Entry":
        return self._replace(
            input_tokens=tokens.input,
            output_tokens=tokens.output,
            cache_write_tokens=tokens.cache_creation,
            cache_read_tokens=tokens.cache_read,
        )

    def call_maker(self) -> "CallMaker":
        """Makes the entries of calls that are otherwise like this one.

        An import makes one for each call. So they are put together in the order of the fields,
        which is quicker than naming each. A new field of `Entry` has to be added here too.
        """
        spender = self[2:11]
        source, basis, subagent, branch = self.source, self.basis, self.subagent, self.branch
        origin, tier = self.origin, self.tier

        def entry_of(
            name: str,
            at_ms: int,
            turn: str,
            cost: int,
            is_guess: bool,
            usage: CallUsage,
            context_tokens: int,
            miss: Miss,
        ) -> Entry:
            tokens, hour_writes, searches, is_us_only = usage
            missed_tokens, miss_cost, expired_cost = miss
            estimated, guess = (cost, cost) if is_guess else (0, None)
            return Entry._make((
                name, at_ms, *spender, cost, estimated, 0, source, basis, turn, subagent, branch,
                context_tokens, *tokens, miss_cost, origin, tier, hour_writes, searches,
                int(is_us_only), guess, 0, missed_tokens, expired_cost,
            ))  # fmt: skip

        return entry_of


CallMaker = Callable[[str, int, str, int, bool, CallUsage, int, Miss], Entry]


class Incident(NamedTuple):
    """A warning, refusal, cut-off, grant, reset or notice, as `log` lists it."""

    id: str
    at_ms: int
    kind: str
    fact: str
    advice: str = ""
    owner: str = ""
    session: str = ""
    budget: str = ""
    member: str = ""
    """Who did it, where it concerns a team."""

    @property
    def signed_fact(self) -> str:
        return f"{self.member}: {self.fact}" if self.member else self.fact

    @property
    def text(self) -> str:
        return Message(self.signed_fact, self.advice).text


ALL_BUDGETS = AccountKey("")


class Reset(NamedTuple):
    """Clears the earlier entries from one account, one budget or all local budgets."""

    id: str
    at_ms: int
    reset_number: int
    account: AccountKey = ALL_BUDGETS
    voids_until_ms: int = 0
    """Set if hydra's records were not caught up first, so that only time can split them."""
    removed_position: int = 0
    """Where the reset is the removal of a state file, the position at which that was written."""
    is_undone: bool = False
    """That very file has come back, so it had only been moved."""

    @property
    def is_full(self) -> bool:
        return self.account == ALL_BUDGETS


class Grant(NamedTuple):
    """Raises a hard limit until a time, or until a reset."""

    id: str
    at_ms: int
    reset_number: int
    account: AccountKey
    micro_cents: int
    until_ms: int | None
    is_revoked: bool = False
    team_ms: int = 0
    """Its time by the team's clock. Zero for one that an earlier release has made."""


class Pause(NamedTuple):
    """Lifts this home's own limits for a while. Spend is counted as ever."""

    id: str
    at_ms: int
    until_ms: int
    is_over: bool = False
    """Set once it has been ended, or seen to run out. A clock set back then revives nothing."""

    def holds_at(self, now_ms: int) -> bool:
        """A pause that was begun under a clock far ahead ends when the clock is put right."""
        return self.at_ms - _CLOCK_SLIP_MS <= now_ms < self.until_ms


class Counted(NamedTuple):
    """How far a session has been counted, and who it was then."""

    session: SessionKey
    labels: SpendLabels
    tally: Tally
    earlier_micro_cents: int | None = None
    """The part of its running total from before it was first counted, which no entry has.

    None where a migration has made the tally, and that is not known.
    """
    context_tokens: int = 0
    """Of its last logged call, which the next may find in the cache."""
    call_costs_micro_cents: tuple[int, ...] = ()
    """Of its last few logged calls."""
    context_used_ms: int = 0
    context_lasts_ms: int = CACHE_MS
    """With `context_tokens`, these two are its `CachedContext`."""
    subagents_contexts: tuple[tuple[str, int, int, int], ...] = ()
    """The names of its latest subagents, each with the fields of its own `CachedContext`."""


class Named(NamedTuple):
    """What reports say of a session, also once hydra has deleted it."""

    session: SessionKey
    title: str = ""
    labels: SpendLabels = SpendLabels()
    is_interactive: bool = False


class LogProgress(NamedTuple):
    """How far an agent's own log of a session has been charged."""

    session: SessionKey
    log: str
    """The agent's id of the session. One of hydra's sessions can have several, in turn."""
    since_ms: int | None
    """Calls from before this are another session's, or were made before any guard looked.

    None while the settings keep the log from being followed, so that no later guard charges that.
    """
    read_ms: int = 0
    cursors: tuple[LogCursor, ...] = ()
    prompt_ms: int = 0
    """The time of the last prompt before the cursors, whose turn may go on after them."""
    is_imported: bool = False
    """An import has given all the calls before the cursors their turns and branches."""


class LastTurn(NamedTuple):
    """A session's running turn, or else its last. With this, any process can add the turn up."""

    session: SessionKey
    id: str
    began_ms: int
    is_over: bool = False

    def is_opened_by(self, entry: Entry) -> bool:
        """Whether this is its prompt's entry. No earlier one counts, whatever the clock said."""
        return (entry.basis, entry.turn, entry.at_ms) == ("prompt", self.id, self.began_ms)

    def includes(self, entry: Entry) -> bool:
        """Another process may have charged one of its calls, without knowing of the turn."""
        may_be_unlabelled = not entry.turn or entry.basis == "call"
        return entry.turn == self.id or (may_be_unlabelled and entry.at_ms >= self.began_ms)


class Stop(NamedTuple):
    """A session's last cut-off or refusal."""

    session: SessionKey
    at_ms: int
    latest_ms: int
    """When it was last refused, if that was later."""
    is_cut_off: bool
    reason: str
    account: AccountKey = AccountKey("")
    """The account that was at its limit. It is empty for any other cause, such as holds."""
    is_over: bool = False
    """The session has gone on since."""
    hard_micro_cents: int = 0
    """The account's limit at the time."""


class Warned(NamedTuple):
    """The warnings that an account has had. They lapse with its period, and at a reset."""

    account: AccountKey
    reset_number: int
    opened_ms: int
    """A moment in the window that they are for."""
    fired: Fired
    at_ms: int
    unseen: str = ""
    """The last warning's text, until a person has been shown it."""


class AgentStats(NamedTuple):
    """What an agent has lately done, from which its next turn is foreseen."""

    agent: str
    model: str = ""
    turn_costs_micro_cents: tuple[int, ...] = ()
    counted: str = ""
    """How its last turn was: `calls`, `reported`, `estimated`, `unmetered` or `no`."""
    call_micro_cents: int = 0
    """The mean cost of its last few logged calls."""

    @property
    def ordinary_turn_micro_cents(self) -> int:
        """The middle one of the turns that cost anything, so one runaway turn doesn't set it."""
        costs = sorted(filter(None, self.turn_costs_micro_cents))
        return costs[len(costs) // 2] if costs else 0


class LogFault(NamedTuple):
    """An agent's log has lacked calls that the agent made."""

    agent: str
    at_ms: int = 0
    """When it last happened; zero once the log has had a call again."""
    version: str = ""
    is_found: bool = False


class Unpriced(NamedTuple):
    """Spend that could not be counted, or only at a guessed price."""

    agent: str
    model: str
    """Empty for an agent that shows nothing, or reports no cost while ESTIMATE is off."""
    at_ms: int = 0
    """When it last happened; zero once the model has a price."""
    cause: str = ""
    """`SHOWS_NOTHING`, `SHOWS_ZERO`, `OTHER_CURRENCY` or `GUESSED`.

    Empty where only a price, or ESTIMATE, is lacking.
    """
    currency: str = ""
    """For `OTHER_CURRENCY`, the one that the spend is in."""

    @property
    def lacks_price(self) -> bool:
        return bool(self.model) and self.cause in ("", OTHER_CURRENCY, GUESSED)

    def is_dealt_with(self, rules: Rules) -> bool:
        """Whether the settings have since got what was lacking."""
        if not rules.is_metered(self.agent) or (self.model and rules.own_price(self.model)):
            return True
        if self.cause == OTHER_CURRENCY:
            is_converted = self.currency == DOLLARS and rules.takes_dollars
            return is_converted or self.currency == rules.currency
        return not (self.model or self.cause) and rules.estimate


class CaughtUp(NamedTuple):
    """How far hydra's records have been read."""

    horizon_ms: int
    """A session without a tally is not charged for what it spent before this."""
    reset_number: int = 0
    """The last reset at the time when the records were last read in full."""
    has_baselines: bool = False
    """Whether the sessions that were there before the first start have been given tallies."""
    logs_from_ms: int = 0
    """When agents' logs began to be followed; zero until a guard has followed them."""
    unmetered: tuple[str, ...] = ()
    """UNMETERED, as it has been since then."""
    started_ms: int = 0
    """In a ledger that was rebuilt: the first start of the one that was lost."""

    @property
    def first_start_ms(self) -> int:
        """When this home began to count. The baselines have moved the horizon back from there."""
        return self.started_ms or self.horizon_ms + (BASELINE_MS if self.has_baselines else 0)


class Folded(NamedTuple):
    """Entries up to this time have been replaced by their daily sums."""

    until_ms: int = 0


class Recovered(NamedTuple):
    """The ledger was lost or behind, and got sums from a state file that covered this span of time.

    The calls of that span take the place of those sums, as their logs are read again.
    """

    until_ms: int = 0
    from_ms: int = 0
    reset_number: int = 0
    """The span began with this reset."""

    def holds(self, entry: Entry) -> bool:
        is_found_call = entry.origin == FOUND and entry.is_from_log
        is_in_span = self.from_ms <= entry.at_ms <= self.until_ms
        return is_found_call and is_in_span and entry.reset_number > BEFORE_ALL_RESETS


class Swept(NamedTuple):
    """All the logs in a folder that were last changed before this time have been read."""

    folder: str
    until_ms: int = 0
    unreadable: tuple[tuple[str, str], ...] = ()
    """The paths that could not be read, each with the reason. Every sweep tries them again."""


Fact = (
    Reset
    | Grant
    | Pause
    | Counted
    | Named
    | LogProgress
    | LastTurn
    | Stop
    | Warned
    | AgentStats
    | LogFault
    | Unpriced
    | Quota
    | CaughtUp
    | Folded
    | Recovered
    | Swept
    | TeamMark
    | TeamTotal
    | TeamFact
)
Row = Entry | Incident | Fact
READING_PROGRESS = (LogProgress, Swept)
"""These rows vouch for the entries before them, and so are true of one database only."""

_KEY_LENGTHS = {LogProgress: 2, Unpriced: 2, Quota: 2, TeamMark: 2, TeamTotal: 2}
_KEY_LENGTHS |= {CaughtUp: 0, Folded: 0, Recovered: 0}


def key_of(row: Row) -> tuple[object, ...]:
    """A row's kind and its first fields. A fact replaces an earlier one that has the same key."""
    return type(row), *row[: _KEY_LENGTHS.get(type(row), 1)]


def session_of(fact: Fact) -> SessionKey | None:
    """Set for a fact that is needed only while its session is open, and is loaded only then."""
    if isinstance(fact, (Counted, Named, LogProgress, LastTurn, Stop)):
        return fact.session
    if isinstance(fact, Warned) and not fact.unseen:
        return fact.account.session
    return None


class QueuePosition(NamedTuple):
    """A waiting prompt's position in the queue that all the guards of a home share."""

    number: int
    ticket: str
    """Names the prompt, and orders two that took the same number in different processes."""
    since_ms: int
    until_ms: int
    """When it stops waiting for room, or for a person's answer."""
    accounts: tuple[AccountKey, ...] = ()
    """Those that lack room for it, or that an earlier prompt waits for."""
    reason: str = ""
    """Empty while it only lets an earlier prompt go first."""

    def is_before(self, other: "QueuePosition") -> bool:
        return (self.number, self.ticket) < (other.number, other.ticket)


class Running(NamedTuple):
    """What a live session has that is no entry yet. It ends with the process that has it."""

    session: SessionKey
    labels: SpendLabels
    estimate_micro_cents: int = 0
    turn: str = ""
    """Empty between turns, when only an estimate still waits for its reading."""
    turn_micro_cents: int = 0
    """What the turn has cost so far, with its part of the estimate."""
    reserve_micro_cents: int | None = 0
    """What the turn sets aside. None is a tenth of each budget's limit."""
    began_ms: int = 0
    branch: str = ""
    waiting: tuple[QueuePosition, ...] = ()
