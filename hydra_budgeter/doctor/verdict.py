"""What is protected, as data.

A route is one way of running one agent, such as in a terminal. It is protected if a guard is
known to be there, and a hard limit binds the agent in this folder. A limit in money binds only
spend that is counted, and a quota only an agent that reports one. TURNS binds every agent.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.core.budgets.rules import Budget, Rules, Selection
from hydra_budgeter.core.identity import HYDRA, TERMINAL, SessionKey, SpendLabels
from hydra_budgeter.core.metering.dialects import ALIASES
from hydra_budgeter.core.money import DOLLARS
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from hydra_budgeter.report.status import Status
from hydra_budgeter.store.database import Database

_RECENT_MS = 35 * DAY_MS
_USES_SQL = """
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


def recent_uses(database: Database) -> list[Use]:
    """Gives the uses of the last weeks, oldest first."""
    rows = database.query(_USES_SQL, [now_ms() - _RECENT_MS])
    return [
        Use(SessionKey(owner, "").source, agent, model, currency if has_spent else "")
        for owner, agent, model, currency, has_spent in rows
    ]


class State(Enum):
    """How far a route can be relied on."""

    PROTECTED = auto()
    NOT_CONFIRMED = auto()
    PAUSED = auto()
    NO_LIMIT = auto()
    UNGUARDED = auto()


class Gap(Enum):
    """Why a route is not known to be protected."""

    NO_GUARD = State.UNGUARDED, "no guard is connected"
    NO_HOOK = State.UNGUARDED, "no hook is installed"
    HOOK_SKIPPED = State.UNGUARDED, "the hook doesn't run here"

    NO_BUDGET = State.NO_LIMIT, "no hard limit applies here"
    MODEL_LEFT_OUT = State.NO_LIMIT, "no hard limit applies to some of the models in use"
    UNMETERED = State.NO_LIMIT, "UNMETERED leaves it out of every limit in money"
    UNCOUNTED = State.NO_LIMIT, "not all of its spend is counted"
    NO_RATE = State.NO_LIMIT, "without RATE, spend in US dollars is not counted"
    NO_QUOTA = State.NO_LIMIT, "the only hard limit is a quota, and it reports none"

    PAUSED = State.PAUSED, "the limits are paused"

    NOT_FIRED = State.NOT_CONFIRMED, "the hook has not fired yet"
    OUTDATED_HOOK = State.NOT_CONFIRMED, "the hook is outdated, and may not load"
    FAULTY_GUARD = State.NOT_CONFIRMED, "a guard is not working as it should"
    BAD_SETTINGS = State.NOT_CONFIRMED, "the settings have an error, so the limits are not known"
    SILENT_LOG = State.NOT_CONFIRMED, "its log lacks calls, so its spend is only roughly known"
    QUOTA_UNSEEN = State.NOT_CONFIRMED, "no quota has been reported yet"
    PRICES_UNTRIED = (
        State.NOT_CONFIRMED,
        "without RATE, only models with a price of your own are counted",
    )

    def __init__(self, state: State, reason: str) -> None:
        self.state, self.reason = state, reason


class Route(NamedTuple):
    """One way of running one agent."""

    source: str
    """HYDRA, WRAPPED or TERMINAL."""
    agent: str
    """The agent's name, as budgets know it. It is empty if no agent is known yet."""
    gap: Gap | None = None
    has_status_line: bool = False
    """In a terminal: it has the budgeter's status line, or one of the user's that may run that."""
    limits: tuple[Budget, ...] = ()
    """The budgets that bind it, each with only those of its limits that do."""
    rules: Rules = Rules()
    """The rules of its guard, which under hydra may have an environment of its own."""
    unlimited_models: tuple[str, ...] = ()
    """The models that it has lately used, and that every budget's MODEL leaves out."""
    is_only_reported: bool = False
    """Its last turn was counted by its own cost alone, which comes when a turn is over."""
    lacks_rate: bool = False
    """Its dollars count toward no limit, even if TURNS or a quota binds it."""

    @property
    def state(self) -> State:
        return self.gap.state if self.gap else State.PROTECTED

    @property
    def stopping_limits(self) -> tuple[Budget, ...]:
        """The limits that end a running turn. TURNS never does."""
        rules = self.rules
        return tuple(
            budget
            for budget in self.limits
            if rules.can_cancel
            and budget.hard_micro_cents is not None
            and (rules.strict or budget.scope.ends_with_turn)
        )


class Evidence(NamedTuple):
    """The facts by which routes are judged."""

    here: SpendLabels
    status: Status
    own_rules: Rules | None
    """The rules of a guard started from this shell, or None if the settings have an error."""
    uses: Sequence[Use]
    can_save: bool


