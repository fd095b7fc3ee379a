"""All that has to be waited for before an event is decided, so that the decision is one step."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext

from hydra_budgeter.catchup.follower import Follower
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import FrontEnd
from hydra_budgeter.core.session.session import Session
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.guard.locator import Locator
from hydra_budgeter.guard.services import Services
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.migrations import old_files


class Preparation:
    """Every wait here has a bound. What doesn't come in time is decided without."""

    def __init__(
        self,
        home: Home,
        front_end: FrontEnd,
        services: Services,
        sessions: Sessions,
        follower: Follower,
        locator: Locator,
    ) -> None:
        self._home, self._front_end, self._services = home, front_end, services
        self._sessions, self._follower, self._locator = sessions, follower, locator

    @asynccontextmanager
    async def of(self, event: events.Event) -> AsyncIterator[events.GateChecks]:
        """The body decides the event, and must not wait for anything."""
        await self._locator.look_before(event)
        await self._follower.read_before(event)
        with self._sessions.in_use(self._sessions.needed_by(event)):
            await self._load_for(event)
            if prompt := self._prompt_in(event):
                async with self._at_the_gate(*prompt) as checks:
                    yield checks
            else:
                yield events.GateChecks(self._services.obstacle())

    async def _load_for(self, event: events.Event) -> None:
        services = self._services
        if self._sessions.may_spend(event) or services.ledger.needs_answer(now_ms()):
            await services.fresh()
        if isinstance(event, events.SessionEvent) and not services.prices.is_loaded:
            await services.prices.prepare(event, self._sessions.view(event.session))
        if self._front_end.makes_entries:
            if isinstance(event, events.CallsLogged) and event.ids:
                await services.store.recall_calls(event.ids)
        elif isinstance(event, events.Loaded) and self._sessions.view(event.session).tally is None:
            of_session = self._home, event.session, services.ledger.rules.currency
            if counted := await asyncio.to_thread(old_files.meter_total, *of_session):
                services.ledger.post(counted)

    def _prompt_in(self, event: events.Event) -> tuple[Session, events.PromptArrived] | None:
        """The prompt that this event has judged, with its session."""
        if isinstance(event, events.PromptArrived):
            return self._sessions.open(event.session), event
        if isinstance(event, events.WaitReviewed):
            session = self._sessions.live.get(event.session)
            if session and (waiter := session.queue.waiters.get(event.ticket)):
                return session, waiter.prompt
        return None

    @asynccontextmanager
    async def _at_the_gate(
        self, session: Session, prompt: events.PromptArrived
    ) -> AsyncIterator[events.GateChecks]:
        """A prompt is judged in step with the team, and with the home's other guards."""
        services, needs_hold = self._services, session.needs_hold(prompt)
        if services.obstacle():
            await services.store.try_to_save()
        link = None if services.obstacle() else services.team.link
        # The team is asked first, so that no other prompt waits at the gate's lock for it.
        asking = (
            link.checking_prompt(session, needs_hold) if link else nullcontext(events.GateChecks())
        )
        async with asking as checks:
            if link:
                services.update_health()
            has_rivals = services.outcome.has_neighbours and not services.outcome.failure
            is_contested = has_rivals and session.competes_at_gate
            async with services.store.alone_at_the_gate() if is_contested else nullcontext():
                yield checks._replace(obstacle=services.obstacle() or checks.obstacle)
