"""Reads the agents' existing logs into the ledger, but for what it or hydra's records hold."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

from filelock import FileLock

from hydra_budgeter import agents, pricing
from hydra_budgeter.agents.common.agent import Agent, Log, LogLocation
from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.commands.overlaps import Overlaps, Owner
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, Entry, LogProgress
from hydra_budgeter.core.metering.calls import Call, largest
from hydra_budgeter.core.prices import Price, is_local
from hydra_budgeter.core.session.context import HOOKS, Context
from hydra_budgeter.core.session.events import CallsLogged
from hydra_budgeter.core.session.session import Session
from hydra_budgeter.core.session.sessions import NOTHING_TO_ADD
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import claims, sums
from hydra_budgeter.store.ledger_sync import LedgerSync

_SESSIONS_AT_ONCE = 200
_LOCK_TRIES = 10
_ROWS_AT_ONCE = 2000
"""One commit has about this many, so that no guard waits long for the ledger's lock."""


class Found(NamedTuple):
    """One session's log."""

    agent: Agent
    location: LogLocation
    size_bytes: int
    changed_ns: int


@dataclass
class Imported:
    """What has come of one agent's logs."""

    sessions: int = 0
    calls: int = 0
    micro_cents: int = 0
    toward_budgets_micro_cents: int = 0
    counted_elsewhere: int = 0
    """Sessions whose cost hydra's records or a guard's figures hold."""
    unmetered: int = 0
    unreadable: list[str] = field(default_factory=list)
    unpriced: Counter[str] = field(default_factory=Counter)
    """For each model without a price, its calls."""
    guessed: set[str] = field(default_factory=set)
    """The models that were priced as the newest of their families."""


def find_logs(home: Home) -> list[Found]:
    """Oldest first, so that a call which a fork repeats is its parent's."""
    here = LogLocation("", "", home.environment)
    found = (
        _sized(each, location) for each in agents.every() for location in each.log.find_all(here)
    )
    return sorted(found, key=lambda each: each.changed_ns)


def _sized(agent: Agent, location: LogLocation) -> Found:
    """A session in a database has no size, and counts as one byte."""
    size_bytes, changed_ns = 1, 0
    for path in location.files:
        with suppress(OSError):
            status = os.stat(path)
            size_bytes, changed_ns = size_bytes + status.st_size, changed_ns or status.st_mtime_ns
    return Found(agent, location, size_bytes, changed_ns)


