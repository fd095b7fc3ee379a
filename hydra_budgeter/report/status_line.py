"""The line that an agent shows under its prompt: where one session stands."""

from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.common.status_line import StatusInput
from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.quotas import Quota, QuotaReport
from hydra_budgeter.core.budgets.rules import TOTAL, Rules
from hydra_budgeter.core.budgets.windows import QUOTAS_MS, quota_name
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import SessionKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, LogProgress
from hydra_budgeter.core.money import MICRO_CENTS, PERCENT, spell
from hydra_budgeter.core.periods import local
from hydra_budgeter.core.session.context import HOOKS
from hydra_budgeter.core.wording.text import clipped, counted, joined
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.report.kept_rules import report_on_settings, rules_of
from hydra_budgeter.report.nearest import fraction, nearest, share, span_of
from hydra_budgeter.store import sums
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.store.runs import read_runs
from hydra_budgeter.store.store import Store

_TURN_SHARE = 0.75
"""A running turn's cap is shown once this much of it is spent."""
_NAME_LENGTH = 24


class Redraw:
    """One run of `budgeter statusline`. It writes to the ledger only a quota that is news."""

    def __init__(self, home: Home, agent: Agent, told: StatusInput) -> None:
        self._home, self._agent, self._told = home, agent, told
        files = (told.log,) if told.log else ()
        self._location = LogLocation(told.session, told.folder, home.environment, files=files)
        self._hooks_file = Path(agent.hooks.folder(self._location), agent.hooks.file)
        self._has_hooks = _mentions(self._hooks_file, f" hook {agent.name}")
        own = report_on_settings(home)
        self._has_bad_settings = bool(own.refusing)
        # A guard that is running keeps its last good settings.
        runs = read_runs(home) if own.refusing else []
        reports = (run.report for run in runs if run.role == HOOKS.role and run.report)
        report = next((each for each in reports if not each.refusing), own)
        self._rules, self._has_limits = rules_of(report), not report.refusing

    def is_log_ahead(self) -> bool:
        """Whether the session's log has calls that are to be charged, and that the ledger lacks."""
        is_counted = self._has_hooks and self._rules.is_metered(self._agent.name)
        if not (is_counted and self._has_limits and self._location.is_safe):
            return False
        with closing(Store(self._home, "", may_write=False)) as store:
            progress = store.look_up(self._progress)
        log = self._agent.log(self._location, progress.cursors if progress else ())
        return bool(log.read(is_thorough=False) or log.has_more)

    def line(self) -> str:
        """Raises UserError if the ledger can't be used at all."""
        with closing((reader := LedgerSync(self._home, self._rules, may_write=False)).store):
            ledger, progress = reader.ledger, reader.look_up(self._progress)
            # A session of hydra's may go on in a terminal, and then keeps its key.
            own_key = SessionKey.in_terminal(self._agent.name, self._told.session)
            ledger.watch(key := progress.session if progress else own_key)
            reader.sync()
            costs = reader.look_up(lambda db: sums.of_session(db, key, BEFORE_ALL_RESETS))
        labels = self._labels(ledger, key)
        self._record_quotas(ledger, labels.agent)
        accounts = [each for each in ledger.accounts_of(key, labels) if each.budget.has_limit]
        # A narrow screen cuts the line's end, so what is wrong comes first.
        parts = [*self._faults(), *_waiting(ledger, key), *_limits(ledger, accounts)]
        if reader.outcome.problems:
            parts.append("ledger needs `budgeter doctor`")
        if costs or (self._told.session and self._has_hooks):
            parts.append(f"session {_amounts(costs) or spell(0, self._rules.currency)}")
        parts += [*_budgets(ledger, accounts), *_quotas(ledger, labels.agent, accounts)]
        return " · ".join(parts) or "no limit"

    def _progress(self, database: Database) -> LogProgress | None:
        return next(reversed(database.progress_in_log(self._told.session)), None)

    def _labels(self, ledger: Ledger, key: SessionKey) -> SpendLabels:
        """The gate goes by the folder that a session began in, and by its present model."""
        known = ledger.facts.counted.get(key) or ledger.facts.named.get(key)
        stored = known.labels if known else SpendLabels()
        if not stored.folder:
            stored = stored.filled_from(labels_at(self._told.folder))
        model = self._told.model or stored.model
        return stored._replace(agent=stored.agent or self._agent.name, model=model)

    def _record_quotas(self, ledger: Ledger, agent: str) -> None:
        for report in self._told.quotas:
            known = ledger.facts.quotas.get((agent, report.window))
            if at_ms := self._time_of(report, known, ledger.facts.reset_number):
                ledger.hear_quotas(agent, [report._replace(at_ms=at_ms)], now_ms())
        if news := [row for row in ledger.unwritten.values() if isinstance(row, Quota)]:
            writer = LedgerSync(self._home, Rules(budgets=()))
            with closing(writer.store), suppress(UserError):
                for quota in news:
                    writer.ledger.post(quota)
                writer.sync()

    def _time_of(self, report: QuotaReport, known: Quota | None, reset_number: int) -> int:
        """When the provider gave this figure. Zero if it may be old, or would change nothing.

        An idle window repeats what its last call told it, so a figure is dated as that call.
        """
        assert self._agent.status_line is not None
        is_news = known is None or known.resets_ms <= now_ms()
        if known and known.resets_ms == report.resets_ms:
            is_news = report.used > known.used
            if not is_news and known.reset_number == reset_number:
                return 0
        if called_ms := self._agent.status_line.last_call_ms(self._location):
            # The first call in a new window may not be in the log yet.
            return max(called_ms, report.resets_ms - QUOTAS_MS[report.window])
        return now_ms() if is_news else 0

    def _faults(self) -> Iterator[str]:
        if self._has_bad_settings:
            yield "bad settings"
        folder = Path(self._told.folder).absolute()
        switches = self._agent.hooks.switches(self._hooks_file, folder, self._home.environment)
        if not (self._has_hooks and self._has_limits) or any(switches):
            yield "unguarded"


