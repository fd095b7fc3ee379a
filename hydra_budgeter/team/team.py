"""Keeps a ledger's shared accounts in step with the team's server."""

from collections import defaultdict
from collections.abc import Awaitable, Callable

from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Account, hold_in, reserve_in
from hydra_budgeter.core.books import Book
from hydra_budgeter.core.identity import NO_SESSION, AccountKey, SessionKey, Who
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.messages import Message
from hydra_budgeter.core.money import exact
from hydra_budgeter.core.rows import TeamTotal
from hydra_budgeter.core.rules import Budget, Rules
from hydra_budgeter.core.text import clipped
from hydra_budgeter.home import now_ms
from hydra_budgeter.team.server import Ask, Lease, Offer, Reply, Server, ServerError, server_limit

GATE_SECONDS = 0.22
"""So that, with the decision that follows, a prompt waits under 250 ms."""
PATIENT_SECONDS = 2.0
_MAX_DIFFERENCES = 10


def unusable(reason: str) -> Message:
    fact = f"The team's server can't be used: {reason}."
    return Message(fact, "Check that it is running, and check TEAM_URL.")


class Team:
    """Each method that asks the server raises ServerError if it can't."""

    def __init__(self, url: str, ledger: Ledger, refresh: Callable[[], Awaitable[None]]) -> None:
        """`refresh` has the store answer the ledger, which needs new books after a team's reset."""
        self.server = Server(url, ledger.rules)
        self._ledger, self._refresh, self._id = ledger, refresh, ledger.rules.team_id
        self._lease_names: dict[SessionKey, str] = {}
        self._asking: set[str] = set()
        self._on_server: defaultdict[AccountKey, set[str]] = defaultdict(set)
        """The leases that the server may have."""

    def take_over_from(self, old: "Team") -> None:
        """After a change of settings, so that running turns aren't held twice."""
        self._lease_names, self._asking = old._lease_names, old._asking
        self._on_server = old._on_server

    async def ask(
        self, session: SessionKey, shared: list[Account], reserve: int | None, needs_hold: bool
    ) -> bool:
        """Whether a prompt fits all these accounts. If so, its hold is taken in the same step."""
        name, strict = self._ledger.new_id(), self._ledger.rules.strict
        offers = []
        for account in shared:
            budget = account.budget
            ask = Ask(
                hold_micro_cents=reserve_in(budget, reserve) if needs_hold else 0,
                hard_micro_cents=server_limit(budget.hard_micro_cents),
                turn_limit=server_limit(budget.turns),
                counts_holds=strict and needs_hold,
            )
            offers.append(self._offer(account)._replace(ask=ask))
            self._on_server[account.key].add(name)
        self._asking.add(name)
        try:
            return await self._exchange(offers, GATE_SECONDS, name)
        finally:
            self._asking.discard(name)
            # If no turn follows, the next heartbeat ends this lease.
            self._lease_names[session] = name

    async def beat(self, seconds: float = PATIENT_SECONDS) -> None:
        """Publish every total, renew this process's leases and end the rest."""
        for session in self._lease_names.keys() - self._ledger.running.keys():
            del self._lease_names[session]
        marks = [book.team_mark for book in self._books()]
        await self._publish(seconds)
        # If it told of a reset, it took none of the totals.
        if marks != [book.team_mark for book in self._books()]:
            await self._publish(seconds)

    async def reset(self, name: str) -> None:
        await self.server.reset(name, self.last_reset_ms(name), PATIENT_SECONDS)
        await self.beat()

    def last_reset_ms(self, name: str) -> int:
        book = self._ledger.books.get(name)
        return book.team_mark.last_reset_ms if book and book.team_mark else 0

    def accounts(self) -> list[Account]:
        for book in self._books():
            book.account_of(NO_SESSION, Who())
        return [account for book in self._books() for account in book.accounts.values()]

    async def spend_by_member(self, book: Book) -> dict[str, int]:
        account = book.account_of(NO_SESSION, Who())
        last_reset_ms = self.last_reset_ms(book.budget.name)
        return await self.server.parts(account, last_reset_ms, PATIENT_SECONDS)

    async def survey(self) -> tuple[dict[str, dict[str, int]], list[Message]]:
        """Each shared budget's spend by member, and what is amiss, such as terms that differ."""
        parts, problems = {}, set()
        if (seconds := await self.server.warm(PATIENT_SECONDS)) > GATE_SECONDS:
            fact = f"The team's server takes {1000 * seconds:.0f} ms to answer, which is longer "
            problems.add(Message(fact + "than a prompt waits for it."))
        for book in self._books():
            name, ours = book.budget.name, _terms_of(book.budget, self._ledger.rules)
            parts[name] = await self.spend_by_member(book)
            for member, theirs in await self.server.definitions(name, now_ms(), PATIENT_SECONDS):
                if difference := _difference(name, ours, member, theirs):
                    problems.add(difference)
        return parts, sorted(problems)[:_MAX_DIFFERENCES]

    def _books(self) -> list[Book]:
        return [book for book in self._ledger.books.values() if book.key.team == self._id]

    def _offer(self, account: Account) -> Offer:
        leases = []
        for session, running in account.running_here.items():
            if session not in self._lease_names:
                # Its turn passed no gate.
                self._lease_names[session] = self._ledger.new_id()
            hold = hold_in(account.budget, running)
            leases.append(Lease(self._lease_names[session], hold, running.estimate_micro_cents))
        on_server, current = self._on_server[account.key], {lease.name for lease in leases}
        leases += [Lease(name) for name in on_server - current - self._asking]
        on_server |= current
        return Offer(account, self.last_reset_ms(account.budget.name), leases)

    async def _publish(self, seconds: float) -> None:
        offers = [
            self._offer(account)._replace(terms=_terms_of(account.budget, self._ledger.rules))
            for account in self.accounts()
        ]
        await self._exchange(offers, seconds)
        # Heartbeats come one at a time, so no late renewal can follow the end of a lease.
        for offer in offers:
            ended = {lease.name for lease in offer.leases if lease == Lease(lease.name)}
            self._on_server[offer.account.key] -= ended

    async def _exchange(self, offers: list[Offer], seconds: float, ask: str = "") -> bool:
        ledger = self._ledger
        try:
            fits, replies = await self.server.exchange(
                ledger.installation, offers, ask, now_ms(), seconds
            )
        except ServerError:
            for account in self.accounts():
                account.leases = None
                # While the server is away, ended leases expire by themselves.
                self._on_server[account.key] &= {*self._asking, *self._lease_names.values()}
            raise
        for offer, reply in zip(offers, replies, strict=True):
            self._hear(offer.account, reply)
        if ledger.needs_answer(now_ms()):
            await self._refresh()
        return fits

    def _hear(self, asked: Account, reply: Reply) -> None:
        ledger, period, closes_ms = self._ledger, asked.budget.period, asked.span.closes_ms
        book = ledger.books.get(asked.budget.name)
        if book is None or book.team_mark is None or book.key != asked.key.whole_budget:
            # The settings have changed while the server was asked.
            return
        known = ledger.facts.team_total(asked.key, period, closes_ms)
        total = TeamTotal(asked.key, period or "", closes_ms or 0, *reply[:5]).after(known)
        if total != known:
            ledger.post(total)
        mark = ledger.facts.team_marks[book.key, book.team_mark.member]
        if reply.last_reset_ms > mark.last_reset_ms:
            # From the reset's own time, so that what was spent offline since then counts.
            from_ms = max(mark.from_ms, min(reply.last_reset_ms, now_ms()))
            ledger.post(mark._replace(last_reset_ms=reply.last_reset_ms, from_ms=from_ms))
        elif account := book.accounts.get(asked.key):
            account.leases = reply.leases


def _terms_of(budget: Budget, rules: Rules) -> dict[str, str]:
    """What members must agree on."""
    soft, hard = budget.soft_micro_cents, budget.hard_micro_cents
    return {
        "SOFT": "none" if soft is None else exact(soft),
        "HARD": "none" if hard is None else exact(hard),
        "TURNS": str(budget.turns).lower(),
        "PERIOD": budget.period or "none",
        "STARTS": wording.start_of(budget),
        "PER": budget.per or "none",
        "TIMEZONE": str(rules.zone).removeprefix("Etc/") if budget.period else "",
        "CURRENCY": rules.currency,
    }


def _difference(
    budget: str, ours: dict[str, str], member: str, theirs: dict[str, str]
) -> Message | None:
    keys = [key for key in ours if ours[key] and theirs.get(key) and ours[key] != theirs[key]]
    if not keys:
        return None
    there = ", ".join(f"{key}={clipped(theirs[key])}" for key in keys)
    here = ", ".join(f"{key}={ours[key]}" for key in keys)
    return Message(
        f'Shared budget "{budget}" differs: {clipped(member)} has {there}, '
        f"and this machine has {here}.",
        "Give it the same terms in every member's budgeter.conf.",
    )
