import typer

from hydra_budgeter.cli import _options as options
from hydra_budgeter.cli._home import catch_up_with_hydra, priced_home, rules_here
from hydra_budgeter.cli._options import switch, text_option


def command(
    amount: str | None = typer.Argument(
        None, help="How much to add, such as 5, or 10% for a quota."
    ),
    budget: str = text_option(
        "--budget", "NAME", "Default: the one that is refusing now.", default=""
    ),
    session: str = options.SESSION_ID,
    member: str | None = options.MEMBER,
    revoke: bool = switch(
        "--revoke", "Take grants back, and leave the spend. Default: all local budgets'."
    ),
    force: bool = options.FORCE,
) -> None:
    """Raise a hard limit until its period ends or it is reset."""
    from hydra_budgeter.commands.from_shell import carry_out
    from hydra_budgeter.commands.orders import Order

    if revoke == (amount is not None):
        raise typer.BadParameter("give an AMOUNT, such as 5 with no $, or --revoke without one.")
    options.check_guard_rail(force)
    home = priced_home()
    rules = rules_here(home)
    order = Order(budget, amount, revoke, options.member_from(member, session))
    carry_out(home, rules, order, session, catch_up_with_hydra)
