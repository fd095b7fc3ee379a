"""`budgeter wrap`: the budgets, in front of one agent."""

import asyncio
import logging
import os
from dataclasses import dataclass

from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Session
from hydra_budgeter.core.counting import Reading, Tally, advance, reading_in
from hydra_budgeter.core.decisions import Effect, Notice, Refuse
from hydra_budgeter.core.dialects import Update, result_from, update_from
from hydra_budgeter.core.facts import RowKey, Sums
from hydra_budgeter.core.rules import Who
from hydra_budgeter.guard import alerts
from hydra_budgeter.guard.acp import Json, chunk, refusal_result
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.events import Event
from hydra_budgeter.store.state import StateFile
from hydra_budgeter.store.wrap_records import Spent
from hydra_budgeter.wrap.ceiling import Ceiling
from hydra_budgeter.wrap.conversation import Conversation, Opening
from hydra_budgeter.wrap.proxy import Proxy, encoded
from hydra_budgeter.wrap.spend_log import SpendLog

log = logging.getLogger(__name__)

OVER_MAX_COST = 77
"""The exit code when --max-cost has ended the run."""
SAVE_SECONDS = 10.0

_FIRST_READING = (
    "This session was loaded with earlier spend that the budgeter never saw, so its first turn "
    "is charged only as far as token counts show its cost."
)
_NOTHING_TO_COUNT = "The agent reported neither a cost nor token counts, so no spend was counted."


@dataclass
class _Wrapped:
    live: Session
    is_replaying: bool = False
    """Loaded, and not yet prompted: what it reports is earlier spend."""
    awaits_first_reading: bool = False
    at_most_micro_cents: int | None = None
    """A first reading that can't be split into old and new, and so only bounds its turn's cost."""
    unasked: Update | None = None
    """The start of a call outside any turn, until a second update shows that it is one."""


