"""Each budget's accounts, kept as its kind of window needs."""

from hydra_budgeter.core.budgets.accounts import Account, Part, QuotaAccount, RollingAccount
from hydra_budgeter.core.budgets.quotas import Quota
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.budgets.windows import QUOTAS_MS, Span
from hydra_budgeter.core.identity import NO_SESSION, AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.facts import Facts
from hydra_budgeter.core.ledger.rows import Entry, Grant
from hydra_budgeter.core.ledger.sync import SumsQuery
from hydra_budgeter.core.ledger.team_rows import TeamClock, TeamMark, TeamTotal
from hydra_budgeter.core.periods import HOUR_MS, LAST_MS

STEPS_IN_WINDOW = 3600
"""A rolling window is loaded as sums over this many stretches, and not entry by entry."""


class BudgetAccounts:
    """One budget's accounts. A reset, a grant or a new period has them all opened anew."""

    account_kind = Account

    def __init__(self, budget: Budget, rules: Rules, facts: Facts, now_ms: int) -> None:
        self.budget, self._rules, self._facts = budget, rules, facts
        self.key, self._zone = AccountKey(budget.name), rules.zone
        self.team_mark: TeamMark | None = None
        self.ahead_ms = 0
        """A shared budget goes by the server's clock, which is this far ahead."""
        if budget.is_shared:
            self.key, self._zone = self.key._replace(team=rules.team_id(budget)), rules.team_zone
            self.team_mark = facts.team_mark(budget, rules)
            self.ahead_ms = facts.of_team(TeamClock, rules).ahead_ms
        self.period = self._span_at(now_ms)
        """Outside this span, the accounts are out of date."""
        self.span = self.period
        """The period, or what is left of it after a team's reset."""
        self._reset_ms = max(0, self.team_mark.from_ms - self.ahead_ms) if self.team_mark else 0
        if not (budget.rolling_ms or budget.quota):
            self.span = self.span._replace(opens_ms=max(self.span.opens_ms, self._reset_ms))
        query = SumsQuery(self.span.opens_ms, budget.columns)
        self.query = query if budget.scope.is_stored else None
        """The sums that the accounts are opened from. None if they don't start from entries."""
        self.by_key: dict[AccountKey, Account] = {}
        self._grants = [
            grant
            for grant in facts.grants.values()
            if grant.account.whole_budget == self.key
            and self.span.holds(grant.at_ms)
            and (grant.until_ms is None or grant.until_ms > now_ms)
        ]
        self._covered: dict[SpendLabels, bool] = {}
        self._open(now_ms)

    def _open(self, now_ms: int) -> None:
        scope = self.budget.scope
        if not scope.is_chosen_by_session and not scope.ends_with_turn:
            self.account_of(NO_SESSION, SpendLabels())

    def _span_at(self, now_ms: int) -> Span:
        """The window's span at a moment, converted to this machine's clock."""
        opens_ms, closes_ms = self.budget.window.span_at(now_ms + self.ahead_ms, self._zone)
        return Span(opens_ms and opens_ms - self.ahead_ms, closes_ms and closes_ms - self.ahead_ms)

    def covers(self, labels: SpendLabels) -> bool:
        if (is_covered := self._covered.get(labels)) is None:
            is_covered = self._covered[labels] = self.budget.selection.covers(labels)
        return is_covered

    def key_of(self, session: SessionKey, labels: SpendLabels) -> AccountKey:
        scope = self.budget.scope
        label = scope.label(session, labels, self.budget.folders, self._rules.member)
        owner = session.owner if scope.is_per_session else ""
        return AccountKey(self.budget.name, label, owner, self.key.team)

    def account_of(self, session: SessionKey, labels: SpendLabels) -> Account:
        key = self.key_of(session, labels)
        if (account := self.by_key.get(key)) is None:
            account = self.by_key[key] = self._new_account(key)
        return account

    def add(self, entry: Entry) -> None:
        if placed := self.place(entry):
            self._add_part(*placed)

    def place(self, entry: Entry) -> tuple[Account, Part] | None:
        """The account that an entry counts in, if any, and what it adds."""
        labels = entry.labels
        if not (self.span.counts(entry.at_ms) and self.covers(labels)):
            return None
        account = self.account_of(entry.session_key, labels)
        if entry.reset_number < account.reset_number:
            return None
        # Currencies are never added together.
        own_currency = self._rules.currency
        is_counted = (entry.currency or own_currency) == self.budget.unit(own_currency)
        amounts = (entry.micro_cents, entry.estimated_micro_cents) if is_counted else ()
        return account, Part(entry.at_ms, entry.turns, *amounts)

    def advance(self, now_ms: int) -> None:
        """Keep up with the clock, for a window that moves."""

    def grants_in_force(self, key: AccountKey) -> list[Grant]:
        """The grants of one account or, for the budget's own key, of all its accounts."""
        return [
            grant
            for grant in self._grants
            if key == self.key or grant.account in (key, self.key)
            if grant.reset_number
            >= self._reset_number_of(grant.account if key == self.key else key)
        ]

    def hear_team(self, account: Account) -> None:
        """Give an account the team's figures, unless they are from before or after its reset."""
        assert self.team_mark is not None
        total = self.known_total(account.key)
        if total is None:
            account.team = None
        elif self.is_another_members(account.key):
            account.team = total if total.last_reset_ms >= self.team_mark.last_reset_ms else None
        else:
            account.team = total if total.last_reset_ms == self.team_mark.reset_ms else None

    def is_another_members(self, key: AccountKey) -> bool:
        return self._rules.is_another_members(self.budget, key)

    def known_total(self, key: AccountKey) -> TeamTotal | None:
        return self._facts.team_total(key, *self.team_period)

    @property
    def team_period(self) -> tuple[str, int]:
        """Its kind of window and, by the server's clock, its end. Zero for one without an end."""
        closes_ms = self.span.closes_ms
        kind = f"last {self.budget.rolling_ms}" if self.budget.rolling_ms else self.budget.period
        return kind or "", closes_ms + self.ahead_ms if closes_ms else 0

    def has_accounts_of(self, earlier: "BudgetAccounts") -> bool:
        """Whether a shared budget that was opened anew has the same accounts on the server."""
        is_same_window = (self.key, self.team_period) == (earlier.key, earlier.team_period)
        return is_same_window and self.budget.selection == earlier.budget.selection

    def account_named(self, key: AccountKey) -> Account:
        """An account that nothing here spends from, such as another member's, is not kept."""
        return self.by_key.get(key) or self._new_account(key)

    def hear_quota(self, quota: Quota) -> None:
        """Take in a provider's report, which only a budget with QUOTA has a use for."""

    def _add_part(self, account: Account, part: Part) -> None:
        account.add(part)

    def _reset_number_of(self, key: AccountKey) -> int:
        if self.team_mark:
            return self.team_mark.from_reset
        return self._facts.last_reset(key).reset_number

    def _new_account(self, key: AccountKey) -> Account:
        account = self.account_kind(self.budget, key, self.span, self._reset_number_of(key))
        account.ahead_ms = self.ahead_ms
        for grant in self.grants_in_force(key):
            self._add_part(account, Part(grant.at_ms, granted_micro_cents=grant.micro_cents))
        if self.team_mark:
            self.hear_team(account)
        return account