class Importer:
    """Hands each log's calls to a session machine, as a guard does when it catches up."""

    def __init__(self, home: Home, rules: Rules, advance: Callable[[int], None]) -> None:
        """`advance` is told of each number of bytes that it has dealt with."""
        pricing.use(home)
        self._home, self._advance = home, advance
        self._ledger_sync = LedgerSync(home, rules._replace(budgets=()))
        self._ledger = self._ledger_sync.ledger
        self._context = Context(self._ledger, HOOKS, pricing.find_price, agents.dialect_of)
        self._labels_at = cache(labels_at)
        self._price_of = cache(self._find_price)
        self._held_ids: set[int] = set()
        """Hashes of the ids of calls that are left out, which a fork's log may repeat."""
        self.results: dict[str, Imported] = {}
        """By the agents' names."""

    def run(self, logs: list[Found]) -> None:
        """Raises UserError. What it has saved by then stays, and the next run goes on from it."""
        with self._ledger_sync, ExitStack() as stack:
            self._save()
            try:
                stack.enter_context(FileLock(self._home.import_lock, timeout=0, mode=0o600))
            except TimeoutError:
                raise UserError("Another import is running.") from None
            overlaps = self._ledger_sync.look_up(partial(Overlaps, self._home))
            owned = [(each, overlaps.owner_of(each.agent, each.location)) for each in logs]
            # Those that are counted already come first, so that their forks' repeats are known.
            in_order = iter(sorted(owned, key=lambda pair: not pair[1].counted_until_ms))
            while batch := list(islice(in_order, _SESSIONS_AT_ONCE)):
                for _, owner in batch:
                    self._ledger.watch(owner.key)
                self._save()
                for found, owner in batch:
                    self._import(found, owner)
                self._save()
                for _, owner in batch:
                    self._ledger.forget(owner.key)

    def _import(self, found: Found, owner: Owner) -> None:
        agent, location, ledger = found.agent, found.location, self._ledger
        result = self.results.setdefault(agent.name, Imported())
        result.unreadable += [path for path in location.files if not os.access(path, os.R_OK)]
        if not ledger.rules.is_metered(owner.agent):
            result.unmetered += 1
            self._advance(found.size_bytes)
        elif claims.is_claimed(self._home, location.id):
            result.counted_elsewhere += 1
            self._advance(found.size_bytes)
        else:
            self._read(found, owner, result)

    def _read(self, found: Found, owner: Owner, result: Imported) -> None:
        agent, location, ledger = found.agent, found.location, self._ledger
        # Its marks are apart from a guard's, which pass over the calls from before its time.
        name = f"import of {os.path.basename(next(iter(location.files), location.id))}"
        read = ledger.facts.log_progress.get(owner.key, {}).get(name) or LogProgress(
            owner.key, name, 0
        )
        session, labels = (
            Session(self._context, owner.key),
            self._labels_at(location.folder, owner.agent),
        )
        logged = CallsLogged(owner.key, labels, is_missed=True, is_catch_up=True)
        logged = logged._replace(budgets_from_ms=ledger.facts.caught_up.first_start_ms)
        calls_before, has_held, has_unpriced = result.calls, False, False
        log = agent.log(location, read.cursors)
        for calls in self._batches(found, log):
            free = [call for call in calls if not self._is_held(call, owner)]
            priced = [call for call in free if self._is_priced(call)]
            has_held |= len(free) < len(calls)
            if len(priced) < len(free):
                has_unpriced = True
                result.unpriced.update(call.model for call in free if not self._is_priced(call))
            result.guessed.update(call.model for call in priced if self._is_guessed(call))
            # A total would hold the calls that are left out.
            totals = [] if has_held or has_unpriced else log.take_totals()
            totals = [total for total in totals if total.first_call_ms > owner.counted_until_ms]
            self._charge(session, logged._replace(calls=priced, totals=totals), result)
        result.sessions += result.calls > calls_before
        result.counted_elsewhere += has_held and bool(owner.counted_until_ms)
        # A log with calls that were left out is read again, by when they may have a price.
        cursors = tuple(log.cursors.values())
        if cursors != read.cursors and not (has_held or has_unpriced):
            ledger.post(read._replace(read_ms=now_ms(), cursors=cursors))

    def _batches(self, found: Found, log: Log) -> Iterator[list[Call]]:
        shown_bytes, has_more = 0, True
        while has_more:
            calls, has_more = log.read(is_thorough=False), log.has_more
            changed_ms = found.changed_ns // 1_000_000
            yield [
                call if call.at_ms else call._replace(at_ms=changed_ms)
                for call in largest(calls)
                if any(call.call_usage.tokens) or call.is_search
            ]
            read_bytes = sum(cursor.position for cursor in log.cursors.values())
            read_bytes = min(read_bytes, found.size_bytes) if has_more else found.size_bytes
            self._advance(read_bytes - shown_bytes)
            shown_bytes = read_bytes

    def _is_held(self, call: Call, owner: Owner) -> bool:
        if call.is_in_readings and call.at_ms <= owner.counted_until_ms:
            self._held_ids.add(hash(call.id))
        return hash(call.id) in self._held_ids

    def _is_priced(self, call: Call) -> bool:
        is_reported = call.reported_micro_cents and self._ledger.rules.takes_dollars
        return bool(is_reported or self._price_of(call.model)) or is_local(call.model)

    def _is_guessed(self, call: Call) -> bool:
        price = self._price_of(call.model)
        return price is not None and price.is_guess and not call.reported_micro_cents

    def _find_price(self, model: str) -> Price | None:
        return pricing.find_price([model], self._ledger.rules, now_ms())

    def _charge(self, session: Session, logged: CallsLogged, result: Imported) -> None:
        ledger = self._ledger
        if not logged.ids:
            return
        for call_id, tokens in self._ledger_sync.look_up(
            partial(sums.tokens_charged, call_ids=logged.ids)
        ).items():
            ledger.calls.learn(call_id, tokens)
        rows_before = len(ledger.unwritten)
        result.calls += sum(
            not (call.id in ledger.calls or call.is_search) for call in logged.calls
        )
        session.handle(logged, NOTHING_TO_ADD, now_ms())
        for row in islice(ledger.unwritten.values(), rows_before, None):
            if isinstance(row, Entry):
                result.micro_cents += row.micro_cents
                result.toward_budgets_micro_cents += row.micro_cents * (
                    row.reset_number > BEFORE_ALL_RESETS
                )
        if len(ledger.unwritten) >= _ROWS_AT_ONCE:
            self._save()

    def _save(self) -> None:
        for _ in range(_LOCK_TRIES):
            self._ledger_sync.sync()
            if not self._ledger_sync.outcome.is_locked_out:
                break
        if failure := self._ledger_sync.outcome.failure:
            raise UserError(f"{failure.text} Then run this again: it goes on where it stopped.")
