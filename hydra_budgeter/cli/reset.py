from typing import Annotated

import typer

from hydra_budgeter.cli.lifting import Force, SessionId, announce, check_guard_rail
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home


def command(
    name: Annotated[
        str | None, typer.Argument(help="The budget to clear. Default: all, with their grants.")
    ] = None,
    session: SessionId = "",
    force: Force = False,
) -> None:
    """Clear the spend counted so far."""
    from hydra_budgeter.guard import commands
    from hydra_budgeter.settings import unchecked

    check_guard_rail(force)
    home = Home.find()
    if name is None:
        if session:
            raise typer.BadParameter("--session needs the name of a budget.")
        announce(home, commands.reset_all(home, unchecked.currency(home)))
        return
    from hydra_budgeter.guard.status import rules_in_force
    from hydra_budgeter.store.run_file import HYDRA, read_runs

    try:
        rules = rules_in_force(home, read_runs(home).get(HYDRA))[0]
    except UserError:
        rules = unchecked.named_budgets(home)
    event = commands.on_stored(
        home, rules, lambda ledger: commands.reset_budget(ledger, name, session)
    )
    announce(home, event)
