"""Keeps a ledger's shared accounts in step with the team's server."""

import itertools
import os
from collections import defaultdict
from collections.abc import Callable

from hydra_budgeter.core import wording
from hydra_budgeter.core.accounts import Account, Session
from hydra_budgeter.core.decisions import Admit, Effect, Verdict
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.rules import Who
from hydra_budgeter.core.shared import Offer, TeamKey, team_key, terms_of
from hydra_budgeter.core.text import clipped
from hydra_budgeter.home import now_ms
from hydra_budgeter.store.team.server import Server, ServerError

GATE_SECONDS = 0.22
"""So that, with the decision that follows, a prompt waits under 250 ms."""
PATIENT_SECONDS = 2.0
_NO_ASK = (0, -1, -1, False)


class Team:
    def __init__(self, url: str, ledger: Ledger, carry: Callable[[list[Effect]], None]) -> None:
        self.server = Server(url, ledger.rules)
        self.failure = ""
        """Why the last exchange failed."""
        self.gate_failure = ""
        """Why a prompt was decided without the server, until the server is known to be quick."""
        self._ledger, self._carry = ledger, carry
        self._names = (f"{mark}-{n}" for mark in [os.urandom(5).hex()] for n in itertools.count())
        self._leases: dict[Session, str] = {}
        self._asking: set[str] = set()
        self._written: defaultdict[TeamKey, set[str]] = defaultdict(set)
        """The leases that the server may have."""

    async def admit(self, session: Session, joins_turn: bool, refuses_offline: bool) -> Verdict:
        ledger = self._ledger
        ledger.advance_to(now_ms())
        shared = [account for account in session.accounts if account.budget.is_shared]
        if not shared or any(each.is_exhausted for each in session.accounts if each not in shared):
            return ledger.admit(session, now_ms(), joins_turn)
        name = next(self._names)
        self._asking.add(name)
        try:
            fits = await self._exchange(
                shared, GATE_SECONDS, name, None if session.turn else session
            )
            self.gate_failure = ""
        except ServerError as error:
            self.gate_failure = str(error)
            if refuses_offline:
                return wording.refusal_offline(shared[0], str(error))
            fits = None
        finally:
            self._asking.discard(name)
        # Online, the server has judged the holds: this process's newest may be in both counts.
        verdict = ledger.admit(session, now_ms(), joins_turn, shared_fits=fits)
        if isinstance(verdict, Admit):
            self._leases[session] = name
        return verdict

    async def beat(self, seconds: float = PATIENT_SECONDS) -> None:
        """Publish every total, renew this process's leases and end the rest. Raises ServerError."""
        self._leases = {
            session: name
            for session, name in self._leases.items()
            if session.turn or session.estimate_micro_cents
        }
        accounts, marks = self.accounts(), dict(self._ledger.facts.teams)
        await self._exchange(accounts, seconds)
        if self._ledger.facts.teams != marks:  # it told of a reset, and so took none of the totals
            await self._exchange(self.accounts(), seconds)

    def accounts(self) -> list[Account]:
        self._ledger.advance_to(now_ms())
        books = [book for book in self._ledger.books.values() if book.budget.is_shared]
        for book in books:
            book.account_of("", Who())
        return [account for book in books for account in book.accounts.values()]

    def take_over_from(self, old: "Team") -> None:
        """After a change of settings, so that running turns aren't held twice."""
        self._leases, self._written, self._asking = old._leases, old._written, old._asking

    async def reset(self, name: str) -> None:
        account = self._ledger.books[name].account_of("", Who())
        await self.server.reset(
            account.budget.name, self._ledger.epoch_of(account), PATIENT_SECONDS
        )
        await self.beat()

    async def survey(self) -> tuple[dict[str, dict[str, int]], list[str]]:
        """Each shared budget's spend by member, and what is amiss, such as terms that differ."""
        parts, differences, rules = {}, [], self._ledger.rules
        if (seconds := await self.server.warm(PATIENT_SECONDS)) > GATE_SECONDS:
            differences.append(
                f"The team's server takes {1000 * seconds:.0f} ms to answer, which is longer than "
                "a prompt waits for it."
            )
        for budget, account in {each.budget: each for each in self.accounts()}.items():
            epoch, ours = self._ledger.epoch_of(account), terms_of(budget, rules)
            parts[budget.name] = await self.server.parts(account, epoch, PATIENT_SECONDS)
            for member, theirs in await self.server.definitions(
                budget.name, now_ms(), PATIENT_SECONDS
            ):
                keys = [
                    key
                    for key in ours
                    if ours[key] != theirs.get(key) and ours[key] and theirs.get(key)
                ]
                if keys:
                    there = ", ".join(f"{key}={clipped(theirs[key])}" for key in keys)
                    here = ", ".join(f"{key}={ours[key]}" for key in keys)
                    differences.append(
                        f'Shared budget "{budget.name}" differs: {clipped(member)} has {there}, '
                        f"and this machine has {here}."
                    )
        return parts, sorted(set(differences))[:10]

    def _offer(self, account: Account, is_asking: bool, newcomer: Session | None) -> Offer:
        ledger, budget = self._ledger, account.budget
        leases = []
        for session in account.busy:
            if (name := self._leases.get(session)) is None:  # its turn passed no gate
                name = self._leases[session] = next(self._names)
            leases.append((name, session.hold(budget), session.estimate_micro_cents))
        written = self._written[team_key(account)]
        current = {name for name, _, _ in leases}
        leases += [(name, 0, 0) for name in written - current - self._asking]
        written |= current
        totals = account.charged_micro_cents, account.own_turns, account.own_grants_micro_cents
        if not is_asking:
            terms = terms_of(budget, ledger.rules)
            return Offer(account, ledger.epoch_of(account), totals, leases, _NO_ASK, terms)
        hard = -1 if budget.hard_micro_cents is None else budget.hard_micro_cents
        turns = -1 if budget.turns is None else budget.turns
        hold = ledger.reserve_for(newcomer).of(budget) if newcomer else 0
        ask = hold, hard, turns, ledger.rules.strict and newcomer is not None
        return Offer(account, ledger.epoch_of(account), totals, leases, ask)

    async def _exchange(
        self,
        accounts: list[Account],
        seconds: float,
        ask: str = "",
        newcomer: Session | None = None,
    ) -> bool:
        ledger = self._ledger
        offers = [self._offer(account, bool(ask), newcomer) for account in accounts]
        keys = [team_key(account) for account in accounts]
        if ask:
            for key in keys:
                self._written[key].add(ask)
        try:
            fits, heard = await self.server.exchange(
                ledger.facts.installation, offers, ask, now_ms(), seconds
            )
        except ServerError as error:
            self.failure, ledger.is_in_touch = str(error), False
            ledger.hear({key: each.settled() for key, each in ledger.heard.items()}, now_ms())
            for key in keys:  # while it is away, ended leases expire by themselves
                self._written[key] &= {*self._asking, *self._leases.values()}
            raise
        self.failure, ledger.is_in_touch = "", True
        if not ask:  # only heartbeats come one at a time, so that no late renewal can follow
            for key, offer in zip(keys, offers, strict=True):
                self._written[key] -= {name for name, *figures in offer.leases if not any(figures)}
        if effects := ledger.hear(dict(zip(keys, heard, strict=True)), now_ms()):
            self._carry(effects)
        return fits
