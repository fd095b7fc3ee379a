"""A command's one visit to the team's server."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

from hydra_budgeter.settings import lines, values
from hydra_budgeter.store.bookkeeper import Bookkeeper

if TYPE_CHECKING:
    from hydra_budgeter.team.team import Team


@asynccontextmanager
async def visit(bookkeeper: Bookkeeper) -> AsyncIterator["Team | None"]:
    """None without a shared budget or a URL. That is read here, as no run file holds a password."""
    url = ""
    if bookkeeper.ledger.rules.has_shared_budget:
        with suppress(ValueError):
            url = values.team_url(lines.peek(bookkeeper.home, "TEAM_URL"))
    if not url:
        yield None
        return
    from hydra_budgeter.team.team import Team

    team = Team(url, bookkeeper.ledger, bookkeeper.refresh)
    try:
        yield team
    finally:
        await team.server.close()
        bookkeeper.sync()
