"""A lease holds money in a shared account for a running turn, and lapses unless it is renewed."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from hydra_budgeter.core.budgets.accounts import Account, hold_in
from hydra_budgeter.core.identity import AccountKey, SessionKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.team.wire import Lease

LEASE_MS = 5000
"""A hold that isn't renewed for this long belongs to a machine that has died."""


class LeaseTracker:
    """Names each lease, and knows which ones the server may have."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._names: dict[SessionKey, str] = {}
        self._asking: set[str] = set()
        self._on_server: defaultdict[AccountKey, set[str]] = defaultdict(set)

    @property
    def accounts(self) -> list[AccountKey]:
        return list(self._on_server)

    @contextmanager
    def asking(self, session: SessionKey) -> Iterator[str]:
        """A name for a prompt's lease. No heartbeat touches it until the prompt is decided on."""
        self._asking.add(name := self._ledger.new_id())
        try:
            yield name
        finally:
            self._asking.discard(name)
            # If no turn follows, the next exchange ends this lease.
            self._names[session] = name

    def note_asked(self, key: AccountKey, name: str) -> None:
        self._on_server[key].add(name)

    def of(self, account: Account) -> list[Lease]:
        """The leases to renew in an account, and those to end."""
        leases = []
        for session, running in account.running_here.items():
            if session not in self._names:
                # This turn began without a prompt, so it has no lease yet.
                self._names[session] = self._ledger.new_id()
            estimate = 0 if account.budget.currency else running.estimate_micro_cents
            leases.append(Lease(self._names[session], hold_in(account.budget, running), estimate))
        current = {lease.name for lease in leases}
        ended = self._on_server.get(account.key, set()) - current - self._asking
        if current:
            self._on_server[account.key] |= current
        return leases + [Lease(name) for name in ended]

    def note_beat(self, key: AccountKey, leases: list[Lease]) -> None:
        """Heartbeats come one at a time, so no late renewal can follow the end of a lease."""
        self._keep(key, self._on_server[key] - {each.name for each in leases if not any(each[1:])})

    def forget_ended(self, keys: list[AccountKey]) -> None:
        """Stops trying to end old leases in these accounts. They will lapse by themselves."""
        for key in keys:
            self._keep(key, self._on_server[key] & {*self._asking, *self._names.values()})

    def forget_idle_sessions(self) -> None:
        for session in self._names.keys() - self._ledger.running.keys():
            del self._names[session]

    def _keep(self, key: AccountKey, names: set[str]) -> None:
        self._on_server[key] = names
        if not names:
            del self._on_server[key]
