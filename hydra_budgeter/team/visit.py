"""A command's one visit to the team's server."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, TypeVar

from hydra_budgeter.home import Home
from hydra_budgeter.settings import lines, team_url
from hydra_budgeter.settings.policy import Policy, remembered
from hydra_budgeter.store.bookkeeper import Bookkeeper
from hydra_budgeter.store.database import Database

if TYPE_CHECKING:
    from hydra_budgeter.team.team import Team

T = TypeVar("T")


class CommandKeeper:
    """A command has nothing else to do, so it simply blocks."""

    def __init__(self, bookkeeper: Bookkeeper) -> None:
        self._bookkeeper = bookkeeper

    @property
    def has_neighbours(self) -> bool:
        return self._bookkeeper.outcome.has_neighbours

    async def fresh(self) -> None:
        if self._bookkeeper.is_behind():
            self._bookkeeper.sync()

    async def try_to_save(self) -> None:
        self._bookkeeper.sync()

    async def look_up(self, read: Callable[[Database], T]) -> T | None:
        return self._bookkeeper.look_up(read)

    async def adopt(self, policy: Policy) -> None:
        from hydra_budgeter.settings.load import rules_of, with_policy
        from hydra_budgeter.team.following import remember

        home, ledger = self._bookkeeper.home, self._bookkeeper.ledger
        place = ledger.rules.team_place
        rules_of(policy, home.environment)
        remember(home, place, policy)
        ledger.apply_rules(with_policy(lines.read_conf(home), home, {place: policy}).rules)
        self._bookkeeper.sync()


def url_in(home: Home) -> str:
    """Empty if there is none. A command reads it itself, as no run file holds a password."""
    with suppress(ValueError):
        return team_url.checked(lines.peek(home, "TEAM_URL"))
    return ""


@asynccontextmanager
async def visit(bookkeeper: Bookkeeper) -> AsyncIterator["Team | None"]:
    """None without a team. What the command has heard is saved when it leaves."""
    home, ledger = bookkeeper.home, bookkeeper.ledger
    if not (url := ledger.rules.server and url_in(home)):
        yield None
        return
    from hydra_budgeter.team.following import Following
    from hydra_budgeter.team.team import Team

    keeper = CommandKeeper(bookkeeper)
    following = Following(remembered(home, ledger.rules.team_place), keeper.adopt)
    team = Team(url, ledger, keeper, following)
    try:
        yield team
    finally:
        await team.server.close()
        team.events.enter()
        bookkeeper.sync()
