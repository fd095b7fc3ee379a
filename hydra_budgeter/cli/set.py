from typing import Annotated

import typer

from hydra_budgeter.cli._home import counts_folders, settled_home
from hydra_budgeter.cli._options import FORCE, check_guard_rail, switch, text_option
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import Home

# This makes a value such as -5 an error about the amount, and not an unknown flag.
CONTEXT = {"ignore_unknown_options": True}
_WORDS = typer.Argument(
    metavar="KEY VALUE [KEY VALUE]...",
    help="Such as `hard 20` or `period week`. The value '' unsets a key.",
)


def command(
    words: Annotated[list[str], _WORDS],
    budget: str = text_option(
        "--budget", "NAME", "The section to change, in place of the main budget.", default=""
    ),
    is_new: bool = switch("--new", "Make the section that --budget names."),
    force: bool = FORCE,
) -> None:
    """Change a limit or another setting in budgeter.conf.

    Several keys are changed together, or not at all. The rest of the file stays as it is.

    To give one project a budget of its own: set project acme/api hard 50 --budget api --new
    """
    from hydra_budgeter.commands import setting_changes
    from hydra_budgeter.commands.setting import set_keys
    from hydra_budgeter.setup.registration import guards_environment

    try:
        changes = setting_changes.typed(words)
    except UserError as error:
        raise typer.BadParameter(str(error)) from None
    check_guard_rail(force)
    sets_logs = "LOGS" in changes
    # A folder may be about to leave LOGS, so its last calls are counted first.
    home = settled_home() if sets_logs else Home.find()
    print("\n".join(set_keys(home, changes, budget, guards_environment(home), is_new=is_new)))
    if counts_folders(home):
        from hydra_budgeter.catchup import folders, listed

        # No guard may be running to note when UNMETERED or LOGS has changed.
        folders.bring_up_to_date(home)
        for problem in listed.problems(home) if sets_logs else ():
            print(inert(problem.text))
