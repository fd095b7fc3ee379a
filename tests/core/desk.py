"""A ledger with a clock and a store, for tests of the core."""

from hydra_budgeter.core.counting import Reading
from hydra_budgeter.core.decisions import Admit
from hydra_budgeter.core.facts import Facts
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.rules import Who
from hydra_budgeter.store import codec
from tests.support import at, settings_of, usd


class Desk:
    def __init__(self, conf="", now="2026-07-15T12:00"):
        self.now = at(now)
        self.ledger = Ledger(settings_of(conf).rules, Facts("first"), self.now)
        self.stored = Facts("first")
        self.resets = 0

    def session(self, name="s", **who):
        return self.ledger.sessions.get(name) or self.ledger.open(name, Who(**who))

    def read(self, total, name="s", currency="", **who):
        return self.ledger.observe(
            self.session(name, **who), Reading(usd(total), currency), self.now
        )

    def texts(self, total, name="s", **who):
        return [effect.text for effect in self.read(total, name, **who)]

    def prompt(self, name="s", **who):
        return self.ledger.admit(self.session(name, **who), self.now)

    def admits(self, name="s", **who):
        return isinstance(self.prompt(name, **who), Admit)

    def end(self, name="s"):
        self.ledger.end_turn(self.session(name), self.now)

    def account(self, budget="total", scope=""):
        self.ledger.advance_to(self.now)
        return self.ledger.books[budget].account(scope)

    def spent(self, budget="total", scope=""):
        return self.account(budget, scope).spent_micro_cents

    def configure(self, conf):
        return self.ledger.apply(settings_of(conf).rules, self.now)

    def flush(self):
        """Through the file's format, and folded, as the store does it."""
        self.stored.merge(self.ledger.take_pending())
        data = codec.Encoder(self.stored.folded(self.now)).encode()
        self.stored = codec.decode(data, 0, self.now).facts

    def restart(self):
        self.flush()
        self.ledger = Ledger(self.ledger.rules, self.stored.copy(), self.now)

    def reset_all(self):
        self.resets += 1
        self.stored = self.stored.after_reset(f"reset {self.resets}", self.now)
        self.ledger.adopt(self.stored.copy(), self.now)
