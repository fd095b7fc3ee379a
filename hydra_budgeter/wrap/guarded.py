"""`budgeter wrap`: the budgets, in front of one agent."""

import logging
import os
from collections import deque
from contextlib import suppress

from hydra_budgeter.core import wording
from hydra_budgeter.core.counting import Tally, reading_in
from hydra_budgeter.core.decisions import CutOff, Effect, Notice, Refuse
from hydra_budgeter.core.dialects import Result, result_from, update_from
from hydra_budgeter.core.facts import RowKey, Sums
from hydra_budgeter.core.money import spell, spell_limit
from hydra_budgeter.core.rules import Who
from hydra_budgeter.guard import alerts
from hydra_budgeter.guard.acp import Json, chunk, refusal_result
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.events import Event
from hydra_budgeter.store.state import locked
from hydra_budgeter.store.wrap_records import Spent, record_spend
from hydra_budgeter.wrap.conversation import Conversation
from hydra_budgeter.wrap.proxy import GRACE_SECONDS, Proxy, encoded

log = logging.getLogger(__name__)

OVER_MAX_COST = 77
"""The exit code when --max-cost has ended the run."""
SAVE_SECONDS = 10.0

_FIRST_READING = (
    "This session was loaded with earlier spend that the budgeter never saw, so its first turn "
    "is charged only as far as token counts show its cost."
)


