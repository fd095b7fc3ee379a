"""Carries out a reset or a grant, with the team's server where the budget is shared."""

from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, NamedTuple

from hydra_budgeter.commands import local
from hydra_budgeter.commands.choosing import FindSpender, account_to_raise, find_book
from hydra_budgeter.core.books import Book
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.money import spell

if TYPE_CHECKING:
    from hydra_budgeter.team.team import Team


class Order(NamedTuple):
    """A grant of an amount, the revocation of grants, or else a reset."""

    budget: str = ""
    amount: str | None = None
    revokes: bool = False

    @property
    def is_grant(self) -> bool:
        return self.amount is not None or self.revokes

    @property
    def kind(self) -> str:
        return "grant" if self.is_grant else "reset"


class Done(NamedTuple):
    """What was done, and to which budget."""

    text: str
    budget: str = ""


class Clerk(NamedTuple):
    """Has what an order needs, whether a command or a running guard provides it."""

    ledger: Ledger
    team: "Team | None"
    save: Callable[[], Awaitable[None]]
    find_spender: FindSpender | None
    is_caught_up: bool

    async def carry_out(self, order: Order) -> Done:
        """Raises UserError, having changed nothing."""
        if order.revokes:
            return await self._revoke(order.budget)
        if order.amount is not None:
            return await self._grant(order.budget, order.amount)
        if not order.budget:
            done = Done(local.reset_all(self.ledger, self.is_caught_up))
        elif (book := find_book(self.ledger, order.budget)).budget.is_shared:
            done = Done(await self._reset_shared(book), book.budget.name)
        else:
            text = local.reset_budget(self.ledger, book, self.find_spender, self.is_caught_up)
            done = Done(text, book.budget.name)
        await self.save()
        return done

    async def _grant(self, name: str, amount: str) -> Done:
        # A bad amount is named before anything else is.
        local.grant_of(amount, self.ledger.rules.currency)
        is_local = bool(name) and not find_book(self.ledger, name).budget.is_shared
        failure = "" if is_local else await self._ask_team()
        account = account_to_raise(self.ledger, name, self.find_spender)
        if account.budget.is_shared and failure:
            raise _nothing_changed(failure)
        text = local.grant(self.ledger, account, amount)
        await self.save()
        if account.budget.is_shared and await self._ask_team():
            text += " The team gets it when its server is back."
        return Done(text, account.budget.name)

    async def _revoke(self, name: str) -> Done:
        """Without a name, from every budget but the shared ones, as a reset is."""
        books = [book for book in self.ledger.books.values() if not book.budget.is_shared]
        if name:
            books = [find_book(self.ledger, name)]
            name = books[0].budget.name
        is_shared = bool(name) and books[0].budget.is_shared
        if is_shared and (failure := await self._ask_team()):
            raise _nothing_changed(failure)
        books = [self.ledger.books[book.budget.name] for book in books]
        text = " ".join(
            filter(None, (local.revoke(self.ledger, book, self.find_spender) for book in books))
        )
        await self.save()
        if text and is_shared and await self._ask_team():
            text += " The team learns of it when its server is back."
        text = text or f"There is no grant to take back{f' from budget {name}' if name else ''}."
        if not name and self.ledger.rules.has_shared_budget:
            text += " Shared budgets keep theirs: name one with --budget."
        return Done(text, name)

    async def _reset_shared(self, book: Book) -> str:
        if failure := await self._ask_team():
            raise _nothing_changed(failure)
        from hydra_budgeter.team.server import ServerError

        assert self.team is not None
        name = book.budget.name
        try:
            spent = sum((await self.team.spend_by_member(self.ledger.books[name])).values())
            await self.team.reset(name)
        except ServerError as error:
            raise UserError(f"The team's server did not confirm the reset: {error}.") from None
        amount = spell(spent, self.ledger.rules.currency)
        return f'Cleared {amount} from budget "{name}", for the whole team.'

    async def _ask_team(self) -> str:
        """Exchange figures with the server. Gives the reason if that fails."""
        if self.team is None:
            return "TEAM_URL is not set here"
        from hydra_budgeter.team.server import ServerError

        try:
            await self.team.beat()
        except ServerError as error:
            return str(error)
        return ""


def _nothing_changed(failure: str) -> UserError:
    return UserError(f"Nothing was changed, as the team's server can't be used: {failure}.")
