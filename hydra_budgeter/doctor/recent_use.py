"""What the ledger shows of the agents that have lately been used."""

from typing import NamedTuple

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_sync import look_up

_RECENT_MS = 35 * DAY_MS
_SQL = """
    SELECT owner, agent, model, currency, MAX(micro_cents) > 0 FROM session_sums WHERE day_ms >= ?
    GROUP BY owner, agent, model, currency ORDER BY MAX(position)
"""


class Use(NamedTuple):
    """Records that an agent has used a model under one front end."""

    source: str
    """HYDRA, WRAPPED or TERMINAL."""
    agent: str
    model: str
    currency: str
    """The currency of its spend, which is empty if it has been charged nothing."""


def read(home: Home) -> list[Use]:
    """Gives the uses of the last weeks, oldest first."""
    return look_up(home, _uses)


def _uses(database: Database) -> list[Use]:
    rows = database.query(_SQL, [now_ms() - _RECENT_MS])
    return [
        Use(SessionKey(owner, "").source, agent, model, currency if has_spent else "")
        for owner, agent, model, currency, has_spent in rows
    ]
