"""Carries out a reset, a grant or a pause, with the team's server where the budget is shared."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, NamedTuple

from hydra_budgeter.commands import local, pausing
from hydra_budgeter.commands.choosing import (
    FindSpender,
    Spender,
    account_to_raise,
    accounts_meant,
    budget_of_members,
    find_budget,
    other_accounts,
)
from hydra_budgeter.commands.local import Done
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import NO_SESSION, SessionKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.wording import grant_wording
from hydra_budgeter.core.wording.limit_wording import named
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.remedies import SHELL_COMMAND, Audience
from hydra_budgeter.core.wording.text import clipped

if TYPE_CHECKING:
    from hydra_budgeter.team.team import Team


_SHOWN_MEMBERS = 30
_NO_GRANT = "There is no grant to take back."


class Order(NamedTuple):
    """A grant of an amount, the revocation of grants, a pause, or else a reset."""

    budget: str = ""
    amount: str | None = None
    revokes: bool = False
    member: str = ""
    pause_ms: int | None = None
    """The length of a pause. Zero ends the one that is in force."""

    @property
    def kind(self) -> str:
        """As the log calls it."""
        if self.pause_ms is not None:
            return "pause"
        return "grant" if self.amount is not None or self.revokes else "reset"


class CommandRunner(NamedTuple):
    """Carries out orders, with the ledger and team of either a command or a running guard."""

    ledger: Ledger
    team: "Team | None"
    save: Callable[[], Awaitable[None]]
    find_spender: FindSpender | None
    is_caught_up: bool
    command: str = SHELL_COMMAND
    """How its user gives the budgeter a command."""

    async def carry_out(self, order: Order) -> Done:
        """If this raises UserError, it has changed nothing."""
        if order.pause_ms is not None:
            return await self._pause(order.pause_ms)
        if order.amount is not None:
            # A bad amount is named before anything else is.
            local.grant_of(order.amount, self.ledger.rules.currency)
        failure = await self._ask_team() if self._may_be_for_team(order) else ""
        if failure and self.team and order.budget and not self._is_known(order.budget):
            # The budget may be in a policy that this machine has not heard of.
            raise UserError(
                f'There is no budget "{clipped(order.budget)}" here, and {_away(failure)}'
            )
        if (accounts := self._budget_for(order)) is None or not accounts.budget.is_shared:
            if order.amount is not None:
                account = account_to_raise(self.ledger, order.budget, self.find_spender)
                return await self._grant(account, order.amount)
            done = self._clear_here(order, accounts)
            await self.save()
            return done
        if failure or self.team is None:
            raise UserError(f"Nothing was changed, as {_away(failure)}")
        from hydra_budgeter.team.connection import ServerError

        try:
            return await self._carry_out_in_team(order, accounts, self.team)
        except ServerError as error:
            raise UserError(
                f"The team's server did not confirm the {order.kind}: {error}."
            ) from None

    async def _pause(self, length_ms: int) -> Done:
        if length_ms:
            done = Done(pausing.begin(self.ledger, length_ms, self.command))
        elif pausing.end(self.ledger):
            done = Done(Message("The pause is over, and limits apply again."))
        else:
            done = Done(Message("There is no pause to end."), has_changed=False)
        await self.save()
        return done

    async def _grant(self, account: Account, amount: str) -> Done:
        ledger = self.ledger
        spender = self.find_spender() if self.find_spender else None
        made = local.grant(ledger, account, amount, self.command)
        await self.save()
        is_unsent = account.budget.is_shared and await self._ask_team()
        # Saving has opened the accounts anew, with the grant.
        raised = ledger.budgets[account.budget.name].account_named(account.key)
        others = other_accounts(ledger, raised, spender)
        fact, advice = grant_wording.granted(made, raised, others, self._reader(spender))
        if is_unsent:
            fact += " The team gets it when its server is back."
        return Done(Message(fact, advice), account.budget.name)

    def _reader(self, spender: Spender | None) -> Audience:
        stats = self.ledger.facts.stats_by_agent
        agents = [spender.labels.agent] if spender else stats
        turns = (stats[agent].ordinary_turn_micro_cents for agent in agents if agent in stats)
        # Only its id is given, as the command has not been typed in the session's own screen.
        session = SessionKey("", spender.session.id) if spender else NO_SESSION
        return Audience(self.ledger.rules, session, self.command, max(turns, default=0))

    def _is_known(self, budget: str) -> bool:
        return budget.lower() in map(str.lower, self.ledger.budgets)

    def _may_be_for_team(self, order: Order) -> bool:
        if order.budget and self._is_known(order.budget):
            return find_budget(self.ledger, order.budget).budget.is_shared
        return bool(order.budget or order.member) or order.amount is not None

    def _budget_for(self, order: Order) -> BudgetAccounts | None:
        """Gives None for an order that is about all the local budgets."""
        if order.member:
            return budget_of_members(self.ledger, order.budget)
        if order.amount is not None:
            account = account_to_raise(self.ledger, order.budget, self.find_spender)
            return self.ledger.budgets[account.budget.name]
        return find_budget(self.ledger, order.budget) if order.budget else None

    def _clear_here(self, order: Order, accounts: BudgetAccounts | None) -> Done:
        """Resets local budgets, or takes their grants back."""
        ledger = self.ledger
        if order.revokes:
            unshared = [each for each in ledger.budgets.values() if not each.key.team]
            budgets = [accounts] if accounts else unshared
            texts = (local.revoke(ledger, each, self.find_spender) for each in budgets)
            taken = " ".join(filter(None, texts))
            leaves_shared = not accounts and ledger.rules.has_shared_budget
            advice = "Shared budgets keep theirs: name one with --budget." if leaves_shared else ""
            name = accounts.budget.name if accounts else ""
            return Done(Message(taken or _NO_GRANT, advice), name, has_changed=bool(taken))
        if accounts:
            return local.reset_budget(ledger, accounts, self.find_spender, self.is_caught_up)
        return local.reset_all(ledger, self.is_caught_up)

    async def _carry_out_in_team(
        self, order: Order, accounts: BudgetAccounts, team: "Team"
    ) -> Done:
        """Raises ServerError or UserError."""
        from hydra_budgeter.team import wire

        ledger, name = self.ledger, accounts.budget.name
        account = await self._account_of(order.member, accounts, team) if order.member else None
        unit = accounts.budget.unit(ledger.rules.currency)
        if order.amount is not None:
            account = account or account_to_raise(ledger, order.budget, self.find_spender)
            return await self._grant(account, order.amount)
        if order.revokes:
            key, meant = (
                (account.key, [account]) if account else accounts_meant(accounts, self.find_spender)
            )
            raised = [each for each in meant if each.granted_micro_cents]
            taken = sum(each.granted_micro_cents for each in raised)
            await team.refresh(raised, wire.REVOKE)
            text = local.took_back(ledger, accounts, key, taken)
            return Done(Message(text or _NO_GRANT), name, has_changed=bool(text))
        if account:
            spent, whose = account.spent_micro_cents, named(account.key, ledger.rules)
            await team.refresh([account], wire.RESET_MEMBER)
        else:
            spent = sum((await team.spend_by_member(accounts)).values())
            whose = f"{named(accounts.key, ledger.rules)}, for the whole team"
            any_account = next(iter(accounts.by_key.values()), accounts.account_named(accounts.key))
            await team.refresh([any_account], wire.RESET)
        return Done(Message(f"Cleared {spell(spent, unit)} from {whose}."), name)

    async def _account_of(self, member: str, accounts: BudgetAccounts, team: "Team") -> Account:
        """Fetches a member's account. A name that no machine has used is taken for a mistake."""
        known = {each.member for each in await team.server.members()}
        alike = [each for each in known if each.lower() == member.lower()]
        if member not in known and len(alike) != 1:
            names = ", ".join(map(clipped, sorted(known)[:_SHOWN_MEMBERS]))
            raise UserError(f'There is no member "{clipped(member)}". There are: {names}.')
        key = accounts.key._replace(scope=member if member in known else alike[0])
        await team.refresh([accounts.account_named(key)])
        return self.ledger.budgets[accounts.budget.name].account_named(key)

    async def _ask_team(self) -> str:
        """Exchange figures with the server. Gives the reason if that fails."""
        if self.team is None:
            return "TEAM_URL is not set here"
        from hydra_budgeter.team.connection import ServerError

        try:
            await self.team.catch_up()
            await self.team.refresh(self.team.accounts())
        except ServerError as error:
            return str(error)
        return ""


def _away(failure: str) -> str:
    return f"the team's server can't be used: {failure}."
