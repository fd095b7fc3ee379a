"""Gives a command its home, with the ledger brought up to date, and the rules in force there."""

from contextlib import suppress
from typing import TYPE_CHECKING

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home

if TYPE_CHECKING:
    from hydra_budgeter.core.budgets.rules import Rules
    from hydra_budgeter.store.ledger_sync import LedgerSync


def settled_home() -> Home:
    """With all that was spent in the folders that count in its ledger, even if no hook fired."""
    home = Home.find()
    if not counts_folders(home):
        return home
    from hydra_budgeter.catchup import changes, folders
    from hydra_budgeter.hooks import wire

    wire.settle(home)
    # A ledger that can't be read is the command's own to name.
    with suppress(UserError):
        if changes.needs_sweep(home, folders.bring_up_to_date(home)):
            from hydra_budgeter.guard import one_shot

            one_shot.sweep(home)
    return home


def counts_folders(home: Home) -> bool:
    """Whether it has or had hooks, or a folder in LOGS."""
    from hydra_budgeter.settings.lines import peek

    return home.hooks.exists() or home.listed_folders.exists() or bool(peek(home, "LOGS"))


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
    from hydra_budgeter.report import status

    return status.rules_here(home)


def catch_up_with_hydra(ledger_sync: "LedgerSync") -> bool:
    """What was spent while no guard looked is entered first, so it stands before the reset."""
    if not ledger_sync.home.sessions.exists():
        return True
    import asyncio

    from hydra_budgeter.catchup.hydra_records import RecordsCatchUp
    from hydra_budgeter.core.metering.dialects import UNKNOWN
    from hydra_budgeter.core.session.context import UNDER_HYDRA, Context
    from hydra_budgeter.core.session.sessions import Sessions

    sessions = Sessions(
        Context(ledger_sync.ledger, UNDER_HYDRA, lambda *_: None, lambda _: UNKNOWN)
    )
    return asyncio.run(
        RecordsCatchUp(
            ledger_sync.home, ledger_sync.ledger, sessions, ledger_sync.refresh
        ).all_sessions()
    )
