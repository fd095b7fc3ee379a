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
    from hydra_budgeter.team.link import TeamLink
    from hydra_budgeter.team.policy_sync import Adopt


class Membership:
    """Has a guard's link to its team, while TEAM_URL is set."""

    def __init__(
        self,
        ledger: Ledger,
        access: "LedgerAccess",
        adopt: "Adopt",
        after_heartbeat: Callable[[], None],
    ) -> None:
        self._ledger, self._access, self._adopt = ledger, access, adopt
        self._after_heartbeat = after_heartbeat
        self.link: TeamLink | None = None
        self._url = self._place = ""
        self._heartbeat, self._closing = Tasks(), Tasks()

    async def prepare(self, settings: "Settings") -> None:
        """Imports the server's client in a thread, so that `configure` doesn't block on it."""
        if settings.team_url:
            await asyncio.to_thread(import_module, "hydra_budgeter.team.link")

    def configure(self, settings: "Settings") -> None:
        """Joins, leaves or reconnects. The ledger must have these settings' rules already."""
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
            self.link.team.policy_sync.known = settings.policy
            self.link.publish_soon()

    def stop_heartbeat(self) -> None:
        self._heartbeat.cancel()

    def _join(self, settings: "Settings") -> "TeamLink":
        from hydra_budgeter.team.link import TeamLink
        from hydra_budgeter.team.policy_sync import PolicySync
        from hydra_budgeter.team.team import Team

        policy_sync = PolicySync(settings.policy, self._adopt)
        team = Team(settings.team_url, self._ledger, self._access, policy_sync)
        link = TeamLink(team, self._ledger)
        self._heartbeat.spawn(link.keep_up(self._after_heartbeat))
        return link
