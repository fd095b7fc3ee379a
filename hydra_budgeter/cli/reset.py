import typer

from hydra_budgeter.cli import _options as options
from hydra_budgeter.cli._home import catch_up_with_hydra, rules_here, settled_home
from hydra_budgeter.core.errors import UserError


def command(
    name: str | None = typer.Argument(
        None, help="The budget to clear. Default: all local ones, with their grants."
    ),
    session: str = options.SESSION_ID,
    member: str | None = options.MEMBER,
    force: bool = options.FORCE,
) -> None:
    """Clear the spend counted so far."""
    from hydra_budgeter.commands.from_shell import carry_out
    from hydra_budgeter.commands.orders import Order
    from hydra_budgeter.settings import unchecked

    options.check_guard_rail(force)
    home = settled_home()
    if named_member := options.member_from(member, session):
        rules = rules_here(home)
    elif name is None:
        if session:
            raise typer.BadParameter("--session needs the name of a budget.")
        rules = unchecked.rules_without_limits(home)
    elif not name:
        raise UserError("The budget's name is empty. To clear every budget, leave it out.")
    else:
        try:
            rules = rules_here(home)
        except UserError:
            rules = unchecked.local_budgets(home)
            if name.lower() not in (budget.name.lower() for budget in rules.budgets):
                raise
    carry_out(home, rules, Order(name or "", member=named_member), session, catch_up_with_hydra)
