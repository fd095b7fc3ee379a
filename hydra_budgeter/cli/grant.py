from typing import Annotated

import typer

from hydra_budgeter.cli.lifting import Force, SessionId, carry_out, check_guard_rail, rules_here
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
    check_guard_rail(force)
    home = Home.find()
    carry_out(home, rules_here(home), budget, session, amount)
