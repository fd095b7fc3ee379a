"""Brings a ledger's entries to the server, and knows which of them the server has."""

from collections import Counter, deque
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from hydra_budgeter.core.budgets.budget_accounts import BudgetAccounts
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.facts import Facts
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Entry, Grant
from hydra_budgeter.core.ledger.team_rows import Delivered, Progress, Receipt, TeamClock
from hydra_budgeter.home import now_ms
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.deliveries import Deliveries
from hydra_budgeter.store.ledger_access import LedgerAccess
from hydra_budgeter.team import aggregation, wire
from hydra_budgeter.team.aggregation import BudgetAggregation, Upload, aggregation_terms
from hydra_budgeter.team.naming import digest

_REMEMBERED_DELIVERIES = 100
"""A replica that takes over lacks only the last few, and only those are then sent again."""


class Batch(NamedTuple):
    """One delivery, and where things stand if the server takes it."""

    delivery: wire.Delivery
    upload: Upload
    progress: tuple[Progress, ...]
    terms: dict[str, tuple[object, ...]]
    """The terms that each shared budget had when the batch was packed."""
    finished: set[str]
    """The names of the budgets that the batch brings up to date, with `REPORT` for the report."""
    grants: set[tuple[str, str]]


class Uploader:
    """Delivers one batch at a time: `pack` it, and then `confirm` it or `give_up`."""

    def __init__(self, ledger: Ledger, access: LedgerAccess) -> None:
        self._ledger, self._access = ledger, access
        self._facts: Facts | None = None
        self._history: deque[Delivered] = deque(maxlen=_REMEMBERED_DELIVERIES)
        self._delivered = Delivered("")
        self._grants: set[tuple[str, str]] = set()
        self._delivered_terms: dict[str, tuple[object, ...]] = {}
        self.is_done = False
        """Whether the last batch left nothing to deliver."""
        self.receipt = Receipt(ledger.new_id())
        """This process's receipt, as far as the server has confirmed it."""
        self._last_serial = 0
        self._carried: int | None = None
        """How many of the outbox's rows are in the batch that is under way."""

    @property
    def highest_position(self) -> int:
        stored = self._ledger.facts.of_team(Delivered, self._ledger.rules)
        return max(stored.highest_position, self._delivered.highest_position)

    def is_delivered(self, accounts: BudgetAccounts) -> bool:
        """Whether the server has all that this home has in a budget, but for the outbox."""
        return self._delivered_terms.get(accounts.budget.name) == aggregation_terms(accounts)

    def outbox(self) -> list[tuple[int, Sequence[Entry | Grant]]]:
        """The rows that await delivery, by the serial of the delivery that brings them."""
        if not (rows := self._ledger.outbox):
            return []
        if self._carried is None:
            return [(self._last_serial + 1, rows)]
        serial = self._last_serial
        return [(serial, rows[: self._carried]), (serial + 1, rows[self._carried :])]

    def start_again(self, budget: str) -> None:
        """Delivers a budget anew, as the server has lost its account but kept the receipt."""
        progress = [
            each._replace(terms="") if each.budget == budget else each
            for each in self._delivered.progress
        ]
        self._delivered = self._delivered._replace(progress=tuple(progress))
        self._grants, self._delivered_terms, self.is_done = set(), {}, False

    async def pack(self, budgets: list[BudgetAccounts]) -> Batch | None:
        """The next batch, or None while the store can't be read."""
        ledger, rules = self._ledger, self._ledger.rules
        if ledger.facts is not self._facts:
            # The database is new to this process, and earlier positions mean nothing in it.
            self._facts, self._delivered = ledger.facts, ledger.facts.of_team(Delivered, rules)
            self._history.clear()
        clock = ledger.facts.of_team(TeamClock, rules)
        totals = list(ledger.facts.team_totals.values())
        shared = [BudgetAggregation(accounts, rules, totals) for accounts in budgets]
        report = aggregation.ReportAggregation(rules, now_ms() + clock.ahead_ms)
        terms = {accounts.budget.name: aggregation_terms(accounts) for accounts in budgets}
        upload = Upload()
        grants = self._load_grants(upload, shared)
        self._last_serial += 1
        self._carried = len(ledger.outbox or ())
        read = partial(_load, upload, [*shared, report], self._delivered, clock, self._unwritten())
        if (loaded := await self._access.look_up(read)) is None:
            self._carried = None
            return None
        progress, finished = loaded
        # A command that has brought nothing leaves no receipt behind.
        needs_receipt = ledger.outbox is not None or progress != self._delivered.progress
        serial = self._last_serial if needs_receipt else 0
        zone = digest(report.start.zones[0])
        delivery = wire.Delivery(self._delivered.receipt, serial, zone, upload.lines, upload.logs)
        return Batch(delivery, upload, progress, terms, finished, grants)

    def confirm(self, batch: Batch, reply: wire.Reply) -> None:
        if not reply.is_accepted:
            self.give_up()
            if reply.relied_serial < batch.delivery.relies_on.serial:
                self._go_back_to(reply.relied_serial)
            return
        if self._ledger.outbox:
            del self._ledger.outbox[: self._carried]
        finished = batch.terms.keys() & batch.finished
        self._delivered_terms = {name: batch.terms[name] for name in finished}
        self.is_done = batch.finished == {*batch.terms, aggregation.REPORT}
        self._carried, self._grants = None, batch.grants
        if not batch.delivery.serial:
            return
        self.receipt = self.receipt._replace(serial=batch.delivery.serial)
        before, policy_ms = self._delivered, self._ledger.rules.policy_ms
        has_moved = (batch.progress, policy_ms) != (before.progress, before.policy_ms)
        highest = max(self.highest_position, *(each.position for each in batch.progress))
        self._delivered = Delivered(before.team, self.receipt, batch.progress, highest, policy_ms)
        if has_moved or not self._history:
            self._history.append(self._delivered)
        if has_moved and self._ledger.facts is self._facts:
            self._ledger.post(self._delivered)

    def give_up(self) -> None:
        """The ledger has all that the outbox had, and the next batch is packed from that."""
        if self._ledger.outbox:
            self._ledger.outbox.clear()
        self._carried, self._delivered_terms, self.is_done = None, {}, False

    async def undelivered(self) -> dict[str, int]:
        """The spend that the server has never taken, by currency."""
        ledger, position, unwritten = self._ledger, self.highest_position, self._unwritten()
        clock = ledger.facts.of_team(TeamClock, ledger.rules)
        since_ms = aggregation.ReportAggregation(ledger.rules, now_ms() + clock.ahead_ms).since_ms
        found = await self._access.look_up(
            lambda database: Deliveries(database, clock, unwritten).spend_after(position, since_ms)
        )
        if found is None:
            found = Counter[str]()
            for entry in (row for row in ledger.outbox or () if isinstance(row, Entry)):
                found[entry.currency] += entry.micro_cents
        return {code: spend for code, spend in found.items() if spend > 0}

    def _unwritten(self) -> list[Entry]:
        return [row for row in self._ledger.unwritten.values() if isinstance(row, Entry)]

    def _load_grants(self, upload: Upload, shared: list[BudgetAggregation]) -> set[tuple[str, str]]:
        """Adds all grants to the upload if any is new, as they are few. Returns those now sent."""
        grants = [each for each in self._ledger.facts.grants.values() if each.account.team]
        present = {(each.start.terms, grant.id) for each in shared for grant in grants}
        if present - self._grants:
            for each in shared:
                each.load_grants(upload, grants)
        return present

    def _go_back_to(self, serial: int) -> None:
        """Returns to the delivery with this serial, since the server has lost all later ones."""
        lost = self._delivered
        kept = [
            each
            for each in self._history
            if each.receipt.name == lost.receipt.name and each.receipt.serial <= serial
        ]
        unsent = tuple(each._replace(terms="") for each in lost.progress)
        self._delivered = kept[-1] if kept else lost._replace(receipt=Receipt(), progress=unsent)
        # Take a new receipt, or later serials on the old one would vouch for what was lost.
        self.receipt, self._grants = Receipt(self._ledger.new_id()), set()


