"""`wrap` for the library: costs and the guard's words are notifications, and not the agent's text.

`python -m hydra_budgeter.wrap.capped MICRO_CENTS|none budgets|alone AGENT…` runs it. What the
agent alone is to have in its environment comes as JSON, in HYDRA_BUDGETER_AGENT_ENV.
"""

import asyncio
import json
import logging
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NoReturn

from hydra_budgeter.acp.readings import reading_in
from hydra_budgeter.acp.shapes import Json
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.money import optional_units, units
from hydra_budgeter.core.session import effects
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import WRAPPED_AGENT, Home
from hydra_budgeter.settings import unchecked
from hydra_budgeter.tasks import Tasks
from hydra_budgeter.wrap.child import Child, StartError
from hydra_budgeter.wrap.guarded import Guarded
from hydra_budgeter.wrap.inspector import encoded
from hydra_budgeter.wrap.proxy import Proxy

COST_SECONDS = 0.05
"""How often the cost is looked at. Logged calls raise it with no message from the agent."""
_DOLLARS_ONLY = "The library counts US dollars"


def notification(kind: str, **params: object) -> Json:
    return {"method": f"_hydra-budgeter/{kind}", "params": params}


class Capped(Guarded):
    """Guards an agent for the library. Without the user's budgets, it uses a temporary home."""

    def __init__(self, proxy: Proxy, max_cost_micro_cents: int | None, uses_budgets: bool) -> None:
        self._scratch = None if uses_budgets else Path(tempfile.mkdtemp(prefix="hydra-budgeter-"))
        home = Home(self._scratch, {}) if self._scratch else Home.find()
        if self._scratch:
            home.conf.write_text("SOFT=none\nHARD=none\n")
        super().__init__(proxy, home, max_cost_micro_cents, is_checked=True)
        self._shown_cost = self._guard.run_cost()
        self._upkeep = Tasks()

    async def start(self) -> None:
        await super().start()
        self._upkeep.spawn(self._keep_showing_cost())

    async def stop(self) -> None:
        await super().stop()
        self._show_cost()
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)

    async def used(self, session: SessionKey, update: Json, subagent: str) -> None:
        reading = reading_in(update)
        if reading and reading.total_micro_cents and reading.currency not in ("", "USD"):
            reason = f"{_DOLLARS_ONLY}, and the agent reports {clipped(reading.currency)}."
            self.send(notification("stop", message=reason))
        await super().used(session, update, subagent)
        self._show_cost()

    async def turn_ended(self, session: SessionKey, result: object) -> None:
        await super().turn_ended(session, result)
        self._show_cost()

    def say(self, session: SessionKey, text: str) -> None:
        """Nothing is added to the agent's text."""

    async def greeting(self, session: SessionKey) -> None:
        return None

    def carry_out(self, effect: effects.Effect) -> None:
        self._show_cost()
        if isinstance(effect, (effects.Refuse, effects.CutOff, effects.EndAgent)):
            account = effect.account
            is_limit = (
                not isinstance(effect, effects.Refuse) or effect.lack is not effects.Lack.OTHER
            )
            details: Json = {}
            if account and is_limit:
                details["spent"] = units(account.spent_micro_cents)
                details["limit"] = optional_units(account.hard_micro_cents)
                details["isOfRun"] = account.budget.scope.ends_with_run
            text = effect.shown if isinstance(effect, effects.Refuse) else effect.message.text
            self.send(notification("stop", message=text, **details))
        elif isinstance(effect, (effects.Warn, effects.Notice, effects.Tell, effects.Delay)):
            text = effect.text if isinstance(effect, effects.Tell) else effect.message.text
            if not isinstance(effect, effects.Warn) or effect.is_shown:
                self.send(notification("warning", message=text))
        super().carry_out(effect)

    async def _keep_showing_cost(self) -> None:
        while True:
            await asyncio.sleep(COST_SECONDS)
            self._show_cost()

    def _show_cost(self) -> None:
        if (cost := self._guard.run_cost()) != self._shown_cost:
            self._shown_cost = micro_cents, tokens = cost
            self.send(notification("cost", microCents=micro_cents, **tokens._asdict()))


def _give_up(reason: str) -> NoReturn:
    sys.stdout.buffer.write(encoded(notification("stop", message=reason)))
    sys.stdout.flush()
    os._exit(1)


def main() -> NoReturn:
    ceiling, mode, *agent = sys.argv[1:]
    uses_budgets = mode == "budgets"
    if uses_budgets and (currency := unchecked.currency(Home.find())) != "USD":
        _give_up(f"{_DOLLARS_ONLY}, and budgeter.conf has CURRENCY={currency}.")
    variables = json.loads(os.environ.pop("HYDRA_BUDGETER_AGENT_ENV", "{}"))
    try:
        proxy = Proxy(Child(agent, variables | {WRAPPED_AGENT: "1"}))
    except StartError as error:
        _give_up(str(error))
    # The caller is told of warnings and stops, and its stderr is its own.
    logging.disable(logging.WARNING)
    proxy.run(Capped(proxy, None if ceiling == "none" else int(ceiling), uses_budgets))


if __name__ == "__main__":
    main()