class Guarded(Conversation):
    def __init__(self, proxy: Proxy, home: Home, max_micro_cents: int | None) -> None:
        super().__init__(proxy)
        self._guard = guard = Guard(home, f"wrap-{os.getpid()}", sees_results=True)
        self._ledger, self._log = guard.ledger, SpendLog(home)
        guard.show, guard.cancel, guard.also_save = self._show, self._cancel, self._log.save
        self._ledger.on_charge = self._charged
        self._ceiling = (
            None if max_micro_cents is None else Ceiling(max_micro_cents, guard, self._end_run)
        )
        self._wrapped: dict[str, _Wrapped] = {}
        self._has_ended_agent = self._has_answered = self._has_figures = False

    async def start(self) -> None:
        self._guard.run_file.claim()
        await self._guard.start()
        self._guard.save_soon()

    async def stop(self) -> None:
        for request_id in self.open_prompts() if self._has_ended_agent else ():
            result = {"stopReason": "cancelled"}
            self.proxy.to_client.insert(encoded({"id": request_id, "result": result}))
        for session in list(self._wrapped):
            self.closed(session)
        if self._ceiling and self._ceiling.is_passed:
            self.proxy.exit_code = OVER_MAX_COST
        if self._has_answered and not self._has_figures and self._guard.metering.covers(self.agent):
            self._guard.note(Event(now_ms(), "notice", _NOTHING_TO_COUNT))
        await self._guard.stop(SAVE_SECONDS, alerts.LIMIT_SECONDS + 1)

    async def opened(self, session: str, who: Who, how: Opening) -> None:
        await self._guard.fresh()
        ledger, wrapped = self._ledger, self._wrapped.get(session)
        if wrapped and how == "loaded":  # another process may have had it meanwhile
            stored = (await asyncio.to_thread(StateFile(self._guard.home).read)).facts
            if stored and (tally := stored.tallies.get(session)):
                ledger.set_tally(session, max(ledger.tally(session), tally, key=lambda t: t.at_ms))
        if wrapped is None:
            wrapped = self._wrapped[session] = _Wrapped(
                ledger.open(session, who._replace(model=""))
            )
        self._guard.metering.describe(wrapped.live, who)
        if how == "new":  # also where another agent has used the same id
            ledger.set_tally(session, Tally(at_ms=now_ms()))
        elif how == "loaded" and wrapped.live.turn is None:
            wrapped.is_replaying = wrapped.awaits_first_reading = True
            self._guard.metering.gauge(wrapped.live).last_used_at(ledger.tally(session).at_ms)
        self._guard.metering.prices.start_loading()

    def greeting(self, session: str) -> Json | None:
        live = self._wrapped[session].live
        account = self._ledger.exhausted(live, now_ms())
        return chunk(wording.hard_warning(account, self._ledger.rules, live)) if account else None

    def model_chosen(self, session: str, model: str) -> None:
        self._guard.metering.describe(self._wrapped[session].live, Who(model=model))

    async def prompted(self, session: str, is_steering: bool) -> Json | None:
        wrapped = self._wrapped[session]
        wrapped.is_replaying, wrapped.unasked = False, None
        if self._ceiling and self._ceiling.is_reached:
            text = f"{self._ceiling.describe()} This run is over."
            self._guard.note(Event(now_ms(), "refusal", text, session))
            self.proxy.loop.call_soon(self._end_run)
            return self._refuse(session, Refuse(text, text), is_steering)
        # A prompt that the agent queues behind a running one gets its turn when that one ends.
        verdict = await self._guard.admit(wrapped.live, joins_turn=bool(self.open_prompts(session)))
        for text in self._guard.take_news():
            self.send_update(session, chunk(text))
        return self._refuse(session, verdict, is_steering) if isinstance(verdict, Refuse) else None

    async def used(self, session: str, update: Json) -> None:
        wrapped, metering = self._wrapped[session], self._guard.metering
        live, seen, reading = wrapped.live, update_from(update), reading_in(update)
        self._has_figures = True
        is_unasked = not self.open_prompts(session) and not wrapped.is_replaying
        if (
            is_unasked
            and not (live.turn or seen.has_cost)
            and metering.gauge(live).dialect.is_paired
        ):
            first, wrapped.unasked = wrapped.unasked, None if wrapped.unasked else seen
            if first is None:
                return
            await self._guard.admit_started(live)  # as Claude does when a background task ends
            await metering.see(live, first)
        if not (reading and self._takes_as_base(wrapped, reading)):
            await metering.see(live, seen)
            if reading:
                await self._guard.observe(live, reading)
        if is_unasked and seen.has_cost:
            await self.turn_ended(session, None)
        elif self._ceiling:
            self._ceiling.check()

    async def turn_ended(self, session: str, result: object) -> None:
        wrapped, guard, ledger = self._wrapped[session], self._guard, self._ledger
        live, turn = wrapped.live, wrapped.live.turn
        ending = result_from(result, guard.metering.gauge(live).dialect)
        self._has_answered |= result is not None and not ending.is_cancelled
        self._has_figures |= ending.tokens is not None
        await guard.metering.prepare(live, ending)
        await guard.fresh()
        guard.end_turn(live, ending, wrapped.at_most_micro_cents)
        if wrapped.at_most_micro_cents:  # that charge is in the base: no later reading repeats it
            wrapped.at_most_micro_cents = None
            ledger.set_tally(session, ledger.tally(session)._replace(prepaid_micro_cents=0))
        if self.open_prompts(session):
            guard.carry(ledger.resume_turn(live, now_ms()))
        if self._ceiling:
            self._ceiling.check(turn, ending.is_cancelled)

    def closed(self, session: str) -> None:
        self._guard.close(self._wrapped[session].live)
        del self._wrapped[session]

    def _takes_as_base(self, wrapped: _Wrapped, reading: Reading) -> bool:
        """For a loaded session, whose first reading may hold spend that is not new."""
        session, is_first = wrapped.live.id, wrapped.awaits_first_reading
        wrapped.awaits_first_reading = False
        if not wrapped.is_replaying:
            known = self._ledger.facts.tallies.get(session)
            if not is_first or (known and _shows_what_is_new(known, reading)):
                return False
            wrapped.at_most_micro_cents = reading.total_micro_cents
            self._guard.carry([] if known else [Notice(session, _FIRST_READING)])
        self._ledger.set_tally(
            session, Tally(reading.total_micro_cents, reading.currency, now_ms())
        )
        self._guard.save_soon()
        return True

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
            self._has_ended_agent = True
            self.proxy.end_agent()

    def _end_run(self) -> None:
        if self._ceiling and self.proxy.exit_code is None:
            log.info("%s The agent is ended.", self._ceiling.describe())
            self.proxy.exit_code, self._has_ended_agent = OVER_MAX_COST, True
            self.proxy.end_agent()

    def _charged(self, key: RowKey, sums: Sums, at_ms: int) -> None:
        if self._ceiling and key.currency == self._ledger.rules.currency:
            self._ceiling.charged_micro_cents += sums.spent_micro_cents
        gauge = self._guard.metering.gauge(self._wrapped[key.session].live)
        self._log.add(Spent(key, sums, at_ms, gauge.context_tokens))


def _shows_what_is_new(known: Tally, reading: Reading) -> bool:
    """Not a small fall: from a new process that is no correction, but a counter set back."""
    has_fallen = reading.total_micro_cents < known.total_micro_cents
    return not has_fallen or advance(known, reading, 0)[1] > 0
