"""Has a guard correct the home's entries whenever its prices change."""

import asyncio
import logging

from hydra_budgeter.commands import repricing
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home

log = logging.getLogger(__name__)

_RETRY_SECONDS = 10.0


class Repricer:
    """It works in a thread and on a connection of its own, so that no prompt waits for it."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._done_for: tuple[object, ...] = ()
        self._is_at_work = False

    async def keep_up(self, rules: Rules, edition: str) -> None:
        """`edition` is that of the price list which the guard has loaded, if it has."""
        prices = rules.prices, rules.currency, rules.rate_micro_cents, edition
        if self._is_at_work or prices == self._done_for:
            return
        self._is_at_work = True
        try:
            if await self._correct(rules):
                self._done_for = prices
            else:
                await asyncio.sleep(_RETRY_SECONDS)
        finally:
            self._is_at_work = False

    async def _correct(self, rules: Rules) -> bool:
        try:
            return await asyncio.to_thread(repricing.correct, self._home, rules)
        except UserError:
            # The guard's own connection meets the same fault, and reports it.
            log.debug("Entries were not corrected.", exc_info=True)
            return False
