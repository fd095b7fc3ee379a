"""Prices for an event loop: the bundled data is loaded in a thread, and only if it is needed."""

import asyncio
from collections.abc import Callable

from hydra_budgeter import pricing
from hydra_budgeter.core.dialects import ALIASES
from hydra_budgeter.core.prices import Price
from hydra_budgeter.core.rules import Rules
from hydra_budgeter.home import now_ms


class PriceList:
    def __init__(self, rules: Callable[[], Rules]) -> None:
        self._rules = rules
        self._loading: asyncio.Future[object] | None = None

    def start_loading(self) -> None:
        if self._loading is None and self._rules().currency == pricing.BUNDLED_CURRENCY:
            self._loading = asyncio.get_running_loop().run_in_executor(None, pricing.load)

    async def prepare(self, *names: str) -> None:
        """After this, `find` doesn't block for these names."""
        real = [name for name in names if name not in ALIASES]
        if real and not any(map(self._rules().own_price, real)):
            self.start_loading()
            if self._loading and not self._loading.done():
                await asyncio.shield(self._loading)

    def find(self, *names: str) -> Price | None:
        return pricing.find_price(names, self._rules(), now_ms())
