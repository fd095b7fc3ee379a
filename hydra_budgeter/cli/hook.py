import os
import signal

import typer

from hydra_budgeter import agents
from hydra_budgeter.cli._options import text_option
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home

# An agent takes the exit code of a usage error, 2, for an order to block its user's prompt.
CONTEXT = {"ignore_unknown_options": True, "allow_extra_args": True}
HOME = text_option("--home", "FOLDER", "Stands in for an unset HYDRA_ACP_HOME.", default="")
_NAMES = ", ".join(agents.names())


def command(
    agent: str = typer.Argument("", metavar="AGENT", show_default=False, help=f"{_NAMES}."),
    home: str = HOME,
    timeout: str = text_option(
        "--timeout", "SECONDS", "How long the agent waits for this hook.", default=""
    ),
) -> None:
    """Answer one of an agent's hooks; the agent runs this itself.

    It reads the hook's JSON from stdin. `budgeter setup --terminal` installs the hooks.
    """
    from hydra_budgeter.hooks import hook

    if agent not in agents.names():
        raise UserError(f'hook: "{clipped(agent)}" is not one of {_NAMES}.')
    if timeout and not timeout.isdecimal():
        raise UserError(f'hook: --timeout takes a number of seconds, not "{clipped(timeout)}".')
    # This ends a hook that hangs, as on a dead disk, for which its agent might wait for days.
    signal.alarm(hook.USUAL_TIMEOUT_SECONDS if timeout else 0)
    hook.run(home_named(home), agent, int(timeout or 0))


def home_named(folder: str) -> Home:
    if folder and not os.environ.get("HYDRA_ACP_HOME"):
        os.environ["HYDRA_ACP_HOME"] = folder
    return Home.find()
