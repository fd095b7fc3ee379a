"""Keeps a ledger's shared accounts in step with the team's server."""

import asyncio
import json
import time
from collections.abc import Iterable
from typing import NamedTuple

from hydra_budgeter.core.budgets.accounts import Account, reserve_in
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.identity import NO_SESSION, AccountKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Entry, Grant
from hydra_budgeter.core.ledger.team_rows import TeamClock
from hydra_budgeter.core.periods import HOUR_MS
from hydra_budgeter.home import now_ms
from hydra_budgeter.store.ledger_access import LedgerAccess
from hydra_budgeter.team import apply_reply, leasing, wire
from hydra_budgeter.team.aggregation import aggregation_terms
from hydra_budgeter.team.connection import SLOW_LEDGER, ServerError
from hydra_budgeter.team.diagnostics import definition_of
from hydra_budgeter.team.events import Events
from hydra_budgeter.team.naming import quoted, update_for
from hydra_budgeter.team.policy_sync import PolicySync
from hydra_budgeter.team.server import PATIENT_SECONDS, Server
from hydra_budgeter.team.uploader import Batch, Uploader
from hydra_budgeter.version import __version__

GATE_SECONDS = 0.22
"""How long a prompt waits for the server. With the decision after it, that is under 250 ms."""
CATCH_UP_SECONDS = 5.0
_IDLE_ACCOUNTS = 5
"""Each heartbeat refreshes this many of the accounts that nothing here is using, in rotation."""
_ACCOUNTS_AT_ONCE = 500
_SAVING_SECONDS = 0.2
"""No further save starts after this, as a heartbeat must go even if charges never pause."""


class RequestedAccount(NamedTuple):
    """An account in a request."""

    budget_accounts: BudgetAccounts
    account: Account
    update: wire.AccountUpdate


class PromptAnswer(NamedTuple):
    """The server's answer about a prompt."""

    fits: bool | None
    """None if it fits the server's totals, but this home has spend that those may lack."""
    is_outdated: bool
    """The question went by a policy or a clock that the answer has shown to be wrong."""


