import os

import typer

from hydra_budgeter import agents
from hydra_budgeter.cli._options import text_option
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home

# An agent takes the exit code of a usage error, 2, for an order to block its user's prompt.
CONTEXT = {"ignore_unknown_options": True, "allow_extra_args": True}
_NAMES = ", ".join(agents.names())


def command(
    agent: str = typer.Argument("", metavar="AGENT", show_default=False, help=f"{_NAMES}."),
    home: str = text_option(
        "--home", "FOLDER", "Stands in for an unset HYDRA_ACP_HOME.", default=""
    ),
) -> None:
    """Answer one of an agent's hooks; the agent runs this itself.

    It reads the hook's JSON from stdin. `budgeter setup --terminal` installs the hooks.
    """
    from hydra_budgeter.hooks import hook

    if agent not in agents.names():
        raise UserError(f'hook: "{clipped(agent)}" is not one of {_NAMES}.')
    if home and not os.environ.get("HYDRA_ACP_HOME"):
        os.environ["HYDRA_ACP_HOME"] = home
    raise typer.Exit(hook.run(Home.find(), agent))
