"""`budgeter import`: the catch-up for every log from its start, and an account of what it found."""

import asyncio
import sqlite3
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import islice
from typing import TypeVar

from filelock import FileLock

from hydra_budgeter import agents, pricing
from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.catchup.log_catch_up import LogCatchUp, ReadResult
from hydra_budgeter.catchup.reader import Batch, LogReader
from hydra_budgeter.catchup.unimported import size_of
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, Entry
from hydra_budgeter.core.metering.calls import FIRST_PART, Call
from hydra_budgeter.core.prices import Price, Tokens, is_local
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import HOOKS, Context
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import call_details, sums
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.store.opening import cannot_save

T = TypeVar("T")
_LOCK_TRIES = 10
_ROWS_AT_ONCE = 8000
"""One commit has about this many, so that no guard waits long for the ledger's lock."""
_CACHE_BYTES = 24 * 2**20
"""Calls' ids are random, so each lands on another page of their index."""
_IT_GOES_ON = "Then run this again: it goes on where it stopped."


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
    unpriced: Counter[str] = field(default_factory=Counter)
    """For each model without a price, its calls."""
    guessed: set[str] = field(default_factory=set)
    """The models that were priced as the newest of their families."""


class _StrictAccess:
    """An import has nothing else to do, so it blocks, and it ends if it can't save."""

    has_neighbours = False

    def __init__(self, ledger_sync: LedgerSync) -> None:
        self._ledger_sync = ledger_sync

    async def try_to_save(self) -> None:
        for _ in range(_LOCK_TRIES):
            self._ledger_sync.sync()
            if not self._ledger_sync.outcome.is_locked_out:
                break
        if failure := self._ledger_sync.outcome.failure:
            raise UserError(f"{failure.text} {_IT_GOES_ON}")

    fresh = fully_fresh = try_to_save

    async def look_up(self, read: Callable[[Database], T]) -> T:
        return self._ledger_sync.look_up(read)


