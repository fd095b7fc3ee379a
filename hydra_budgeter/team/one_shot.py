"""Connects a command to the team's server, for as long as the command runs."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, TypeVar

from hydra_budgeter.home import Home
from hydra_budgeter.settings import lines, team_url
from hydra_budgeter.settings.policy import Policy, remembered
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_sync import LedgerSync

if TYPE_CHECKING:
    from hydra_budgeter.team.team import Team

T = TypeVar("T")


class CommandLedgerAccess:
    """A command's access to its ledger. It blocks, as a command has nothing else to do."""

    def __init__(self, ledger_sync: LedgerSync) -> None:
        self._ledger_sync = ledger_sync

    @property
    def has_neighbours(self) -> bool:
        return self._ledger_sync.outcome.has_neighbours

    async def fresh(self) -> None:
        if self._ledger_sync.is_behind():
            self._ledger_sync.sync()

    async def try_to_save(self) -> None:
        self._ledger_sync.sync()

    async def look_up(self, read: Callable[[Database], T]) -> T | None:
        return self._ledger_sync.look_up(read)

    async def adopt(self, policy: Policy) -> None:
        from hydra_budgeter.settings.load import rules_of, with_policy
        from hydra_budgeter.team.policy_sync import remember

        home, ledger = self._ledger_sync.home, self._ledger_sync.ledger
        place = ledger.rules.team_place
        rules_of(policy, home.environment)
        remember(home, place, policy)
        ledger.apply_rules(with_policy(lines.read_conf(home), home, {place: policy}).rules)
        self._ledger_sync.sync()


def url_in(home: Home) -> str:
    """TEAM_URL, or empty. A command reads it from the settings, as no run file holds a password."""
    with suppress(ValueError):
        return team_url.checked(lines.peek(home, "TEAM_URL"))
    return ""


@asynccontextmanager
async def team_for_command(ledger_sync: LedgerSync) -> AsyncIterator["Team | None"]:
    """Gives the team, or None without one. On exit, it saves what the server has said."""
    home, ledger = ledger_sync.home, ledger_sync.ledger
    if not (url := ledger.rules.server and url_in(home)):
        yield None
        return
    from hydra_budgeter.team.policy_sync import PolicySync
    from hydra_budgeter.team.team import Team

    access = CommandLedgerAccess(ledger_sync)
    policy_sync = PolicySync(remembered(home, ledger.rules.team_place), access.adopt)
    team = Team(url, ledger, access, policy_sync)
    try:
        yield team
    finally:
        await team.server.close()
        team.events.enter()
        ledger_sync.sync()