class RollingBudgetAccounts(BudgetAccounts):
    """Lets entries and grants go as they grow old, so that a decision adds nothing up.

    It is opened anew each hour, which keeps its list of parts short, and whenever the clock has
    been set back, which brings back what had left.
    """

    account_kind = RollingAccount

    def _open(self, now_ms: int) -> None:
        assert self.budget.rolling_ms is not None
        length_ms, hour_ms = self.budget.rolling_ms, now_ms - now_ms % HOUR_MS
        self.period = Span(now_ms, hour_ms + HOUR_MS)
        # The query counts from the hour, so that it is still the same when its answer comes.
        step_ms = max(1, length_ms // STEPS_IN_WINDOW)
        since_ms = max(hour_ms - length_ms, self._reset_ms)
        self.query = SumsQuery(since_ms, self.budget.columns, step_ms=step_ms)
        self._oldest_ms = LAST_MS
        super()._open(now_ms)

    def account_of(self, session: SessionKey, labels: SpendLabels) -> Account:
        account = super().account_of(session, labels)
        account.span = self.span
        return account

    def advance(self, now_ms: int) -> None:
        if not self.period.counts(now_ms):
            return
        self.period = Span(now_ms, self.period.closes_ms)
        self.span = self._span_at(now_ms)
        if self.span.counts(self._oldest_ms):
            return
        self._oldest_ms = LAST_MS
        for account in self.by_key.values():
            assert isinstance(account, RollingAccount)
            account.drop_before(self.span.opens_ms)
            self._oldest_ms = min(self._oldest_ms, account.oldest_ms or LAST_MS)

    def hear_team(self, account: Account) -> None:
        super().hear_team(account)
        assert isinstance(account, RollingAccount)
        account.drop_before(self.span.opens_ms)
        self._oldest_ms = min(self._oldest_ms, account.oldest_ms or LAST_MS)

    def _add_part(self, account: Account, part: Part) -> None:
        if self.span.counts(part.at_ms) and part.at_ms >= self._reset_ms:
            account.add(part)
            self._oldest_ms = min(self._oldest_ms, part.at_ms)


class QuotaBudgetAccounts(BudgetAccounts):
    """Has each agent's last report, and is out of date once the first of their windows ends."""

    account_kind = QuotaAccount

    def _open(self, now_ms: int) -> None:
        self.query, self._opened_ms = None, now_ms
        for quota in self._facts.quotas.values():
            self.hear_quota(quota)

    def add(self, entry: Entry) -> None:
        """Only its provider can say how much of a quota is used."""

    def hear_quota(self, quota: Quota) -> None:
        agents = self.budget.selection.of_agents
        if quota.window != self.budget.quota or not agents.covers(SpendLabels(quota.agent)):
            return
        account = self.account_of(NO_SESSION, SpendLabels(quota.agent))
        assert isinstance(account, QuotaAccount)
        account.is_reported = True
        if quota.resets_ms <= self._opened_ms:
            self.period = self.period._replace(opens_ms=max(self.period.opens_ms, quota.resets_ms))
        elif quota.reset_number >= account.reset_number:
            account.span = Span(quota.resets_ms - QUOTAS_MS[quota.window], quota.resets_ms)
            account.charged_micro_cents = quota.used
            closes_ms = min(self.period.closes_ms or LAST_MS, quota.resets_ms)
            self.period = self.period._replace(closes_ms=closes_ms)


def open_accounts(budget: Budget, rules: Rules, facts: Facts, now_ms: int) -> BudgetAccounts:
    if budget.quota:
        return QuotaBudgetAccounts(budget, rules, facts, now_ms)
    kind = RollingBudgetAccounts if budget.rolling_ms else BudgetAccounts
    return kind(budget, rules, facts, now_ms)
