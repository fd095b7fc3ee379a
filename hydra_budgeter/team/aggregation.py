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
from hydra_budgeter.core.ledger import rows
from hydra_budgeter.core.ledger.rows import Entry, Grant
from hydra_budgeter.core.ledger.team_rows import Progress, TeamTotal
from hydra_budgeter.core.periods import DAY_MS, LAST_MS, QUARTER_MS, bounds, local
from hydra_budgeter.settings import values
from hydra_budgeter.store.deliveries import Deliveries, EntryPage, LedgerName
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
"""Raising this makes every home deliver its budgets again. Since 2, deliveries name logs."""
_REPORT_FORMAT = 3
"""The same for the report. Since 3, its lines come with their `CauseFigures`."""


class CauseFigures(NamedTuple):
    """What a line of the report needs beside its own figures, to be split by cause.

    These are stored as a line of the same name under `causes_of(day)`.
    """

    of_calls_micro_cents: int = 0
    """The part of the line's spend that was charged with its tokens."""
    hour_write_tokens: int = 0
    web_searches: int = 0
    missed_tokens: int = 0
    expired_micro_cents: int = 0


def causes_of(day: str) -> str:
    return f"{day}:causes"


class Upload:
    """What one delivery carries."""

    def __init__(self) -> None:
        self.parts: defaultdict[AccountKey, list[Part]] = defaultdict(list)
        self.old_totals: dict[AccountKey, Figures] = {}
        self.old_granted: defaultdict[AccountKey, int] = defaultdict(int)
        self.lines: list[ReportLine] = []
        self.logs: list[tuple[str, str, str]] = []

    @property
    def accounts(self) -> set[AccountKey]:
        return {*self.parts, *self.old_totals, *self.old_granted}

    def add_to(self, update: AccountUpdate, key: AccountKey) -> None:
        update.parts, update.old_totals = self.parts.get(key), self.old_totals.get(key)
        update.old_granted = self.old_granted.get(key)


