"""Adds a ledger's entries up into the parts of shared accounts and the lines of the team's report.

A part or a line is the running total of one origin, the process that saw the spend, in one session.
The server keeps the highest total that it has seen, so any copy of a ledger can deliver it again.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import tzinfo
from operator import add
from typing import NamedTuple

from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.identity import HYDRA, NO_SESSION, AccountKey, SessionKey
from hydra_budgeter.core.ledger.rows import (
    BEFORE_ORIGINS,
    FOUND,
    RECOVERED,
    TAKEN_BACK,
    Entry,
    Grant,
)
from hydra_budgeter.core.ledger.team_rows import Progress, TeamMark, TeamTotal
from hydra_budgeter.core.periods import DAY_MS, LAST_MS, QUARTER_MS, bounds, local
from hydra_budgeter.settings import values
from hydra_budgeter.store.deliveries import Deliveries, EntryPage
from hydra_budgeter.team.naming import digest, selectors_of
from hydra_budgeter.team.wire import AccountUpdate, Figures, Part, ReportLine

REPORT = ""
"""Stands for the report where a budget's name is expected."""
REPORT_DAYS = 400
SHARED_WINDOW_STEPS = 360
"""A shared rolling window lets its spend go in this many steps."""
WHOLE_SESSION = ""
"""The origin of a total that has all of one ledger's spend in a session."""
_FORMAT = 2
"""Raising this makes every home deliver its past again. Since format 2, deliveries name logs."""


class Upload:
    """What one delivery carries."""

    def __init__(self) -> None:
        self.parts: defaultdict[AccountKey, list[Part]] = defaultdict(list)
        self.old_totals: dict[AccountKey, Figures] = {}
        self.old_granted: defaultdict[AccountKey, int] = defaultdict(int)
        self.lines: list[ReportLine] = []
        self.logs: list[tuple[str, str]] = []

    @property
    def accounts(self) -> set[AccountKey]:
        return {*self.parts, *self.old_totals, *self.old_granted}

    def add_to(self, update: AccountUpdate, key: AccountKey) -> None:
        update.parts, update.old_totals = self.parts.get(key), self.old_totals.get(key)
        update.old_granted = self.old_granted.get(key)


