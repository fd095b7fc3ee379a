import typer

from hydra_budgeter.cli._home import counts_folders, settled_home
from hydra_budgeter.cli._options import FORCE, check_guard_rail, text_option
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import Home

# This makes a value such as -5 an error about the amount, and not an unknown flag.
CONTEXT = {"ignore_unknown_options": True}


def command(
    key: str = typer.Argument(help="A setting, such as hard, period or wait."),
    value: str = typer.Argument(help="As the file would have it. '' unsets the key."),
    budget: str = text_option("--budget", "NAME", "A section. Default: the top level.", default=""),
    force: bool = FORCE,
) -> None:
    """Change one setting in budgeter.conf, and keep the rest as it is."""
    from hydra_budgeter.commands.setting import set_keys
    from hydra_budgeter.settings.lines import key_of
    from hydra_budgeter.setup.registration import guards_environment

    check_guard_rail(force)
    sets_logs = key_of(key.strip()) == "LOGS"
    # A folder may be about to leave LOGS, so its last calls are counted first.
    home = settled_home() if sets_logs else Home.find()
    print("\n".join(set_keys(home, {key: value}, budget, guards_environment(home))))
    if counts_folders(home):
        from hydra_budgeter.catchup import folders, listed

        # No guard may be running to note when UNMETERED or LOGS has changed.
        folders.bring_up_to_date(home)
        for problem in listed.problems(home) if sets_logs else ():
            print(inert(problem.text))
