"""A guard that a command runs for a moment, to charge the spend that no other guard has found."""

import asyncio
import logging
from contextlib import suppress

from hydra_budgeter import logs
from hydra_budgeter.alerts import delivery
from hydra_budgeter.core.session.context import HOOKS
from hydra_budgeter.core.session.effects import Effect
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home

_SWEEP_SECONDS = 120.0
_SAVE_SECONDS = 2.0
_TEAM_SECONDS = 1.0


class Nobody:
    """A host without sessions. The guard keeps its warnings for the next person who prompts."""

    def carry_out(self, effect: Effect) -> None:
        """There is nobody to show it to."""

    def settings_changed(self) -> None:
        """It has none of its own."""


def sweep(home: Home) -> None:
    """Blocks. Being a guard, it also sends the alerts, and delivers the spend to a team."""
    # The command says what is wrong with the home in its own words. Only an error is added to that.
    logs.start("budgeter:", logging.ERROR)
    asyncio.run(_sweep(home))


async def _sweep(home: Home) -> None:
    guard = Guard(home, Nobody(), HOOKS)
    if not guard.has_settings:
        return
    try:
        with suppress(TimeoutError):
            await asyncio.wait_for(guard.sweep_once(), _SWEEP_SECONDS)
    finally:
        await guard.stop(_SAVE_SECONDS, _TEAM_SECONDS, delivery.LIMIT_SECONDS)
