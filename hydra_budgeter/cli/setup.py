import sys
from typing import TYPE_CHECKING

import typer

from hydra_budgeter.cli._home import settled_home
from hydra_budgeter.cli._options import FORCE, check_guard_rail, listed_agents, switch, text_option
from hydra_budgeter.home import Home

if TYPE_CHECKING:
    from hydra_budgeter.setup.steps import ToDo


def command(
    soft: str | None = text_option("--soft", "N", "Warn at this. In a new file: 80% of --hard."),
    hard: str | None = text_option("--hard", "N", "Refuse prompts at this. In a new file: 10."),
    period: str | None = text_option(
        "--period", "WORD", "hour, day, week, month or none. In a new file: day."
    ),
    wants_all: bool = switch("--all", "Everything that this machine has, without asking."),
    wants_hooks: bool = switch("--terminal", f"Only the hooks for {listed_agents()}."),
    wants_hydra: bool = switch("--hydra", "Only the registration with hydra."),
    wants_status_line: bool = switch("--statusline", "Only the status line that shows your spend."),
    dry_run: bool = switch("--dry-run", "Say what would change."),
    remove: bool = switch("--remove", "Undo it. Your settings and spend are kept."),
    force: bool = FORCE,
) -> None:
    """Guard the agents on this machine.

    It lists what it would do and asks once. It then writes starter settings, guards each agent and
    imports their past spend. If budgeter.conf exists, only the limits that you give are changed.

    In a script, say which part you want. Without a terminal, no flag means --hydra.
    """
    from hydra_budgeter.setup import dialogue
    from hydra_budgeter.setup.plan import EVERYTHING, Parts

    asked = {"SOFT": soft, "HARD": hard, "PERIOD": period}
    limits = {key: value for key, value in asked.items() if value is not None}
    if remove and limits:
        raise typer.BadParameter("--remove takes no limits.")
    parts = EVERYTHING if wants_all else Parts(wants_hydra, wants_hooks, wants_status_line)
    asks = not any(parts) and sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty()
    if not any(parts):
        parts = EVERYTHING if asks else Parts(hydra=True)
    home = Home.find()
    could_lift_limits = remove or (limits and home.conf.exists())
    if could_lift_limits and not dry_run:
        check_guard_rail(force)
    if asks and not dry_run:
        if remove:
            dialogue.ask_to_remove(home)
        else:
            dialogue.ask_to_install(home, limits)
    if not dry_run and (parts.hooks if remove else parts.is_everything):
        # What guarded agents have spent until now still counts, and is no part of their past.
        settled_home()
    if remove:
        outcome = dialogue.remove(home, parts, dry_run)
    else:
        outcome = dialogue.install(home, parts, limits, dry_run)
        if parts.is_everything and not dry_run:
            outcome.to_dos.extend(_say_what_is_protected(home))
    dialogue.list_to_dos(outcome.to_dos, dry_run)
    if outcome.has_failed:
        raise typer.Exit(1)


def _say_what_is_protected(home: Home) -> list["ToDo"]:
    """Goes by `doctor`'s verdict. Gives what has to be done where no limit applies."""
    from hydra_budgeter.doctor import wording
    from hydra_budgeter.doctor.examination import examine
    from hydra_budgeter.setup.steps import ToDo
    from hydra_budgeter.setup.terminal import working_folder

    folder = working_folder()
    examination = examine(home, folder, sends_alert=False)
    print("", *examination.summary(folder), sep="\n")
    return [ToDo(f"{each.text} Fix: {each.fix}") for each in wording.findings(examination.routes)]
