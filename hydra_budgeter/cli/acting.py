"""What the commands that act on a budget share."""

import os
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import HYDRAS_AGENT, Home

if TYPE_CHECKING:
    from hydra_budgeter.core.budgets.rules import Rules

AGENTS_SHELL_VARIABLES = (HYDRAS_AGENT, "CLAUDECODE", "CODEX_THREAD_ID", "GEMINI_CLI", "OPENCODE")
"""Each is set for the commands that a model runs."""
_HURRIED_SECONDS = 1.0

Force = Annotated[bool, typer.Option("--force", help="Needed inside an agent's session.")]
SessionId = Annotated[
    str,
    typer.Option(
        "--session",
        metavar="ID",
        show_default=False,
        help="For a budget with PER: only the account that this session spends from.",
    ),
]
Member = Annotated[
    str | None,
    typer.Option(
        "--member",
        metavar="NAME",
        show_default=False,
        help="For a team's budget with PER=member: only this member's account.",
    ),
]


def member_from(text: str | None, session: str) -> str:
    """An empty one, as from a script's unset variable, must not mean the whole team."""
    if text is not None and not text.strip():
        raise UserError("--member: it is empty.")
    if text and session:
        raise typer.BadParameter("--member and --session each name an account; choose one.")
    return (text or "").strip()


def check_guard_rail(force: bool) -> None:
    from hydra_budgeter.commands.choosing import GUARD_RAIL

    for variable in () if force else AGENTS_SHELL_VARIABLES:
        if os.environ.get(variable):
            raise UserError(f"{variable} is set. {GUARD_RAIL}")


def settled_home(is_in_a_hurry: bool = False) -> Home:
    """With all that terminal sessions have spent in its ledger, also after their last hooks."""
    home = Home.find()
    if home.loose_ends.exists():
        from hydra_budgeter.guard import loose_ends
        from hydra_budgeter.hooks import wire

        wire.settle(home)
        loose_ends.tie_up(home, _HURRIED_SECONDS if is_in_a_hurry else loose_ends.TYING_SECONDS)
    return home


def priced_home() -> Home:
    """As `settled_home`, and with the entries corrected whose models have got a price."""
    correct_prices(home := settled_home())
    return home


def correct_prices(home: Home) -> None:
    """Most ledgers have nothing to correct, and load no prices. Faults are the caller's to name."""
    if not home.ledger.exists():
        return
    from hydra_budgeter.store import guesses
    from hydra_budgeter.store.ledger_sync import look_up

    with suppress(UserError):
        if look_up(home, guesses.models):
            from hydra_budgeter.commands import repricing

            repricing.correct_if_due(home, lambda: rules_here(home))


def rules_here(home: Home) -> "Rules":
    from hydra_budgeter.report.status import rules_in_force
    from hydra_budgeter.store.runs import hydra_run, read_runs

    return rules_in_force(home, hydra_run(read_runs(home)))[0]
