import typer

from hydra_budgeter.cli._home import settled_home
from hydra_budgeter.cli._options import FORCE, check_guard_rail, listed_agents, switch, text_option
from hydra_budgeter.home import Home


def command(
    soft: str | None = text_option("--soft", "N", "The soft limit. In a new file: 80% of --hard."),
    hard: str | None = text_option("--hard", "N", "The hard limit. In a new file: 10."),
    period: str | None = text_option(
        "--period", "WORD", "hour, day, week, month or none. In a new file: day."
    ),
    is_for_terminal: bool = switch(
        "--terminal", f"In place of hydra: hooks for {listed_agents()} in a terminal."
    ),
    dry_run: bool = switch("--dry-run", "Say what would change."),
    remove: bool = switch("--remove", "Unregister. Settings and spend are kept."),
    force: bool = FORCE,
) -> None:
    """Register the guard with hydra or your agents.

    It writes starter settings. If budgeter.conf exists, the limits that are given are changed in
    it, as by `budgeter set`.
    """
    from hydra_budgeter.core.wording.text import inert
    from hydra_budgeter.setup import terminal, transformer

    asked = {"SOFT": soft, "HARD": hard, "PERIOD": period}
    given = {key: value for key, value in asked.items() if value is not None}
    if remove and given:
        raise typer.BadParameter("--remove takes no limits.")
    home = Home.find()
    could_lift_limits = (given and home.conf.exists()) or (is_for_terminal and remove)
    if could_lift_limits and not dry_run:
        check_guard_rail(force)
    if is_for_terminal and remove and not dry_run:
        # What the agents have spent until now still counts.
        settled_home()
    host = terminal if is_for_terminal else transformer
    for line in host.remove(home, dry_run) if remove else host.install(home, given, dry_run):
        print(inert(line), flush=True)
