"""What the commands that act on a budget share."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home

if TYPE_CHECKING:
    from hydra_budgeter.core.rules import Rules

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

    if os.environ.get("HYDRA_ACP_SESSION") and not force:
        raise UserError(f"HYDRA_ACP_SESSION is set. {GUARD_RAIL}")


def rules_here(home: Home) -> "Rules":
    from hydra_budgeter.report.status import rules_in_force
    from hydra_budgeter.store.runs import hydra_run, read_runs

    return rules_in_force(home, hydra_run(read_runs(home)))[0]
