from typing import Annotated

import typer

from hydra_budgeter.cli._home import catch_up_with_hydra, priced_home, rules_here
from hydra_budgeter.cli._options import Force, Member, SessionId, check_guard_rail, member_from


def command(
    amount: Annotated[
        str | None, typer.Argument(help="How much to add, such as 5, or 10% for a quota.")
    ] = None,
    budget: Annotated[
        str,
        typer.Option(
            metavar="NAME", show_default=False, help="Default: the one that is refusing now."
        ),
    ] = "",
    session: SessionId = "",
    member: Member = None,
    revoke: Annotated[
        bool,
        typer.Option(
            "--revoke", help="Take grants back, and leave the spend. Default: all local budgets'."
        ),
    ] = False,
    force: Force = False,
) -> None:
    """Raise a hard limit until its period ends or it is reset."""
    from hydra_budgeter.commands.orders import Order
    from hydra_budgeter.commands.reset_and_grant import carry_out

    if revoke == (amount is not None):
        raise typer.BadParameter("give an AMOUNT to grant, or --revoke without one.")
    check_guard_rail(force)
    home = priced_home()
    rules, order = rules_here(home), Order(budget, amount, revoke, member_from(member, session))
    carry_out(home, rules, order, session, catch_up_with_hydra)
