"""Budgets, and which sessions they cover."""

from collections.abc import Iterable
from datetime import UTC, tzinfo
from fnmatch import fnmatchcase
from typing import NamedTuple

from hydra_budgeter.core.budgets.exclusions import excluded, included, selects
from hydra_budgeter.core.budgets.scopes import SCOPES, Scope, is_within, under_tilde
from hydra_budgeter.core.budgets.windows import Window
from hydra_budgeter.core.identity import NO_PROJECT, AccountKey, SpendLabels
from hydra_budgeter.core.money import DOLLARS, MICRO_CENTS, PERCENT
from hydra_budgeter.core.periods import AT_MIDNIGHT, Starts

TOTAL = "total"
"""The budget that the keys above the first section describe."""


def matches(name: str, globs: Iterable[str]) -> bool:
    """Whether a glob fits a name, in any case, with or without `provider/` and `[effort]`."""
    name = name.lower()
    short = name.rpartition("/")[2]
    forms = {name, short, name.partition("[")[0], short.partition("[")[0]}
    return any(
        form == glob or fnmatchcase(form, glob) for glob in map(str.lower, globs) for form in forms
    )


def is_project_of(project: str, globs: Iterable[str]) -> bool:
    """A glob may name only a project's last parts: `acme/app` finds `example.org/acme/app`."""
    if not project:
        return NO_PROJECT in globs
    return matches(project, (form for glob in globs for form in (glob, f"*/{glob}")))


class Selection(NamedTuple):
    """The sessions that a budget or a report is about. An empty part leaves none out.

    A word in any part can be an exclusion, so ask `covers`, and don't match the words yourself.
    """

    agents: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    folders: tuple[str, ...] = ()
    projects: tuple[str, ...] = ()

    @property
    def columns(self) -> set[str]:
        """The parts of `SpendLabels` that it looks at."""
        selectors = {"agent": self.agents, "model": self.models, "project": self.projects}
        selectors |= {"folder": self.folders, "main_folder": self.folders}
        return {name for name in SpendLabels._fields if selectors[name]}

    @property
    def of_agents(self) -> "Selection":
        """For questions about an agent, whichever session it runs."""
        return Selection(self.agents)

    def covers(self, labels: SpendLabels) -> bool:
        """No exclusion fits an agent or a model that is unknown, so such spend counts."""
        return (
            (not self.agents or selects(self.agents, labels.agent, matches))
            and (not self.models or selects(self.models, labels.model, matches))
            and (not self.folders or self._covers_folder(labels))
            and (not self.projects or selects(self.projects, labels.project, is_project_of))
        )

    def _covers_folder(self, labels: SpendLabels) -> bool:
        """The innermost folder decides: `~/dev, !~/dev/toy, ~/dev/toy/real` covers the last."""

        def around_session(roots: list[str]) -> list[str]:
            return [root for root in roots if any(is_within(each, root) for each in labels.folders)]

        wanted = included(self.folders)
        inside = around_session(wanted)
        is_left_out = any(
            not any(each != root and is_within(each, root) for each in inside)
            for root in around_session(excluded(self.folders))
        )
        return bool(inside or not wanted) and not is_left_out


class Budget(NamedTuple):
    """A named rule: its limits, the sessions it covers, its window and its scope.

    With `quota`, its limits and its accounts' figures are percentage points, on money's scale.
    """

    name: str
    soft_micro_cents: int | None = None
    hard_micro_cents: int | None = None
    turns: int | None = None
    period: str | None = None
    per: str | None = None
    agents: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    folders: tuple[str, ...] = ()
    is_shared: bool = False
    projects: tuple[str, ...] = ()
    starts: Starts = AT_MIDNIGHT
    rolling_ms: int | None = None
    quota: str | None = None
    has_default_hard: bool = False
    """Nobody has chosen its hard limit."""
    folder_names: tuple[str, ...] = ()
    """In a shared budget, each of `folders` as the whole team calls it, such as `~/app`."""
    currency: str = ""
    """Set only where a team's policy has another one than this machine."""
    is_of_policy: bool = False

    @property
    def window(self) -> Window:
        return Window(self.period, self.starts, self.rolling_ms, self.quota)

    @property
    def is_ban(self) -> bool:
        """It is never waited for or asked about. Beside other limits, a grant has to name it."""
        return self.hard_micro_cents == 0

    @property
    def admits_nothing(self) -> bool:
        """Whether even a new window would have no room."""
        return 0 in (self.hard_micro_cents, self.turns)

    @property
    def has_limit(self) -> bool:
        return self.can_refuse or self.soft_micro_cents is not None

    @property
    def can_refuse(self) -> bool:
        return self.hard_micro_cents is not None or self.turns is not None

    @property
    def can_be_paused(self) -> bool:
        """One member doesn't lift a team's budget, nor a person a script's `--max-cost`."""
        return not (self.is_shared or self.scope.ends_with_run)

    def unit(self, currency: str) -> str:
        """The currency that its amounts are in, or the percent sign."""
        return PERCENT if self.quota else self.currency or currency

    @property
    def scope(self) -> Scope:
        return SCOPES[self.per]

    @property
    def selection(self) -> Selection:
        return Selection(self.agents, self.models, self.folders, self.projects)

    @property
    def columns(self) -> tuple[str, ...]:
        """The parts of `SpendLabels` that this budget looks at."""
        looked_at = {*self.selection.columns, *self.scope.columns}
        return tuple(name for name in SpendLabels._fields if name in looked_at)


