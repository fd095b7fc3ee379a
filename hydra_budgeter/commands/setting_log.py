"""Puts a `set` in the log, without starting the count of a home that has no guard yet."""

import json

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.database import NewerError
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.store.state_file import state_file


def note(home: Home, fact: str, budget: str, session: SessionKey) -> str:
    """Gives the reason if it can't."""
    try:
        if not _has_started(home):
            _keep_for_first_ledger(home, fact, budget)
            return ""
        with LedgerSync(home, Rules(budgets=())) as ledger_sync:
            ledger_sync.ledger.note("set", Message(fact), now_ms(), session, budget)
            ledger_sync.sync()
            return failure.text if (failure := ledger_sync.outcome.failure) else ""
    except OSError as error:
        return f"Can't use {error.filename or home.own}: {error.strerror}."
    except NewerError:
        return f"{home.state} is from a newer hydra-budgeter."
    except UserError as error:
        return str(error)


def _has_started(home: Home) -> bool:
    """A ledger that was lost has left its state file, from which it is rebuilt."""
    return home.ledger.exists() or isinstance(state_file.read(home).content, state_file.Document)


def _keep_for_first_ledger(home: Home, fact: str, budget: str) -> None:
    """Budgets count from when the ledger is made, so that is left to a guard or to `setup`.

    A home's first ledger takes in this file of events, and `log` shows it until then.
    """
    event = {"at_ms": now_ms(), "kind": "set", "text": fact, "budget": budget}
    home.old_events.touch(0o600)
    with home.old_events.open("a") as file:
        file.write(json.dumps(event) + "\n")