class BudgetAggregation(NamedTuple):
    """Adds entries up for one shared budget in its present period."""

    budget: Budget
    key: AccountKey
    rules: Rules
    installation: str
    start: Progress
    since_ms: int
    mark: TeamMark
    team_period: tuple[str, int]
    known_totals: list[TeamTotal]
    """The last totals that the server has given this home, for all budgets."""

    @classmethod
    def of(
        cls,
        accounts: BudgetAccounts,
        rules: Rules,
        installation: str,
        known_totals: list[TeamTotal],
    ) -> "BudgetAggregation":
        budget, mark = accounts.budget, accounts.team_mark
        assert mark is not None
        selectors = budget.agents, budget.models, budget.folders
        selector = Budget(
            "", None, None, None, None, budget.per, *selectors, projects=budget.projects
        )
        start = Progress(
            budget.name, digest([_FORMAT, aggregation_terms(accounts)]), selections=(selector,)
        )
        since_ms = max(
            accounts.span.opens_ms + accounts.ahead_ms if accounts.span.opens_ms else 0,
            mark.from_ms,
        )
        span = since_ms, mark, accounts.team_period
        return cls(budget, accounts.key, rules, installation, start, *span, known_totals)

    @property
    def until_ms(self) -> int:
        _, closes_ms = self.team_period
        return closes_ms or LAST_MS

    def load(self, upload: Upload, source: Deliveries, page: EntryPage, progress: Progress) -> None:
        span, step_ms = range(self.since_ms, self.until_ms), self._step_ms
        if step_ms:
            # Send only the steps that have changed, but the whole total of each.
            first_step_ms = page.first_ms - page.first_ms % step_ms
            span = range(max(self.mark.from_ms, first_step_ms), span.stop)
        # Release 0.1.0 kept one total for each installation, except in rolling windows.
        has_old_totals = not step_ms
        for session in page.sessions:
            entries = source.of_session(session, span, step_ms)
            if has_old_totals:
                entries = [entry for entry in entries if entry.origin != BEFORE_ORIGINS]
            name = session_name(session, self.installation)
            for (key, origin, leaves_ms), figures in self._sums(_by_origin(entries), progress):
                upload.parts[key].append(Part(name, origin, figures, leaves_ms))
        if has_old_totals and page.has_last_old_entry:
            old = [(WHOLE_SESSION, entry) for entry in source.before_origins(span)]
            # The selectors may have changed since, so an account without entries gets a zero.
            upload.old_totals |= dict.fromkeys(self._known_accounts(), Figures())
            for (key, _, _), figures in self._sums(old, progress):
                upload.old_totals[key] = figures

    def load_grants(self, upload: Upload, grants: Iterable[Grant], period: range) -> None:
        """Sends grants from before a reset too. Only the server knows each member's resets."""
        for grant in grants:
            if grant.account.whole_budget != self.key or grant.reset_number < self.mark.from_reset:
                continue
            if grant.team_ms and grant.team_ms in period:
                figures = Figures(granted=grant.micro_cents)
                part = Part(grant.id, "grant", figures, self._leaves(grant.team_ms), grant.team_ms)
                upload.parts[grant.account].append(part)
            elif not grant.team_ms and self.since_ms <= grant.at_ms < self.until_ms:
                upload.old_granted[grant.account] += grant.micro_cents

    def _known_accounts(self) -> list[AccountKey]:
        """This budget's accounts in this period that the home knows of and can spend from."""
        return [
            total.account
            for total in self.known_totals
            if total.account.whole_budget == self.key
            and (total.period, total.closes_ms) == self.team_period
            and not self.rules.is_another_members(self.budget, total.account)
        ]

    @property
    def _step_ms(self) -> int:
        length_ms = self.budget.rolling_ms
        return max(1, length_ms // SHARED_WINDOW_STEPS) if length_ms else 0

    def _leaves(self, at_ms: int) -> int:
        step_ms, length_ms = self._step_ms, self.budget.rolling_ms
        return at_ms - at_ms % step_ms + step_ms + length_ms if length_ms else 0

    def _sums(
        self, entries: Iterable[tuple[str, Entry]], progress: Progress
    ) -> Iterable[tuple[tuple[AccountKey, str, int], Figures]]:
        """Sums by account, origin and step. Zeros take back what only earlier selectors covered."""
        sums: dict[tuple[AccountKey, str, int], Figures] = {}
        own_currency = self.rules.currency
        for origin, entry in entries:
            is_counted = (entry.currency or own_currency) == self.budget.unit(own_currency)
            figures = Figures(entry.micro_cents * is_counted, entry.turns)
            for selector in progress.selections:
                if entry.reset_number >= self.mark.from_reset and selector.selection.covers(
                    entry.labels
                ):
                    label = selector.scope.label(
                        NO_SESSION, entry.labels, selector.folders, self.rules.member
                    )
                    cell = self.key._replace(scope=label), origin, self._leaves(entry.at_ms)
                    is_present = selector in self.start.selections
                    sums[cell] = sums.get(cell, Figures()).plus(
                        figures if is_present else Figures()
                    )
        return [
            (cell, Figures(max(0, each.spent), max(0, each.turns))) for cell, each in sums.items()
        ]


def aggregation_terms(accounts: BudgetAccounts) -> tuple[object, ...]:
    """Everything that decides which entries go to which of a budget's accounts."""
    budget = accounts.budget
    return accounts.team_period, accounts.team_mark, selectors_of(budget), budget.per


class ReportAggregation(NamedTuple):
    """Adds entries up for the team's report, which covers all spend."""

    rules: Rules
    installation: str
    since_ms: int

    @classmethod
    def of(cls, rules: Rules, installation: str, now_ms: int) -> "ReportAggregation":
        return cls(rules, installation, now_ms - (REPORT_DAYS + 1) * DAY_MS)

    @property
    def start(self) -> Progress:
        name = getattr(self.rules.team_zone, "key", None) or ""
        return Progress(REPORT, digest([_FORMAT, name]), zones=(name,))

    def load(self, upload: Upload, source: Deliveries, page: EntryPage, progress: Progress) -> None:
        if not page.sessions:
            return
        zone = self.rules.team_zone
        earlier = [values.zone(name) for name in progress.zones if name not in self.start.zones]
        # Send only the days that have changed, unless a new zone has moved all of them.
        first_ms = self.since_ms if earlier else max(self.since_ms, page.first_ms)
        span = range(bounds("day", first_ms, zone)[0], LAST_MS)
        for session in page.sessions:
            entries = list(_by_origin(source.of_session(session, span, QUARTER_MS)))
            name = session_name(session, self.installation)
            lines = {
                line[:2]: line._replace(figures="")
                for each in earlier
                for line in self._lines(name, entries, each)
            }
            lines |= {line[:2]: line for line in self._lines(name, entries, zone)}
            upload.lines += lines.values()

    def _lines(
        self, name: str, entries: list[tuple[str, Entry]], zone: tzinfo
    ) -> Iterator[ReportLine]:
        sums: dict[tuple[str, str], tuple[int, ...]] = {}
        last_ms: dict[str, int] = {}
        for origin, entry in entries:
            names = self.rules.for_team(entry.project), entry.agent, entry.model
            day = local(entry.at_ms, zone).date().isoformat()
            cell = day, json.dumps([name, origin, *names, entry.currency or self.rules.currency])
            estimated = entry.estimated_micro_cents
            figures = (
                *(entry.micro_cents, max(0, estimated), max(0, -estimated)),
                *(entry.input_tokens, entry.output_tokens),
                *(entry.cache_write_tokens, entry.cache_read_tokens),
                *(entry.miss_micro_cents, entry.micro_cents if entry.subagent else 0),
            )
            sums[cell] = tuple(map(add, sums[cell], figures)) if cell in sums else figures
            last_ms[day] = entry.at_ms
        for (day, cell_name), summed in sums.items():
            if weight := sum(kept := [max(0, each) for each in summed]):
                expires_ms = bounds("day", last_ms[day], zone)[1] + (REPORT_DAYS + 1) * DAY_MS
                yield ReportLine(day, cell_name, " ".join(map(str, (weight, *kept))), expires_ms)


Aggregation = BudgetAggregation | ReportAggregation
"""Where entries are delivered to. Each holds only values, because the store's thread uses it."""


def session_name(session: SessionKey, installation: str) -> str:
    """Only hydra's ids are sure to differ between machines, so others include the installation."""
    return digest([session, "" if session.owner == HYDRA else installation], 16)


def _by_origin(entries: list[Entry]) -> Iterator[tuple[str, Entry]]:
    """Pairs each of a session's entries with the origins under which it is delivered.

    Spend that no guard saw has no origin of its own, so it is sent in the whole session's total.
    Recovered spend alone is no reason to send that total, because the lost ledger delivered it.
    """
    has_unseen = any(entry.origin in (FOUND, BEFORE_ORIGINS) for entry in entries)
    for entry in entries:
        if entry.origin not in (FOUND, BEFORE_ORIGINS, RECOVERED, TAKEN_BACK):
            yield entry.origin, entry
        if has_unseen and entry.origin != TAKEN_BACK:
            yield WHOLE_SESSION, entry