def _load(
    upload: Upload,
    aggregations: list[aggregation.Aggregation],
    delivered: Delivered,
    clock: TeamClock,
    unwritten: list[Entry],
    database: Database,
) -> tuple[tuple[Progress, ...], set[str]]:
    """Fills the upload. Returns the progress after it, and the names of what it finishes."""
    known = {each.budget: each for each in delivered.progress}
    made, finished, sessions = [], set(), set[SessionKey]()
    with database.transaction():
        source = Deliveries(database, clock, unwritten)
        for target in aggregations:
            start = target.start
            progress = known.pop(start.budget, start)
            if progress.terms != start.terms:
                progress = start._replace(
                    selections=tuple(dict.fromkeys(progress.selections + start.selections)),
                    zones=tuple(dict.fromkeys(progress.zones + start.zones)),
                )
            page = source.page(progress.position, target.since_ms)
            target.load(upload, source, page, progress)
            sessions |= page.sessions
            if page.is_last:
                progress = start
                finished.add(start.budget)
            made.append(progress._replace(position=page.last_position))
        upload.logs = [log for session in sessions for log in aggregation.logs_of(session, source)]
    # A budget may be shared again with other selectors, and must then take its old parts back.
    made += [each._replace(terms="") for each in known.values()]
    return tuple(made), finished
