import typer

from hydra_budgeter.cli._options import switch, text_option
from hydra_budgeter.core.errors import checked
from hydra_budgeter.home import WRAPPED_AGENT, Home

CONTEXT = {"allow_interspersed_args": False}
AGENT = typer.Argument(metavar="-- AGENT…", help="The agent's own command line.")


def command(
    agent: list[str] = AGENT,
    max_cost: str | None = text_option(
        "--max-cost",
        "N",
        "End this run, with exit code 77, once it has spent N. A session whose spend "
        "can't be counted is refused.",
    ),
    check: bool = switch("--check", "Exit 77 if any prompt was refused or cut off."),
) -> None:
    """Put the budgets in front of an ACP agent, without hydra.

    Give this command to an editor or a script in place of the agent's own.
    """
    from hydra_budgeter.settings import unchecked, values
    from hydra_budgeter.wrap.child import Child

    home = Home.find()
    ceiling = None
    if max_cost is not None:
        ceiling = checked("--max-cost", lambda: values.amount(max_cost, unchecked.currency(home)))
    # The agent is started first, so that it loads while the guard is imported.
    child = Child(agent, {WRAPPED_AGENT: "1"})
    from hydra_budgeter.wrap.guarded import Guarded
    from hydra_budgeter.wrap.proxy import Proxy

    proxy = Proxy(child)
    proxy.run(Guarded(proxy, home, ceiling, check))