class Team:
    """One process's exchanges with the server. Each that asks it may raise ServerError."""

    def __init__(
        self, url: str, ledger: Ledger, access: LedgerAccess, policy_sync: PolicySync
    ) -> None:
        self.server = Server(url, ledger.rules.team)
        self._ledger, self._access, self.policy_sync = ledger, access, policy_sync
        self.uploader, self.leasing = Uploader(ledger, access), leasing.LeaseTracker(ledger)
        self.events = Events(ledger)
        self.has_answered = self.is_up_to_date = False
        self._beating = asyncio.Lock()
        self._next_idle = 0
        self._defined: object = None
        self._found_lacking: set[tuple[AccountKey, int]] = set()

    @property
    def budgets(self) -> list[BudgetAccounts]:
        place = f"{self._ledger.rules.team_place} in "
        return [each for each in self._ledger.budgets.values() if each.key.team.startswith(place)]

    def now_ms(self) -> int:
        """The present time by the server's clock."""
        return now_ms() + self._ledger.facts.of_team(TeamClock, self._ledger.rules).ahead_ms

    async def check_prompt(
        self, name: str, shared: list[Account], reserve: int | None, needs_hold: bool
    ) -> PromptAnswer:
        """Whether a prompt fits all these accounts. If so, its lease is taken in the same step."""
        asked = [self._asked(self._ledger.budgets[each.budget.name], each) for each in shared]
        for _, account, update in asked:
            update.hold = reserve_in(account.budget, reserve) if needs_hold else 0
            self.leasing.note_asked(account.key, name)
        request = self._request([each.update for each in asked])
        request.ask = wire.PromptCheck(name, self._ledger.rules.strict and needs_hold)
        reply, has_new_clock = await self._send(request, GATE_SECONDS)
        is_delivered = await self._apply(asked, request, reply)
        has_new_policy = self.policy_sync.is_behind(reply.policy_ms, self._ledger.rules)
        is_outdated = has_new_clock or has_new_policy
        return PromptAnswer(None if reply.fits and not is_delivered else reply.fits, is_outdated)

    async def beat(self) -> None:
        """Deliver the next of what is new, renew this process's leases and end the rest."""
        async with self._beating:
            if not self.has_answered:
                # What is delivered depends on the server's clock and on the policy.
                await self._exchange([])
            await self._save_outbox()
            try:
                batch = await self.uploader.pack(self.budgets)
                reply = await self._exchange(self._accounts_in_use(), batch)
            except BaseException:
                self.uploader.give_up()
                self.is_up_to_date = False
                raise
            if batch is None:
                # The exchange has still renewed the leases, which stand for that spend meanwhile.
                self.is_up_to_date = False
                raise ServerError(SLOW_LEDGER)
            is_delivered = all(map(self.uploader.is_delivered, self.budgets))
            self.is_up_to_date = is_delivered and self.uploader.is_done and not reply.events

    async def _save_outbox(self) -> None:
        """Saves rows before they are sent, or another guard of this home would count them twice."""
        deadline = time.monotonic() + _SAVING_SECONDS
        while time.monotonic() < deadline:
            rows = len(self._ledger.outbox or ())
            if rows:
                await self._access.try_to_save()
            await self._access.fresh()
            has_grown = len(self._ledger.outbox or ()) > rows
            if not (has_grown and self._access.has_neighbours):
                return

    async def catch_up(self, seconds: float = CATCH_UP_SECONDS) -> None:
        """Sends heartbeats until nothing is left to deliver or to receive, or the time is up."""
        deadline = time.monotonic() + seconds
        await self.beat()
        while not self.is_up_to_date and time.monotonic() < deadline:
            await self.beat()

    async def refresh(self, accounts: list[Account], order: str | None = None) -> None:
        """Fetches these accounts' totals, after the server has carried out any order in each."""
        for start in range(0, len(accounts), _ACCOUNTS_AT_ONCE):
            async with self._beating:
                await self._exchange(accounts[start : start + _ACCOUNTS_AT_ONCE], order=order)

    def accounts(self) -> list[Account]:
        for accounts in self.budgets:
            if not accounts.budget.scope.is_chosen_by_session:
                accounts.account_of(NO_SESSION, SpendLabels())
        return [account for accounts in self.budgets for account in accounts.by_key.values()]

    async def spend_by_member(self, accounts: BudgetAccounts) -> dict[str, int]:
        update = update_for(accounts, accounts.key, self._ledger.rules)
        return await self.server.spend_by_member(update, self.now_ms())

    def _accounts_in_use(self) -> list[Account]:
        self.leasing.forget_idle_sessions()
        accounts, leased = self.accounts(), set(self.leasing.accounts)
        self.leasing.forget_ended([*leased - {account.key for account in accounts}])
        in_use, idle = list[Account](), list[Account]()
        for account in accounts:
            is_only_one = not account.budget.scope.is_chosen_by_session
            is_in_use = is_only_one or account.running_here or account.key in leased
            (in_use if is_in_use else idle).append(account)
        first = self._next_idle if self._next_idle < len(idle) else 0
        self._next_idle = first + _IDLE_ACCOUNTS
        return in_use + idle[first : self._next_idle]

    def _asked(self, accounts: BudgetAccounts, account: Account) -> RequestedAccount:
        update = update_for(accounts, account.key, self._ledger.rules)
        update.leases = self.leasing.of(account) or None
        if account.team and not update.rolling_ms:
            update.revoked = account.team.revoked_micro_cents or None
        if outbox := self.uploader.outbox():
            update.pending = [(n, self._pending(accounts, account, rows)) for n, rows in outbox]
        return RequestedAccount(accounts, account, update)

    def _pending(
        self, accounts: BudgetAccounts, account: Account, rows: Iterable[Entry | Grant]
    ) -> wire.Figures:
        """What these undelivered rows add to the server's totals.

        Another guard of this home reads them in the ledger, and may deliver them first. So beside
        one, their money counts only through the ledger, or for a moment it would count twice.
        """
        figures = apply_reply.figures_in(accounts, account, rows)
        return figures._replace(spent=0) if self._access.has_neighbours else figures

    def _request(self, updates: list[wire.AccountUpdate]) -> wire.ServerRequest:
        ledger = self._ledger
        names = ledger.rules.member, ledger.installation, ledger.writer, self.uploader.receipt.name
        return wire.ServerRequest(self.now_ms(), *names, leasing.LEASE_MS, updates)

    async def _exchange(
        self, accounts: Iterable[Account], batch: Batch | None = None, order: str | None = None
    ) -> wire.Reply:
        ledger, budgets = self._ledger, {each.key: each for each in self.budgets}
        terms = {key.budget: aggregation_terms(each) for key, each in budgets.items()}
        if batch and any(terms[name] != batch.terms.get(name) for name in terms):
            # A budget has changed while the batch was packed.
            self.uploader.give_up()
            batch = None
        wanted = {each.key: each for each in accounts if each.key.whole_budget in budgets}
        for key in batch.upload.accounts if batch else ():
            if (budget_accounts := budgets.get(key.whole_budget)) and key not in wanted:
                wanted[key] = budget_accounts.account_named(key)
        asked = [self._asked(budgets[key.whole_budget], each) for key, each in wanted.items()]
        for _, account, update in asked:
            update.order = order
            if batch:
                batch.upload.add_to(update, account.key)
        request = self._request([each.update for each in asked])
        request.delivery = batch.delivery if batch else None
        defined = request.receipt, ledger.rules, now_ms() // HOUR_MS
        definitions = self._definitions() if defined != self._defined else []
        events = list(self.events.unsent)
        request.beat = wire.Heartbeat(__version__, self.events.until_ms, events, definitions)
        reply, _ = await self._send(request, PATIENT_SECONDS)
        self._defined, self.has_answered = defined, True
        del self.events.unsent[: len(events)]
        if batch:
            self.uploader.confirm(batch, reply)
        for _, account, update in asked:
            self.leasing.note_beat(account.key, update.leases or [])
        await self._apply(asked, request, reply)
        await self.policy_sync.keep_up(self.server, reply.policy_ms, ledger.rules)
        self.events.receive(reply.events)
        return reply

    def _definitions(self) -> list[tuple[str, str]]:
        rules = self._ledger.rules
        return [
            (quoted(budget.name.lower()), json.dumps([rules.member, definition_of(budget, rules)]))
            for budget in (accounts.budget for accounts in self.budgets)
        ]

    async def _send(self, request: wire.ServerRequest, seconds: float) -> tuple[wire.Reply, bool]:
        """Also says whether the reply has changed what is known of the server's clock."""
        sent_ms = now_ms()
        try:
            reply = await self.server.exchange(request, seconds)
        except BaseException:
            self.forget_leases()
            raise
        ahead_ms = reply.now_ms - now_ms(), reply.now_ms - sent_ms
        position = self.uploader.highest_position
        return reply, apply_reply.apply_clock(self._ledger, *ahead_ms, position)

    def forget_leases(self) -> None:
        for account in self.accounts():
            account.leases = None
        self.leasing.forget_ended(self.leasing.accounts)

    async def _apply(
        self, asked: list[RequestedAccount], request: wire.ServerRequest, reply: wire.Reply
    ) -> bool:
        """Posts a reply's resets and totals. Returns whether they hold all of this home's spend."""
        ledger, uploader = self._ledger, self.uploader
        for (accounts, account, _), answer in zip(asked, reply.accounts, strict=True):
            apply_reply.apply_reset(ledger, accounts, account, answer, reply.now_ms)
        # The server's totals may hold what another guard of this home has just written.
        if request.beat or self._access.has_neighbours or ledger.needs_answer(now_ms()):
            await self._access.fresh()
        ledger.advance(now_ms())
        # A reply is out of date if the server has lost deliveries, or a later one came first.
        receipt, outbox = uploader.receipt, uploader.outbox()
        is_current = request.receipt == receipt.name and reply.serial >= receipt.serial
        unsent = [row for serial, rows in outbox if serial > reply.serial for row in rows]
        may_lack_money = self._access.has_neighbours and bool(unsent or request.ask)
        are_delivered = [
            self._apply_total(each, answer, unsent, is_current, may_lack_money)
            for each, answer in zip(asked, reply.accounts, strict=True)
        ]
        return all(are_delivered)

    def _apply_total(
        self,
        asked: RequestedAccount,
        answer: wire.AccountReply,
        unsent: list[Entry | Grant],
        is_current: bool,
        may_lack_money: bool,
    ) -> bool:
        accounts = self._ledger.budgets.get(asked.budget_accounts.budget.name)
        if accounts is None or not accounts.has_accounts_of(asked.budget_accounts):
            return False
        account = accounts.account_named(asked.account.key)
        pending = self._pending(accounts, account, unsent)
        total = apply_reply.total_from(accounts, account, answer, pending)
        is_delivered = is_current and self.uploader.is_delivered(accounts)
        known = accounts.known_total(account.key)
        is_made_anew = known is None or known.made_ms != answer.made_ms
        if is_delivered and is_made_anew and not may_lack_money and total.spent_micro_cents < 0:
            is_delivered = not self._is_newly_lacking(account, asked.update, answer)
        if (total := total.after(known, is_delivered and not may_lack_money)) != known:
            self._ledger.post(total)
        account.leases = answer.leases
        return is_delivered

    def _is_newly_lacking(
        self, account: Account, update: wire.AccountUpdate, answer: wire.AccountReply
    ) -> bool:
        """Delivers a budget again, once, if the server has less than this home's own part of it."""
        if update.rolling_ms or (account.key, answer.made_ms) in self._found_lacking:
            return False
        self._found_lacking.add((account.key, answer.made_ms))
        self.uploader.start_again(account.budget.name)
        return True