class Importer(LogCatchUp):
    """Unlike a guard, it leaves out the calls that have no price, and names them."""

    def __init__(self, home: Home, rules: Rules, advance: Callable[[int], None]) -> None:
        """`advance` is told of each number of bytes that it has dealt with."""
        pricing.use(home)
        self._ledger_sync = LedgerSync(home, rules._replace(budgets=()))
        ledger = self._ledger_sync.ledger
        sessions = Sessions(Context(ledger, HOOKS, pricing.find_price, agents.dialect_of))
        super().__init__(home, ledger, sessions, _StrictAccess(self._ledger_sync), self._take)
        self._advance, self._price_of = advance, cache(self._find_price)
        self.results: dict[str, Imported] = {}
        """By the agents' names."""
        self._read_bytes, self._has_unpriced, self._is_covered = 0, False, False
        """These three are about the log that is being read."""

    async def run(self, sources: list[LogSource]) -> dict[str, str]:
        """Gives the files that can't be read, with the reasons.

        Raises UserError. What it has saved by then stays, and the next run goes on from it.
        """
        with self._ledger_sync, ExitStack() as stack:
            await self.access.try_to_save()
            await self.access.look_up(lambda database: database.set_cache_size(_CACHE_BYTES))
            try:
                stack.enter_context(FileLock(self.home.import_lock, timeout=0, mode=0o600))
            except TimeoutError:
                raise UserError("Another import is running.") from None
            if not (outcome := await self.read_all(sources)).is_whole:
                raise UserError(f"Not every log could be read to its end. {_IT_GOES_ON}")
        return outcome.unreadable

    def passes_over(self, source: LogSource) -> bool:
        result = self.results.setdefault(source.agent.name, Imported())
        if not super().passes_over(source):
            return False
        is_metered = self.ledger.rules.is_metered(source.name)
        result.counted_elsewhere += is_metered
        result.unmetered += not is_metered
        self._advance(size_of(source))
        return True

    async def read_one(self, session: SessionKey, source: LogSource, outcome: ReadResult) -> bool:
        result = self.results[source.agent.name]
        calls_before, self._read_bytes = result.calls, 0
        self._has_unpriced = self._is_covered = False
        is_whole = await super().read_one(session, source, outcome)
        if is_whole and self._lacks_details(session, source):
            await self._add_details(session, source)
        result.sessions += result.calls > calls_before
        result.counted_elsewhere += self._is_covered
        self._advance(max(0, size_of(source) - self._read_bytes))
        return is_whole

    async def next_batch(self, reader: LogReader) -> Batch | None:
        """Nothing waits for an import, so it needs no thread. Ctrl-C is heard between batches."""
        await asyncio.sleep(0)
        return reader.read(reader.source.has_past)

    async def charge(self, reader: LogReader, batch: Batch) -> bool:
        result = self.results[reader.source.agent.name]
        logged = reader.event_for(batch, is_missed=True)._replace(is_catch_up=True)
        priced = self._priced(logged.calls, result)
        self._is_covered = reader.has_covered_calls and bool(reader.attribution.covered_until_ms)
        # A total would hold the calls that are left out. A later import has to read them again.
        has_left_out = self._has_unpriced or reader.has_covered_calls
        self._enter(
            logged._replace(calls=priced, totals=() if has_left_out else logged.totals), result
        )
        if not (has_left_out or reader.is_outdated):
            reader.move_cursor(batch)
        if len(self.ledger.unwritten) >= _ROWS_AT_ONCE:
            await self.access.try_to_save()
        if batch.has_more and reader.source.location.files:
            read_bytes = sum(cursor.position for cursor in batch.cursors)
            self._advance(read_bytes - self._read_bytes)
            self._read_bytes = read_bytes
        return not reader.is_outdated

    def _priced(self, calls: Sequence[Call], result: Imported) -> Sequence[Call]:
        """Leaves out the calls that have no price. Those and the guessed ones are noted."""
        prices = (self._price_of(model) for model in {call.model for call in calls})
        if all(price and not price.is_guess for price in prices):
            return calls
        priced = []
        for call in (each for each in calls if any(each.call_usage.tokens) or each.is_search):
            price = self._price_of(call.model)
            is_reported = call.reported_micro_cents and self.ledger.rules.takes_dollars
            if is_reported or price or is_local(call.model):
                priced.append(call)
            else:
                self._has_unpriced = True
                result.unpriced[call.model] += 1
            if price and price.is_guess and not call.reported_micro_cents:
                result.guessed.add(call.model)
        return priced

    def _enter(self, logged: events.CallsLogged, result: Imported) -> None:
        ledger = self.ledger
        if not logged.has_anything_to_store:
            return
        for call_id, tokens in self._tokens_charged(logged).items():
            ledger.calls.learn(call_id, tokens)
        rows_before = len(ledger.unwritten)
        self.sessions.handle(logged, now_ms())
        new_rows = len(ledger.unwritten) - rows_before
        for row in islice(reversed(ledger.unwritten.values()), new_rows):
            if isinstance(row, Entry):
                is_new_call = row.basis == "call" and row.id.endswith(FIRST_PART)
                result.calls += is_new_call and (not row.web_searches or any(row.tokens))
                result.micro_cents += row.micro_cents
                if row.reset_number > BEFORE_ALL_RESETS:
                    result.toward_budgets_micro_cents += row.micro_cents

    def _tokens_charged(self, logged: events.CallsLogged) -> dict[str, Tokens]:
        """A call's own id seldom needs looking up.

        It is used only where the provider's id is shared, or the ledger has or once had that id.
        """

        def among(ids: set[str]) -> dict[str, Tokens]:
            return self._ledger_sync.look_up(partial(sums.tokens_charged, call_ids=ids))

        charged = among({call.id for call in logged.calls} | {each.id for each in logged.totals})
        may_be_folded = self.ledger.facts.folded.until_ms > 0
        is_shared = any(call.own_id and call.own_id.is_shared for call in logged.calls)
        if charged or may_be_folded or is_shared:
            charged |= among({call.own_id.id for call in logged.calls if call.own_id})
        return charged

    def _lacks_details(self, session: SessionKey, source: LogSource) -> bool:
        """Whether its calls may have been entered without their turns and branches."""
        progress = self.ledger.facts.log_progress.get(session, {}).get(source.location.id)
        return not progress.is_imported if progress else bool(source.evidence.counted)

    async def _add_details(self, session: SessionKey, source: LogSource) -> None:
        """Reads a log again for its turns, its branches and its title. This charges nothing."""
        await self.access.try_to_save()
        reader, has_more = LogReader(self.ledger, session, source, is_from_start=True), True
        while has_more:
            if (batch := await self.next_batch(reader)) is None:
                return
            found = batch.calls, batch.totals, batch.prompts_ms
            try:
                self._ledger_sync.look_up(partial(call_details.fill_in, session, *found))
            except sqlite3.OperationalError as error:
                failure = cannot_save(self.home.ledger, error)
                raise UserError(f"{failure.text} {_IT_GOES_ON}") from None
            if batch.title:
                titled = events.CallsLogged(session, source.labels, title=batch.title)
                await self._take(titled._replace(is_catch_up=True))
            has_more, last_prompt_ms = batch.has_more, batch.prompts_ms[-1]
        if progress := self.ledger.facts.log_progress.get(session, {}).get(source.location.id):
            self.ledger.post(progress._replace(prompt_ms=last_prompt_ms, is_imported=True))

    async def _take(self, event: events.Event) -> bool:
        self.sessions.handle(event, now_ms())
        return True

    def _find_price(self, model: str) -> Price | None:
        return pricing.find_price([model], self.ledger.rules, now_ms())