def max_cost_budget(micro_cents: int) -> Budget:
    return Budget("--max-cost", hard_micro_cents=micro_cents, per="run")


class OwnPrice(NamedTuple):
    """A [price:GLOB] section, in micro-cents for a million tokens."""

    glob: str
    input: int
    output: int
    cache_write: int | None
    cache_read: int | None
    cache_write_1h: int | None = None


class Rules(NamedTuple):
    """All that the core needs of the settings."""

    budgets: tuple[Budget, ...] = (Budget(TOTAL),)
    currency: str = DOLLARS
    zone: tzinfo = UTC
    strict: bool = False
    reserve_micro_cents: int | None = None
    """None stands for RESERVE=auto."""
    estimate: bool = True
    unmetered: tuple[str, ...] = ()
    prices: tuple[OwnPrice, ...] = ()
    team: str = "default"
    member: str = ""
    server: str = ""
    """The team's server's address, without its password."""
    can_cancel: bool = True
    """False where the front end has no way to cancel a turn."""
    refuses_uncounted: bool = False
    wait_ms: int = 0
    ask_micro_cents: int = 0
    """These two are WAIT and ASK, and each is zero where it is off."""
    policy_ms: int = 0
    """When the team's policy in these rules was published. Zero without one."""
    policy_zone: tzinfo | None = None
    home_folder: str = ""
    """What `~` stands for, in a team."""
    rate_micro_cents: int | None = None
    """RATE: what one US dollar is in the currency."""
    log_folders: tuple[str, ...] = ()
    """LOGS: further folders of agents' logs."""

    @property
    def sole_budget(self) -> Budget | None:
        """The budget that a command means without naming it. None where there are several.

        A ban and a cap on each turn count only where there is no other limit, as nobody runs out
        of those. A cap on a run never counts.
        """
        limited = [each for each in self.budgets if each.has_limit and not each.scope.ends_with_run]
        meant = [each for each in limited if each.scope.is_stored and not each.is_ban] or limited
        return None if len(meant) > 1 else (meant or self.budgets)[0]

    def is_nameless(self, budget: str) -> bool:
        """Whether it is simply "the budget" to its user, who has never called it `total`."""
        return budget == TOTAL and self.sole_budget is not None and self.sole_budget.name == TOTAL

    @property
    def cuts_turns(self) -> bool:
        """Whether some limit is meant to stop a turn that is running."""
        return self.strict or any(budget.scope.ends_with_turn for budget in self.budgets)

    @property
    def takes_dollars(self) -> bool:
        """Whether listed prices and agents' dollar costs can count toward its budgets."""
        return self.currency == DOLLARS or self.rate_micro_cents is not None

    def from_dollars(self, micro_cents: int) -> int:
        """Converts to the budgets' currency, rounding up. Only for rules that take dollars."""
        if self.currency == DOLLARS:
            return micro_cents
        assert self.rate_micro_cents is not None
        return -(-micro_cents * self.rate_micro_cents // MICRO_CENTS)

    @property
    def team_place(self) -> str:
        return f"{self.team} on {self.server}"

    def team_id(self, budget: Budget) -> str:
        """A shared budget's resets and totals hold for one team, server and currency."""
        return f"{self.team_place} in {budget.unit(self.currency)}"

    @property
    def team_zone(self) -> tzinfo:
        return self.policy_zone or self.zone

    def is_another_members(self, budget: Budget, key: AccountKey) -> bool:
        return budget.scope.is_per_member and key.scope != self.member

    def for_team(self, name: str) -> str:
        """A folder under `~` has the same name for every member."""
        return under_tilde(name, self.home_folder)

    @property
    def has_shared_budget(self) -> bool:
        return any(budget.is_shared for budget in self.budgets)

    @property
    def has_quota(self) -> bool:
        return any(budget.quota for budget in self.budgets)

    @property
    def may_keep_prompts(self) -> bool:
        """Whether a prompt can be kept at the gate, to wait for room or for a person's answer."""
        return bool(self.wait_ms or self.ask_micro_cents)

    def is_metered(self, agent: str) -> bool:
        return not (self.unmetered and matches(agent, self.unmetered))

    def is_estimated(self, agent: str) -> bool:
        """Whether an agent's calls are charged even where no log or reading shows them."""
        return self.estimate and self.is_metered(agent)

    def own_price(self, model: str) -> OwnPrice | None:
        """The user's price for a model. Of several, the most specific glob wins."""
        found = (price for price in self.prices if matches(model, [price.glob]))
        return max(found, key=lambda price: len(price.glob.replace("*", "")), default=None)
