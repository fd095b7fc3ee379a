"""What `reset` and `grant` share."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home

if TYPE_CHECKING:
    from hydra_budgeter.store.events import Event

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


def check_guard_rail(force: bool) -> None:
    from hydra_budgeter.guard.commands import GUARD_RAIL

    if os.environ.get("HYDRA_ACP_SESSION") and not force:
        raise UserError(f"HYDRA_ACP_SESSION is set. {GUARD_RAIL}")


def announce(home: Home, event: "Event") -> None:
    from hydra_budgeter.store.events import append_events

    append_events(home, [event])
    print(event.text, flush=True)
