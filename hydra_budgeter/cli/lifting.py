"""What the commands that act on a budget share."""

import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home

if TYPE_CHECKING:
    from hydra_budgeter.core.rules import Rules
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


def rules_here(home: Home) -> "Rules":
    from hydra_budgeter.guard.status import rules_in_force
    from hydra_budgeter.store.run_file import HYDRA, read_runs

    return rules_in_force(home, read_runs(home).get(HYDRA))[0]


def carry_out(
    home: Home, rules: "Rules", budget: str, session: str, amount: str | None = None
) -> None:
    import asyncio

    from hydra_budgeter.guard.lifts import Lift, lift_stored

    announce(home, rules, asyncio.run(lift_stored(home, rules, Lift(budget, session, amount))))


def announce(home: Home, rules: "Rules", event: "Event") -> None:
    """The alert is sent from here, as no guard may be running."""
    from hydra_budgeter.settings.lines import peek
    from hydra_budgeter.store.events import append_events

    append_events(home, [event])
    print(event.text, flush=True)
    if peek(home, "ON_ALERT") or peek(home, "NOTIFY"):
        from hydra_budgeter.guard import alerts

        for failure in filter(None, alerts.send_now(home, event, rules).values()):
            print(f"budgeter: An alert was not delivered. {failure}", file=sys.stderr)
