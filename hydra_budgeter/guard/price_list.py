"""Prices for an event loop: the list is loaded in a thread, and only if it is needed."""

import asyncio

from hydra_budgeter import pricing
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.metering.dialects import ALIASES
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.sessions import View
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import Home
from hydra_budgeter.pricing.catalog import Catalog


class PriceList:
    """Sees to it that the core never waits for the price data when it asks for a price."""

    def __init__(self, home: Home, ledger: Ledger) -> None:
        pricing.use(home)
        self._ledger = ledger
        self._loading: asyncio.Future[Catalog] | None = None
        self.is_loaded = False
        """It stays true while a changed file is read, as the list before it is still in use."""
        self.edition = ""
        """That of the list in use, as `pricing.edition` spells it. Empty until one is loaded."""
        self.problem: Message | None = None
        """Why the home's kept list is not in use, if it isn't."""

    def start_loading(self) -> None:
        if self._loading is None and self._ledger.rules.takes_dollars:
            self._load()

    def look(self) -> None:
        """Start to take up the home's kept list, if it has changed since it was loaded."""
        is_idle = self._loading is not None and self._loading.done()
        if is_idle and self.edition and pricing.is_behind(self.edition):
            self._load()

    def _load(self) -> None:
        self._loading = asyncio.get_running_loop().run_in_executor(None, pricing.load)
        self._loading.add_done_callback(self._loaded)

    def _loaded(self, loading: asyncio.Future[Catalog]) -> None:
        self.is_loaded = True
        if not loading.cancelled():
            catalog = loading.result()
            self.edition, self.problem = catalog.edition, catalog.problem

    async def prepare(self, event: events.SessionEvent, session: View) -> None:
        rules = self._ledger.rules
        if isinstance(event, events.PromptArrived):
            self.start_loading()
        models = [model for model in self._priced_by(event, session) if model not in ALIASES]
        # Even a call at the user's own price needs the list's, to be matched with a reading.
        has_calls = isinstance(event, events.CallsLogged) and bool(event.ids)
        lacks_own_price = not all(map(rules.own_price, models))
        if has_calls or (lacks_own_price and rules.is_metered(session.labels.agent)):
            self.start_loading()
            if self._loading:
                await asyncio.shield(self._loading)

    def _priced_by(self, event: events.SessionEvent, session: View) -> list[str]:
        """The models whose prices this event may need."""
        model = session.labels.model
        if isinstance(event, events.TurnEnded) and event.result.tokens:
            return [share.model for share in event.result.models] or [model]
        if isinstance(event, events.UsageReported) and self._ledger.rules.estimate:
            model = event.update.model or model
            if model in ALIASES:
                model = self._ledger.facts.agent_stats(session.labels.agent).model
            return [] if event.reading and event.update.has_cost else [model]
        return []