class Guarded(Conversation):
    def __init__(self, proxy: Proxy, home: Home, max_micro_cents: int | None) -> None:
        super().__init__(proxy)
        self._guard = Guard(home, f"wrap-{os.getpid()}", estimates_by_default=True)
        self._ledger = self._guard.ledger
        self._guard.show, self._guard.also_save = self._show, self._save_records
        self._guard.cancel = self._cancel
        self._ledger.on_charge = self._charged
        self._max_micro_cents, self._run_micro_cents = max_micro_cents, 0
        self._unrecorded: deque[Spent] = deque()
        self._unsaved: dict[RowKey, Spent] = {}
        self._loaded: set[str] = set()
        """Loaded, and not yet prompted: what they report is earlier spend."""
        self._baseless: dict[str, int | None] = {}
        """Loaded with a total that nobody knows, and then that first reading."""
        self._is_at_ceiling = False

    async def start(self) -> None:
        self._guard.run_file.claim()
        await self._guard.start()
        self._guard.save_soon()

    async def stop(self) -> None:
        if self.proxy.exit_code == OVER_MAX_COST:
            for request_id in self.open_prompts():
                result = {"stopReason": "cancelled"}
                self.proxy.to_client.insert(encoded({"id": request_id, "result": result}))
        for session in list(self._ledger.sessions.values()):
            self._guard.close(session)
        if self._max_micro_cents is not None and self._run_micro_cents > self._max_micro_cents:
            self.proxy.exit_code = OVER_MAX_COST
        await self._guard.stop(SAVE_SECONDS, alerts.LIMIT_SECONDS + 1)

    async def opened(self, session: str, who: Who, is_new: bool) -> None:
        await self._guard.fresh()
        if (live := self._ledger.sessions.get(session)) is None:
            live = self._ledger.open(session, who._replace(model=""))
            if is_new:  # also where another agent has used the same id
                self._ledger.set_tally(session, Tally(at_ms=now_ms()))
            elif session not in self._ledger.facts.tallies:
                self._baseless[session] = None
        if not is_new and live.turn is None:
            self._loaded.add(session)
        self._guard.metering.describe(live, who)
        self._guard.metering.prices.start_loading()

    def greeting(self, session: str) -> Json | None:
        live = self._ledger.sessions[session]
        account = self._ledger.exhausted(live, now_ms())
        return chunk(wording.hard_warning(account, self._ledger.rules, live)) if account else None

    def model_chosen(self, session: str, model: str) -> None:
        self._guard.metering.describe(self._ledger.sessions[session], Who(model=model))

    async def prompted(self, session: str, is_steering: bool) -> Json | None:
        live = self._ledger.sessions[session]
        self._loaded.discard(session)
        if self._has_reached_ceiling():
            text = f"{self._ceiling_text()} This run is over."
            self._guard.note(Event(now_ms(), "refusal", text, session))
            self.proxy.loop.call_soon(self._end_run)
            return self._refuse(session, Refuse(text, text), is_steering)
        # A prompt that the agent queues behind a running one joins that turn.
        verdict = await self._guard.admit(live, joins_turn=bool(self.open_prompts(session)))
        for text in self._guard.take_news():
            self.send_update(session, chunk(text))
        return self._refuse(session, verdict, is_steering) if isinstance(verdict, Refuse) else None

    async def used(self, session: str, update: Json) -> None:
        live, gauge = self._ledger.sessions[session], self._guard.metering.gauge
        seen, reading = update_from(update), reading_in(update)
        is_own_turn = not self.open_prompts(session) and session not in self._loaded
        if is_own_turn and not live.turn and not seen.has_cost and gauge(live).dialect.is_paired:
            await self._guard.admit_started(live)  # as Claude does when a background task ends
        if reading and (session in self._loaded or self._baseless.get(session, 0) is None):
            self._ledger.set_tally(
                session, Tally(reading.total_micro_cents, reading.currency, now_ms())
            )
            self._baseless.pop(session, None)
            if session not in self._loaded:
                self._baseless[session] = reading.total_micro_cents
                self._guard.carry([Notice(session, _FIRST_READING)])
            self._guard.save_soon()
        else:
            await self._guard.metering.see(live, seen)
            if reading:
                await self._guard.observe(live, reading)
        self._check_ceiling()
        if is_own_turn and seen.has_cost:
            await self.turn_ended(session, None)

    async def turn_ended(self, session: str, result: object) -> None:
        live, guard = self._ledger.sessions[session], self._guard
        ending = result_from(result, guard.metering.gauge(live).dialect)
        await guard.metering.prepare(live, ending)
        await guard.fresh()
        has_next = bool(self.open_prompts(session))
        if live.turn and not has_next:
            live.turn.is_cut_off = True  # it is over: nothing is left to cancel
        guard.metering.finish(live, ending, at_most=self._baseless.get(session))
        if self._baseless.get(session):
            del self._baseless[
                session
            ]  # that charge is inside the base, so no later reading repeats it
            self._ledger.set_tally(
                session, self._ledger.tally(session)._replace(prepaid_micro_cents=0)
            )
        if not has_next:
            guard.end_turn(live, ending.is_cancelled)
        self._check_ceiling(ending)

    def closed(self, session: str) -> None:
        self._guard.close(self._ledger.sessions[session])
        self._loaded.discard(session)
        self._baseless.pop(session, None)

    def _refuse(self, session: str, refusal: Refuse, is_steering: bool) -> Json:
        self.send_update(session, chunk(refusal.shown))
        return refusal_result(refusal, self._guard.settings.stop_reason, is_steering)

    def _show(self, effect: Effect) -> None:
        self.send_update(effect.session, chunk(effect.text))

    def _cancel(self, session: str) -> None:
        if self.proxy.to_agent.is_open:
            cancel: Json = {"method": "session/cancel", "params": {"sessionId": session}}
            self.proxy.to_agent.insert(encoded(cancel))
        else:  # the client has closed the agent's input
            self.proxy.end_agent()

    # --max-cost

    def _estimates(self) -> int:
        return sum(session.estimate_micro_cents for session in self._ledger.sessions.values())

    def _has_reached_ceiling(self) -> bool:
        limit = self._max_micro_cents
        return limit is not None and (
            self._is_at_ceiling or self._run_micro_cents + self._estimates() >= limit
        )

    def _ceiling_text(self) -> str:
        limit, currency = self._max_micro_cents or 0, self._ledger.rules.currency
        estimated = self._estimates() or any(
            self._ledger.tally(session).prepaid_micro_cents for session in self.sessions
        )
        spent = spell(self._run_micro_cents + self._estimates(), currency, beside=limit)
        return f"Spent {'~' * bool(estimated)}{spent} ≥ {spell_limit(limit, currency)} --max-cost."

    def _check_ceiling(self, ending: Result | None = None) -> None:
        """A turn that ends by itself exactly at the ceiling hasn't passed it."""
        spent = self._run_micro_cents + self._estimates()
        if not spent or not self._has_reached_ceiling():
            return
        running = [each for each in self._ledger.sessions.values() if each.turn]
        if not self._is_at_ceiling:
            self._is_at_ceiling = True
            log.info("%s", text := self._ceiling_text())
            for session in running:
                assert session.turn
                session.turn.is_cut_off = True
                self._guard.carry([CutOff(session.id, f"Turn cut off. {text}", None)])
            if running:
                self.proxy.loop.call_later(GRACE_SECONDS, self._end_run_if_running)
        is_past = spent > (self._max_micro_cents or 0) or bool(ending and ending.is_cancelled)
        if is_past and not running:
            self._end_run()
        self._is_at_ceiling = is_past or bool(running)

    def _end_run_if_running(self) -> None:
        if any(session.turn for session in self._ledger.sessions.values()):
            self._end_run()

    def _end_run(self) -> None:
        if self.proxy.exit_code is None:
            self.proxy.exit_code = OVER_MAX_COST
            self.proxy.end_agent()

    # Records for `usage`

    def _charged(self, key: RowKey, sums: Sums, at_ms: int) -> None:
        if key.currency == self._ledger.rules.currency:
            self._run_micro_cents += sums.spent_micro_cents
        context_tokens = self._guard.metering.gauge(
            self._ledger.sessions[key.session]
        ).context_tokens
        self._unrecorded.append(Spent(key, sums, at_ms, context_tokens))

    def _save_records(self) -> None:
        """In the store's thread. What can't be written waits for the next time."""
        batch = [self._unrecorded.popleft() for _ in range(len(self._unrecorded))]
        for spent in batch:  # one row for each session and quarter-hour
            if earlier := self._unsaved.pop(spent.key, None):
                spent = spent._replace(sums=earlier.sums.plus(spent.sums))
            self._unsaved[spent.key] = spent
        if self._unsaved:
            with suppress(OSError), locked(self._guard.home):
                for key, spent in list(self._unsaved.items()):
                    record_spend(self._guard.home, spent)
                    del self._unsaved[key]
