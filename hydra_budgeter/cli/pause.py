import typer

from hydra_budgeter.cli import _options as options
from hydra_budgeter.cli._home import catch_up_with_hydra, rules_here
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home


def command(
    length: str | None = typer.Argument(None, help="How long, such as 30m or 2h. A day at most."),
    end: bool = options.switch("--end", "End the pause now."),
    force: bool = options.FORCE,
) -> None:
    """Lift the limits for a while, and go on counting.

    The pause ends by itself. It never lifts a team's budget or --max-cost.
    """
    from hydra_budgeter.commands import pausing
    from hydra_budgeter.commands.from_shell import carry_out
    from hydra_budgeter.commands.orders import Order
    from hydra_budgeter.settings import unchecked

    if end == (length is not None):
        raise typer.BadParameter("give a LENGTH, such as 1h, or --end without one.")
    order = Order(pause_ms=0 if length is None else pausing.length_of(length))
    if not end:
        options.check_guard_rail(force)
    home = Home.find()
    try:
        rules = rules_here(home)
    except UserError:
        rules = unchecked.rules_without_limits(home)
    carry_out(home, rules, order, "", catch_up_with_hydra)
