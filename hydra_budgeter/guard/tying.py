"""The short-lived guard that charges what `loose_ends` has found."""

import asyncio
import os
import sys
from pathlib import Path

from hydra_budgeter.alerts import delivery
from hydra_budgeter.core.session.context import HOOKS
from hydra_budgeter.core.session.effects import Effect
from hydra_budgeter.core.session.events import RecordsDone
from hydra_budgeter.guard import loose_ends
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home

_SAVE_SECONDS = 5.0
_TEAM_SECONDS = 1.0


class Nobody:
    """A host without sessions. The guard keeps its warnings for the next person who prompts."""

    def carry_out(self, effect: Effect) -> None:
        """There is nobody to show it to."""

    def settings_changed(self) -> None:
        """It has none of its own."""


async def _tie_up(home: Home) -> None:
    guard = Guard(home, Nobody(), HOOKS)
    if not guard.has_settings:
        # The user's own prices are not known, and a charge can't be taken back.
        return
    await guard.start()
    await guard.terminal.catch_up(loose_ends.untied(home))
    await guard.handle(RecordsDone())
    await guard.stop(_SAVE_SECONDS, _TEAM_SECONDS, delivery.LIMIT_SECONDS)


if __name__ == "__main__":
    asyncio.new_event_loop().run_until_complete(_tie_up(Home(Path(sys.argv[1]), os.environ)))
    os._exit(0)