def judged(route: Route, evidence: Evidence) -> Route:
    """Fills in the limits that bind a route, and the most serious of its gaps."""
    if route.state is State.UNGUARDED:
        return route
    status = evidence.status
    hydras_rules = None if status.settings_error else status.rules
    rules = hydras_rules if route.source == HYDRA else evidence.own_rules
    if rules is None:
        return route._replace(gap=Gap.BAD_SETTINGS)
    limited = _with_limits(route._replace(rules=rules), evidence)
    if limited.state is not State.NO_LIMIT and not evidence.can_save:
        return limited._replace(gap=Gap.FAULTY_GUARD)
    return _during_pause(limited, status) if limited.limits else limited


def _during_pause(route: Route, status: Status) -> Route:
    """A pause leaves only the team's limits in force."""
    if in_force := tuple(budget for budget in route.limits if not status.is_paused(budget)):
        return route._replace(limits=in_force)
    return route._replace(gap=Gap.PAUSED)


def _with_limits(route: Route, evidence: Evidence) -> Route:
    rules, labels = route.rules, evidence.here._replace(agent=route.agent)
    uses = [use for use in evidence.uses if use.agent == route.agent]
    money_gap = _money_gap(route, uses, evidence.status)
    is_only_reported = _reports_cost(route, evidence.status) and route.source != TERMINAL
    route = route._replace(is_only_reported=is_only_reported, lacks_rate=money_gap is Gap.NO_RATE)
    limits, gaps, doubts = [], [], []
    for budget in rules.budgets:
        if not budget.selection._replace(models=()).covers(labels):
            continue
        gap = _quota_gap(route, budget, uses, evidence.status) if budget.quota else money_gap
        if not budget.quota and budget.unit(rules.currency) != rules.currency:
            gap = Gap.UNCOUNTED
        # A limit of zero refuses every prompt, whatever is counted.
        if gap and gap.state is State.NO_LIMIT and budget.hard_micro_cents:
            gaps.append(gap)
            budget = budget._replace(hard_micro_cents=None)
        if budget.hard_micro_cents is not None or budget.turns is not None:
            limits.append(budget)
            is_sure = budget.turns is not None or budget.admits_nothing
            doubts.append(None if is_sure else gap)
    if not limits:
        return route._replace(gap=next(iter(gaps), Gap.NO_BUDGET))
    if left_out := _models_left_out(limits, uses):
        return route._replace(gap=Gap.MODEL_LEFT_OUT, unlimited_models=left_out)
    doubt = doubts[0] if all(doubts) else None
    return route._replace(gap=route.gap or doubt, limits=tuple(limits))


def _money_gap(route: Route, uses: Sequence[Use], status: Status) -> Gap | None:
    """Why a limit in money doesn't bind the agent, or may not."""
    rules = route.rules
    if not rules.is_metered(route.agent) and not _reports_cost(route, status):
        return Gap.UNMETERED
    latest_currency = next((use.currency for use in reversed(uses) if use.currency), "")
    needs_own_prices = not rules.takes_dollars and latest_currency != rules.currency
    if needs_own_prices and (gap := _gap_in_own_prices(rules, uses)):
        return gap
    is_foreign = latest_currency not in ("", DOLLARS, rules.currency)
    if is_foreign or any(each.agent == route.agent and each.gap for each in status.agents):
        return Gap.UNCOUNTED
    has_silent_log = any(fault.agent == route.agent for fault in status.silent_logs)
    return Gap.SILENT_LOG if has_silent_log else None


def _reports_cost(route: Route, status: Status) -> bool:
    return any(each.agent == route.agent and each.counted == "reported" for each in status.agents)


def _gap_in_own_prices(rules: Rules, uses: Sequence[Use]) -> Gap | None:
    """Which models an agent needs a price for is known only once it has been used."""
    models = _real_models(uses)
    has_price_for_any_model = rules.own_price("") is not None
    if has_price_for_any_model or (models and all(map(rules.own_price, models))):
        return None
    return Gap.PRICES_UNTRIED if rules.prices and not models else Gap.NO_RATE


def _quota_gap(route: Route, budget: Budget, uses: Sequence[Use], status: Status) -> Gap | None:
    """In a terminal, a quota can be learnt only from the agent's log or its status line."""
    has_no_source = route.source == TERMINAL and not (
        route.has_status_line or agents.named(route.agent).logs_quota
    )
    if has_no_source or route.agent in status.unbound.get(budget.name, ()):
        return Gap.NO_QUOTA
    return None if uses else Gap.QUOTA_UNSEEN


def _models_left_out(limits: Sequence[Budget], uses: Sequence[Use]) -> tuple[str, ...]:
    return tuple(
        model
        for model in _real_models(uses)
        if not any(
            Selection(models=each.models).covers(SpendLabels(model=model)) for each in limits
        )
    )


def _real_models(uses: Sequence[Use]) -> list[str]:
    return sorted({use.model for use in uses} - {*ALIASES})
