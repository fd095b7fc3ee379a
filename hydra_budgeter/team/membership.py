"""Joins and leaves a team as the settings say. `redis` is imported only once they name one."""

import asyncio
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING

from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.tasks import Tasks

if TYPE_CHECKING:
    from hydra_budgeter.settings.load import Settings
    from hydra_budgeter.store.ledger_access import LedgerAccess
    from hydra_budgeter.team.following import Adopt
    from hydra_budgeter.team.link import TeamLink


class Membership:
    """Has a guard's link to its team, while TEAM_URL is set."""

    def __init__(
        self, ledger: Ledger, access: "LedgerAccess", adopt: "Adopt", heard: Callable[[], None]
    ) -> None:
        self._ledger, self._access, self._adopt, self._heard = ledger, access, adopt, heard
        self.link: TeamLink | None = None
        self._url = self._place = ""
        self._heartbeat, self._closing = Tasks(), Tasks()

    async def prepare(self, settings: "Settings") -> None:
        """The slow import, so that `configure` need not wait."""
        if settings.team_url:
            await asyncio.to_thread(import_module, "hydra_budgeter.team.link")

    def configure(self, settings: "Settings") -> None:
        """For settings whose rules the ledger has just been given."""
        rules = self._ledger.rules
        url, place = (settings.team_url, rules.team_place) if rules.server else ("", "")
        if self.link and (url, place) != (self._url, self._place):
            self._closing.spawn(self.link.team.server.close())
        if place != self._place:
            self._heartbeat.cancel()
            self.link = self._join(settings) if url else None
            self._ledger.outbox = [] if url else None
        elif self.link and url != self._url:
            # Only the password or an option is new, and running turns keep their leases.
            from hydra_budgeter.team.server import Server

            self.link.team.server = Server(url, rules.team)
        self._url, self._place = url, place
        if self.link:
            self.link.refuses_offline = settings.refuses_offline
            self.link.team.following.known = settings.policy
            self.link.publish_soon()

    def stop_heartbeat(self) -> None:
        self._heartbeat.cancel()

    def _join(self, settings: "Settings") -> "TeamLink":
        from hydra_budgeter.team.following import Following
        from hydra_budgeter.team.link import TeamLink
        from hydra_budgeter.team.team import Team

        following = Following(settings.policy, self._adopt)
        link = TeamLink(
            Team(settings.team_url, self._ledger, self._access, following), self._ledger
        )
        self._heartbeat.spawn(link.keep_up(self._heard))
        return link
