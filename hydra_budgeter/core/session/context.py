"""What a guard's sessions have in common."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Row
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.prices import Price

PriceFinder = Callable[[Sequence[str], Rules, int, str], Price | None]
"""Gives the price of a model by any of its names, at a time and in a tier."""


class FrontEnd(NamedTuple):
    """All that differs between front ends. Each hands its own value to the guard."""

    role: str
    """What `status` knows its guards as."""
    has_records: bool = False
    """hydra keeps a record of each of its sessions, from which the guard catches up."""
    refuses_when_unable: bool = False
    """Without settings or a ledger it refuses prompts. Otherwise it admits them, and says so."""
    can_cancel: bool = True
    poll_ms: int = 25
    """How often a log is looked at during a turn. A hook has its own log read at once."""
    sees_results: bool = False
    """It sees each prompt's result, with its token counts and the models behind an alias."""
    announces_turns: bool = False
    """It says when an agent starts and ends a turn by itself."""
    must_record: bool = False
    """Nothing else has a record of its sessions, so spend that it can't write down is lost."""
    makes_entries: bool = True
    """False for `meter`, whose totals are charged by the guard that they are reported to."""
    is_hooked: bool = False
    """It hears only of the agent's hooks, and so can stop a turn only at one, and may miss its end.

    It has nothing to count by but the agent's log.
    """
    turns_outlive_guard: bool = False
    """An agent works on while its guard restarts, so a turn that is found may be a stored one."""
    wakes_agents: bool = False
    """It starts an agent that was ended again, at its session's next prompt."""


UNDER_HYDRA = FrontEnd(
    "hydra",
    has_records=True,
    wakes_agents=True,
    refuses_when_unable=True,
    announces_turns=True,
    turns_outlive_guard=True,
)
WRAP = FrontEnd("proxy", refuses_when_unable=True, sees_results=True, must_record=True)
METER = FrontEnd("proxy", sees_results=True, makes_entries=False)
HOOKS = FrontEnd(
    "hooked",
    can_cancel=False,
    poll_ms=250,
    announces_turns=True,
    is_hooked=True,
    turns_outlive_guard=True,
)


class Context(NamedTuple):
    """What all the sessions of one guard share."""

    ledger: Ledger
    front_end: FrontEnd
    find_price: PriceFinder
    dialect_of: Callable[[str], Dialect]

    def record(self, row: Row) -> None:
        """Post a row about a session's spend, unless another guard keeps those records."""
        if self.front_end.makes_entries:
            self.ledger.post(row)
