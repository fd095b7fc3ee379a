"""What `setup` says around its steps: the one question before them, and the lines after them."""

import shlex
from collections.abc import Sequence

import typer

from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import Home
from hydra_budgeter.setup import plan, registration
from hydra_budgeter.setup.plan import EVERYTHING, Parts
from hydra_budgeter.setup.starter import write_limits
from hydra_budgeter.setup.steps import Outcome, ToDo, run_all, say

_RESTART = ToDo("Restart the agents that are running. `budgeter doctor` then checks their hooks.")


def install(home: Home, parts: Parts, limits: dict[str, str], is_dry: bool) -> Outcome:
    """Bad input raises UserError before anything is changed."""
    steps = plan.to_install(home, parts)
    if parts == Parts(hydra=True):
        # With no other part to go on with, an invalid config is bad input.
        registration.read_config(home.hydra_config)
    remarks = list(write_limits(home, limits, is_dry))
    for line in (each for each in remarks if isinstance(each, str)):
        say(line)
    outcome = run_all(steps, is_dry)
    to_dos = [*(each for each in remarks if isinstance(each, ToDo)), *outcome.to_dos]
    if parts.hooks and home.hooked_agents:
        to_dos.append(_RESTART)
    if parts.hooks and not (parts.is_everything or is_dry):
        say("To see what the agents have spent so far: `budgeter import`, then `budgeter usage`.")
    if parts.hydra and home.has_hydra and not (parts.hooks or home.hooked_agents):
        say("To guard agents that you run in a terminal too: `budgeter setup --terminal`.")
    return outcome._replace(to_dos=to_dos)


def remove(home: Home, parts: Parts, is_dry: bool) -> Outcome:
    outcome = run_all(plan.to_remove(home, parts), is_dry)
    if outcome.is_empty:
        say("Nothing is set up." if parts.is_everything else "That part is not set up.")
    if home.conf.exists():
        say(f"Your settings stay in {home.conf}.")
    if home.ledger.exists():
        say(f"The record of your spend stays in {home.own}/ and {home.state}.")
    if home.hooked_agents and not parts.hooks and parts.hydra:
        say("The agents' hooks stay. `budgeter setup --remove --all` removes those too.")
    return outcome


def ask_to_install(home: Home, limits: dict[str, str]) -> None:
    """Shows a dry run. It returns only if the user then agrees."""
    install(home, EVERYTHING, limits, is_dry=True)
    flags = (word for key, value in limits.items() for word in (f"--{key.lower()}", value))
    _confirm(home, "Go ahead?", True, inert(shlex.join(["budgeter", "setup", *flags])))


def ask_to_remove(home: Home) -> None:
    """As `ask_to_install`. With nothing to remove, it asks nothing."""
    if not run_all(plan.to_remove(home, EVERYTHING), is_dry=True).is_empty:
        _confirm(home, "No agent will be guarded then. Go ahead?", False, "budgeter setup --remove")


def list_to_dos(to_dos: Sequence[ToDo], is_dry: bool) -> None:
    if to_dos:
        print("\nThat would leave you to do:" if is_dry else "\nLeft to do:")
    for each in dict.fromkeys(to_dos):
        print(f"  - {inert(each.text)}")


def _confirm(home: Home, question: str, default: bool, command: str) -> None:
    try:
        is_agreed = typer.confirm(f"\n{question}", default)
    except typer.Abort:
        # The user has pressed Ctrl-C, or the input has ended.
        is_agreed = False
    print()
    if is_agreed:
        return
    print("Nothing was changed. For only one part:")
    print(f"  {command} --terminal      the agents' hooks")
    print(f"  {command} --statusline    the status line")
    if home.has_hydra:
        print(f"  {command} --hydra         hydra's guard")
    raise typer.Exit(1)