def _mentions(path: Path, text: str) -> bool:
    with suppress(OSError):
        return path.is_file() and text.encode() in path.read_bytes()
    return False


def _amounts(costs: list[sums.SessionSum]) -> str:
    """Spend in a currency that has no RATE stands beside the rest."""
    return " + ".join(
        ("~" if each.estimated_micro_cents else "") + spell(each.micro_cents, each.currency)
        for each in costs
        if each.micro_cents
    )


def _budgets(ledger: Ledger, accounts: list[Account]) -> Iterator[str]:
    rules = ledger.rules
    lasting = [each for each in accounts if each.budget.scope.is_stored and not each.budget.quota]
    if lasting:
        account = nearest(_closed(ledger, lasting) or lasting)
        budget = account.budget
        is_only = budget == rules.sole_budget or (budget.name == TOTAL and len(lasting) == 1)
        name = "" if is_only else clipped(budget.name, _NAME_LENGTH)
        is_for_session = budget.scope.is_per_session and budget.window.length_ms is None
        span = "this session" if is_for_session else span_of(budget)
        yield joined(name, fraction(account, rules), span)
    caps = [each for each in accounts if each.budget.scope.ends_with_turn]
    if near := [each for each in caps if each.spent_micro_cents and share(each) >= _TURN_SHARE]:
        yield f"{fraction(nearest(near), rules)} this turn"


def _quotas(ledger: Ledger, agent: str, accounts: list[Account]) -> Iterator[str]:
    for window in QUOTAS_MS:
        quota = ledger.facts.quotas.get((agent, window))
        if quota and quota.resets_ms > now_ms():
            text = f"{quota_name(window)} {quota.used // MICRO_CENTS}%"
            # After a reset, an account has no figure until the next call.
            bound = (each for each in accounts if each.budget.quota == window)
            limits = [each.hard_micro_cents for each in bound if each.spent_micro_cents]
            lowest = min((each for each in limits if each is not None), default=None)
            yield text if lowest is None else f"{text} (limit {spell(lowest, PERCENT)})"


def _limits(ledger: Ledger, accounts: list[Account]) -> Iterator[str]:
    if _closed(ledger, accounts):
        yield "limit reached"
    if pause := ledger.pause:
        is_partial = any(not ledger.is_paused(each.budget) for each in accounts)
        until = _clock(pause.until_ms, ledger.rules)
        yield f"{'own limits ' if is_partial else ''}paused until {until}"


def _waiting(ledger: Ledger, key: SessionKey) -> Iterator[str]:
    places = dict(ledger.places())
    if (own := places.get(key)) and own.reason:
        yield f"your prompt waits for room, until {_clock(own.until_ms, ledger.rules)} at most"
    elif places:
        yield f"{counted(len(list(ledger.places())), 'prompt')} waiting"


def _closed(ledger: Ledger, accounts: list[Account]) -> list[Account]:
    return [each for each in accounts if each.is_exhausted and not ledger.is_paused(each.budget)]


def _clock(at_ms: int, rules: Rules) -> str:
    return local(at_ms, rules.zone).strftime("%H:%M")
