"""Connects a command to the team's server."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

from hydra_budgeter.core.errors import UserError, checked
from hydra_budgeter.home import Home
from hydra_budgeter.report.status import rules_here
from hydra_budgeter.settings import team_url, values
from hydra_budgeter.settings.lines import peek
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.team.one_shot import team_for_command

if TYPE_CHECKING:
    from hydra_budgeter.team.server import Server

T = TypeVar("T")


def name_of_team(home: Home) -> str:
    return checked("TEAM", lambda: values.label(peek(home, "TEAM") or "default"))


def checked_url(home: Home) -> str:
    if not (text := peek(home, "TEAM_URL")):
        from hydra_budgeter.settings.load import load

        # The file may have TEAM_URL in the wrong section, and loading it would say so.
        load(home)
        raise UserError(f"There is no team here. Set TEAM_URL in {home.conf}.")
    return checked("TEAM_URL", lambda: team_url.checked(text))


def catch_up(home: Home) -> str:
    """Deliver this home's spend, and take in the team's events. Gives the reason if that fails."""

    async def exchange(ledger_sync: LedgerSync) -> str:
        async with team_for_command(ledger_sync) as team:
            if team is None:
                return "TEAM_URL can't be used"
            from hydra_budgeter.team.connection import ServerError

            try:
                await team.catch_up()
            except ServerError as error:
                return f"the server can't be used: {error}"
            return "" if team.is_up_to_date else "there is more than one command can deliver"

    try:
        with LedgerSync(home, rules_here(home)) as ledger_sync:
            return asyncio.run(exchange(ledger_sync))
    except UserError as error:
        return str(error).rstrip(".")


def with_server(home: Home, work: Callable[["Server"], Awaitable[T]]) -> T:
    """Runs `work` without joining the team, so it also works for a user who may only read."""
    url = checked_url(home)
    from hydra_budgeter.team.connection import ServerError
    from hydra_budgeter.team.diagnostics import unusable
    from hydra_budgeter.team.server import Server

    async def visit_server() -> T:
        server = Server(url, name_of_team(home))
        try:
            return await work(server)
        except ServerError as error:
            raise UserError(unusable(str(error)).text) from None
        finally:
            await server.close()

    return asyncio.run(visit_server())