class BudgetAggregation:
    """Adds entries up for one shared budget in its present period."""

    def __init__(self, accounts: BudgetAccounts, rules: Rules, totals: list[TeamTotal]) -> None:
        """`totals` are the last that the server has given this home, for all budgets."""
        assert accounts.team_mark is not None
        budget, ahead_ms = accounts.budget, accounts.ahead_ms
        self.budget, self.key, self.mark = budget, accounts.key, accounts.team_mark
        self.rules, self.known_totals, self.team_period = rules, totals, accounts.team_period
        selector = Budget("", per=budget.per, **budget.selection._asdict())
        terms = digest([_FORMAT, aggregation_terms(accounts)])
        self.start = Progress(budget.name, terms, selections=(selector,))
        self.period_opens_ms = accounts.period.opens_ms + ahead_ms if budget.period else 0
        opens_ms = accounts.span.opens_ms + ahead_ms if accounts.span.opens_ms else 0
        self.since_ms = max(opens_ms, self.mark.from_ms)
        self.until_ms = self.team_period[1] or LAST_MS
        self._step_ms = max(1, budget.rolling_ms // SHARED_WINDOW_STEPS) if budget.rolling_ms else 0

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
            if self._has_found_and_uncounted(entries):
                # The server needs the time of each uncounted call.
                entries = source.of_session(session, span, 1)
            if has_old_totals:
                entries = [entry for entry in entries if entry.origin != rows.BEFORE_ORIGINS]
            name = session_name(session, source.ledger_name)
            for key, part in self._parts(name, _by_origin(entries), progress):
                upload.parts[key].append(part)
        if has_old_totals and not progress.position and (old := source.before_origins(span)):
            # The selectors may have changed since, so an account without entries gets a zero.
            upload.old_totals |= dict.fromkeys(self._known_accounts(), Figures())
            for key, part in self._parts("", ((WHOLE_SESSION, each) for each in old), progress):
                upload.old_totals[key] = part.figures

    def load_grants(self, upload: Upload, grants: Iterable[Grant]) -> None:
        """Sends grants from before a reset too. Only the server knows each member's resets."""
        for grant in grants:
            if grant.account.whole_budget != self.key or grant.reset_number < self.mark.from_reset:
                continue
            if grant.team_ms and self.period_opens_ms <= grant.team_ms < self.until_ms:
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

    def _leaves(self, at_ms: int) -> int:
        step_ms, length_ms = self._step_ms, self.budget.rolling_ms
        return at_ms - at_ms % step_ms + step_ms + length_ms if length_ms else 0

    def _has_found_and_uncounted(self, entries: list[Entry]) -> bool:
        counted = [each for each in entries if each.reset_number >= self.mark.from_reset]
        return len(counted) < len(entries) and any(each.origin == rows.FOUND for each in counted)

    def _parts(
        self, name: str, entries: Iterable[tuple[str, Entry]], progress: Progress
    ) -> Iterator[tuple[AccountKey, Part]]:
        """One for each account, origin and step. Zeros take back what earlier selectors covered."""
        cells = defaultdict[tuple[str, str, int], list[Entry]](list)
        unit, own_currency = self.budget.unit(self.rules.currency), self.rules.currency
        for origin, entry in entries:
            if (entry.currency or own_currency) != unit:
                entry = entry._replace(micro_cents=0)
            for each in (s for s in progress.selections if s.selection.covers(entry.labels)):
                scope = each.scope.label(NO_SESSION, entry.labels, each.folders, self.rules.member)
                is_present = each in self.start.selections
                cell = cells[scope, origin, self._leaves(entry.at_ms)]
                cell.append(entry if is_present else entry._replace(micro_cents=0, turns=0))
        from_reset = self.mark.from_reset
        for (scope, origin, leaves_ms), cell in cells.items():
            if not (counted := [each for each in cell if each.reset_number >= from_reset]):
                continue
            spent, turns = sum(e.micro_cents for e in counted), sum(e.turns for e in counted)
            part = Part(name, origin, Figures(max(0, spent), max(0, turns)), leaves_ms)
            left_out = (e for e in cell if e.reset_number < from_reset and origin == WHOLE_SESSION)
            uncounted = tuple((each.at_ms, each.micro_cents) for each in left_out)
            part = part._replace(first_ms=min(e.at_ms for e in counted), uncounted=uncounted)
            yield self.key._replace(scope=scope), part


def aggregation_terms(accounts: BudgetAccounts) -> tuple[object, ...]:
    """Everything that decides which entries go to which of a budget's accounts."""
    budget = accounts.budget
    return accounts.team_period, accounts.team_mark, selectors_of(budget), budget.per


class ReportAggregation:
    """Adds entries up for the team's report, which covers all spend."""

    def __init__(self, rules: Rules, now_ms: int) -> None:
        self.rules, self.since_ms = rules, now_ms - (REPORT_DAYS + 1) * DAY_MS
        zone_name = getattr(rules.team_zone, "key", None) or ""
        self.start = Progress(REPORT, digest([_REPORT_FORMAT, zone_name]), zones=(zone_name,))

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
            name = session_name(session, source.ledger_name)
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
            line = json.dumps([name, origin, *names, entry.currency or self.rules.currency])
            estimated = entry.estimated_micro_cents
            figures = (
                *(entry.micro_cents, max(0, estimated), max(0, -estimated)),
                *entry.tokens,
                *(entry.miss_micro_cents, entry.micro_cents if entry.subagent else 0),
            )
            for key, more in ((day, figures), (causes_of(day), _cause_figures(entry))):
                before = sums.get((key, line))
                sums[key, line] = tuple(map(add, before, more)) if before else more
                last_ms[key] = entry.at_ms
        for (day, cell_name), summed in sums.items():
            if weight := sum(kept := [max(0, each) for each in summed]):
                expires_ms = bounds("day", last_ms[day], zone)[1] + (REPORT_DAYS + 1) * DAY_MS
                yield ReportLine(day, cell_name, " ".join(map(str, (weight, *kept))), expires_ms)


def _cause_figures(entry: Entry) -> CauseFigures:
    return CauseFigures(
        entry.micro_cents if entry.basis == "call" or any(entry.tokens) else 0,
        entry.hour_write_tokens,
        entry.web_searches,
        entry.missed_tokens,
        entry.expired_micro_cents,
    )


Aggregation = BudgetAggregation | ReportAggregation
"""Where entries are delivered to. Each holds only values, because the store's thread uses it."""


def session_name(session: SessionKey, ledger: LedgerName) -> str:
    """Only hydra's ids are sure to differ between machines, so others include the installation.

    A rebuilt ledger has new names, as it lacks the totals that were delivered under the old ones.
    """
    installation = "" if session.owner == HYDRA else ledger.installation
    return digest([session, installation, *filter(None, [ledger.rebuilt_at])], 16)


def logs_of(session: SessionKey, source: Deliveries) -> Iterator[tuple[str, str, str]]:
    """The server takes sessions that have one of these in common for copies of each other."""
    ledger, logs = source.ledger_name, [digest(log, 16) for log in source.logs_of(session)]
    name, lost = session_name(session, ledger), LedgerName(ledger.installation)
    if ledger.rebuilt_at and source.has_unseen(session):
        # The session's name in the lost ledger serves as one more log, which both have.
        logs.insert(0, old_name := session_name(session, lost))
        yield old_name, old_name, digest(lost)
    # The server adds up the sessions of one ledger, and compares those of different ones.
    ledger = lost if source.has_only_sequel(session) else ledger
    yield from ((log, name, digest(ledger)) for log in logs)


def _by_origin(entries: list[Entry]) -> Iterator[tuple[str, Entry]]:
    """Pairs each of a session's entries with the origins under which it is delivered.

    Spend that no guard saw has no origin of its own, so it is sent in the whole session's total.
    Recovered spend alone is no reason to send that total, because the lost ledger delivered it.
    """
    unseen = [entry for entry in entries if entry.origin in (rows.FOUND, rows.BEFORE_ORIGINS)]
    # Logged calls replace a recovered sum bit by bit, and the server could never lower that sum.
    is_in_log = any(any(entry.tokens) for entry in unseen)
    left_out = (rows.TAKEN_BACK, rows.RECOVERED) if is_in_log else (rows.TAKEN_BACK,)
    for entry in entries:
        if entry.origin not in (rows.FOUND, rows.BEFORE_ORIGINS, rows.RECOVERED, rows.TAKEN_BACK):
            yield entry.origin, entry
        if unseen and entry.origin not in left_out:
            yield WHOLE_SESSION, entry
