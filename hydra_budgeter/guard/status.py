"""Where every budget stands, gathered from the store and the running guards."""

from collections import Counter
from typing import NamedTuple

from hydra_budgeter.core.accounts import Account, Book
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.facts import Facts, Unpriced
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.periods import HOUR_MS, QUARTER_MS
from hydra_budgeter.core.rules import Rules, Who, matches
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings import values
from hydra_budgeter.store.events import Event, read_events
from hydra_budgeter.store.run_file import HYDRA, Run, read_runs
from hydra_budgeter.store.state import Outcome, StateFile
from hydra_budgeter.store.team.heard import read_heard

SHOWN_ACCOUNTS = 5
SHOWN_EVENTS = 10


class Standing(NamedTuple):
    """One budget."""

    account: Account
    """Its only account, or its fullest."""
    fullest: list[Account]
    """For a budget with PER."""
    burn_micro_cents_per_hour: int | None
    limit_at_ms: int | None
    """When that rate reaches the hard limit, if it does so within the period."""


class Status(NamedTuple):
    is_connected: bool
    wraps: int
    rules: Rules
    budgets: list[Standing]
    other_currencies: dict[str, int]
    settings_error: str
    """While this is set there are no limits to show, and a running guard refuses every prompt."""
    problems: list[str]
    unpriced: list[Unpriced]
    members: dict[str, dict[str, int]]
    """What each member has spent of each shared budget, if the server could be asked."""
    events: list[Event]

    @property
    def is_refusing(self) -> bool:
        """Whether a new session could be refused. Another session's own limit doesn't bind it."""
        return bool(self.settings_error) or any(
            standing.account.is_exhausted
            for standing in self.budgets
            if standing.account.budget.per not in ("session", "turn")
        )


def rules_in_force(home: Home, run: Run | None) -> tuple[Rules, list[str]]:
    """A running guard's, which its environment may have overridden, and what is amiss with them."""
    if run is None:
        from hydra_budgeter.settings.load import load

        settings = load(home)
        return settings.rules, list(settings.warnings)
    if run.refusing:
        raise UserError(run.refusing)
    return run.rules._replace(zone=values.zone(run.zone_name)), list(run.problems)


def gather(home: Home, own: tuple[Facts, Run] | None = None, asks_team: bool = True) -> Status:
    """The transformer passes its `own` figures, which are right even when the disk is full."""
    runs = read_runs(home) | ({HYDRA: own[1]} if own else {})
    hydra = runs.get(HYDRA)
    try:
        (rules, problems), error = rules_in_force(home, hydra), ""
    except UserError as fault:
        from hydra_budgeter.settings.unchecked import rules_without_limits

        rules, problems, error = rules_without_limits(home), [], str(fault)
    is_shared = any(budget.is_shared for budget in rules.budgets)
    if own:
        stored = Outcome(own[0])
    else:  # the server is told this installation's name, which must be the one that it keeps
        stored = (
            StateFile(home).sync(Facts()) if is_shared and asks_team else StateFile(home).read()
        )
    problems += [
        text for text in (stored.recovery, stored.failure) if text and text not in problems
    ]
    ledger = Ledger(rules, stored.facts or Facts(), now_ms(), read_heard(home) if is_shared else {})
    ledger.hear(dict(ledger.heard), now_ms())  # the file may know of a reset that the facts don't
    members: dict[str, dict[str, int]] = {}
    if is_shared and asks_team:
        from hydra_budgeter.guard.lifts import survey

        members, found = survey(home, ledger)
        problems += [text for text in found if not any(each.startswith(text) for each in problems)]
    for run in runs.values():
        for key, figures in run.live.items():
            if (book := ledger.books.get(key.name)) and key.name not in members:
                account = book.account(key.scope)
                account.elsewhere = account.elsewhere.plus(figures)
    return Status(
        hydra is not None and hydra.is_connected,
        len(runs.keys() - {HYDRA}),
        rules,
        [standing_of(book, ledger) for book in ledger.books.values()],
        _other_currencies(ledger),
        error,
        problems,
        _unpriced(ledger),
        members,
        read_events(home, SHOWN_EVENTS),
    )


def _fullness(account: Account) -> tuple[bool, int, int]:
    return (
        account.is_exhausted,
        account.spent_micro_cents - account.granted_micro_cents,
        account.turns,
    )


def standing_of(book: Book, ledger: Ledger) -> Standing:
    used = [each for each in book.accounts.values() if each.spent_micro_cents or each.turns]
    fullest = sorted(used, key=_fullness, reverse=True)[:SHOWN_ACCOUNTS] if book.budget.per else []
    account = fullest[0] if fullest else book.account_of("", Who())
    if account.closes_ms is None or book.budget.per == "turn":
        return Standing(account, fullest, None, None)
    at_ms = ledger.advance_to(now_ms())
    # A rate over the first minutes of a period would be noise.
    elapsed_ms = max(QUARTER_MS, at_ms - max(account.opened_ms, ledger.facts.since_ms))
    spent, hard = account.spent_micro_cents, account.hard_micro_cents
    limit_at_ms = None
    if hard is not None and 0 < spent < hard:
        reached_ms = at_ms + (hard - spent) * elapsed_ms // spent
        limit_at_ms = reached_ms if reached_ms < account.closes_ms else None
    return Standing(account, fullest, spent * HOUR_MS // elapsed_ms, limit_at_ms)


def _unpriced(ledger: Ledger) -> list[Unpriced]:
    """Those that the settings haven't dealt with since."""
    rules = ledger.rules
    return [
        key
        for key, at_ms in ledger.facts.unpriced.items()
        if at_ms
        and not matches(key.agent, rules.unmetered)
        and not (rules.own_price(key.model) if key.model else rules.estimate)
    ]


def _other_currencies(ledger: Ledger) -> dict[str, int]:
    others: Counter[str] = Counter()
    for key, sums in ledger.facts.rows.items():
        if sums.spent_micro_cents and key.currency not in ("", ledger.rules.currency):
            others[key.currency] += sums.spent_micro_cents
    return dict(others)
