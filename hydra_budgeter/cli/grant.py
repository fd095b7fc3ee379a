from typing import Annotated

import typer

from hydra_budgeter.cli.lifting import Force, SessionId, announce, check_guard_rail
from hydra_budgeter.home import Home


def command(
    amount: Annotated[str, typer.Argument(help="How much to add, such as 5.")],
    budget: Annotated[
        str,
        typer.Option(
            metavar="NAME", show_default=False, help="Default: the one that is refusing now."
        ),
    ] = "",
    session: SessionId = "",
    force: Force = False,
) -> None:
    """Raise a hard limit until its period ends or it is reset."""
    from hydra_budgeter.guard import commands
    from hydra_budgeter.guard.status import rules_in_force
    from hydra_budgeter.store.run_file import HYDRA, read_runs

    check_guard_rail(force)
    home = Home.find()
    rules = rules_in_force(home, read_runs(home).get(HYDRA))[0]
    event = commands.on_stored(
        home, rules, lambda ledger: commands.grant(ledger, amount, budget, session)
    )
    announce(home, event)
