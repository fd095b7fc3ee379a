"""Joins and leaves a team as the settings say. `redis` is imported only once they name one."""

import asyncio
from collections.abc import Awaitable, Callable
from importlib import import_module
from typing import TYPE_CHECKING

from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.tasks import Tasks

if TYPE_CHECKING:
    from hydra_budgeter.settings.load import Settings
    from hydra_budgeter.team.link import TeamLink


class Membership:
    """Has a guard's link to its team, while it has a shared budget."""

    def __init__(
        self, ledger: Ledger, refresh: Callable[[], Awaitable[None]], heard: Callable[[], None]
    ) -> None:
        self._ledger, self._refresh, self._heard = ledger, refresh, heard
        self.link: TeamLink | None = None
        self._terms: object = None
        self._heartbeat, self._closing = Tasks(), Tasks()

    async def prepare(self, settings: "Settings") -> None:
        """The slow import, so that `configure` need not wait."""
        if settings.team_url:
            await asyncio.to_thread(import_module, "hydra_budgeter.team.link")

    def configure(self, settings: "Settings") -> None:
        rules = self._ledger.rules
        terms = rules.has_shared_budget and (settings.team_url, settings.refuses_offline, rules)
        if terms == self._terms:
            return
        self._terms, old, self.link = terms, self.link, None
        self._heartbeat.cancel()
        if terms:
            from hydra_budgeter.team.link import TeamLink

            url, refuses_offline = settings.team_url, settings.refuses_offline
            self.link = TeamLink(url, refuses_offline, self._ledger, self._refresh)
            if old:
                self.link.team.take_over_from(old.team)
            self._heartbeat.spawn(self.link.keep_up(self._heard))
        if old:
            self._closing.spawn(old.team.server.close())

    def stop_heartbeat(self) -> None:
        self._heartbeat.cancel()
