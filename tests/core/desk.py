"""Guards without processes: the real core over a real store, driven by events, with a set clock."""

import itertools
from unittest.mock import patch

from hydra_budgeter import pricing
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.commands import pausing
from hydra_budgeter.core.identity import HYDRA, AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import ALL_BUDGETS, CaughtUp, Grant, Reset
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.dialects import Result, Update
from hydra_budgeter.core.metering.proofs import UPDATE
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import UNDER_HYDRA, Context
from hydra_budgeter.core.session.effects import (
    CutOff,
    Decided,
    Refuse,
    Remind,
    Tell,
    Wait,
    Withdraw,
)
from hydra_budgeter.core.session.sessions import Sessions
from hydra_budgeter.home import Home
from hydra_budgeter.store.runs import GuardReport, RunFile
from hydra_budgeter.store.store import Store
from hydra_budgeter.store.sums import entries, tokens_charged
from tests.support import at, settings_of, usd

DOLLAR_A_THOUSAND = "[price:m]\nINPUT=1000\nOUTPUT=1000\nCACHE_READ=0\n"
"""A model whose new tokens cost a dollar a thousand, and whose cached ones are free."""
_NUMBERS = itertools.count()


def key(name):
    return name if isinstance(name, SessionKey) else SessionKey(HYDRA, name)


def cut(effects):
    return [effect.session.id for effect in effects if isinstance(effect, CutOff)]


def texts(effects):
    return [each.text if isinstance(each, Tell) else each.message.text for each in effects]


def outcome(effects):
    """What has come of a prompt."""
    names = {Refuse: "refused", Wait: "waits", Withdraw: "withdrawn"}
    return next((names[type(each)] for each in effects if type(each) in names), "admitted")


def verdicts(effects):
    decided = (each for each in effects if isinstance(each, Decided))
    return [(each.wait.session.id, outcome(each.effects)) for each in decided]


class Desk:
    """One guard. It writes only when it is told to, or when its ledger needs an answer."""

    def __init__(
        self, conf="", now="2026-07-15T12:00", front_end=UNDER_HYDRA, home=None, sign=UPDATE
    ):
        self.now, self.home, self.front_end = at(now), home or Home.find(), front_end
        self.rules, self.sign = settings_of(conf).rules, sign
        self._start()
        self.ledger.post(CaughtUp(0, self.ledger.facts.reset_number, has_baselines=True))

    @classmethod
    def in_new_home(cls, *arguments):
        """For a property test, whose examples share one scratch folder."""
        return cls(*arguments, home=Home(Home.find().path / f"example-{next(_NUMBERS)}", {}))

    def _start(self):
        self.ledger = Ledger(self.rules, f"desk-{next(_NUMBERS)}")
        self.store = Store(self.home, self.ledger.writer)
        self.run_file = RunFile(self.home, self.ledger.writer)
        self.run_file.publish(GuardReport())
        self.sessions = Sessions(
            Context(self.ledger, self.front_end, pricing.find_price, dialect_of)
        )
        self.reminders = []
        self.flush()

    def flush(self):
        for _ in range(5):
            request = self.ledger.request(self.now)
            result, self.outcome = self.store.exchange(request)
            self.ledger.take(request, result, self.now)
            if not self.ledger.needs_answer(self.now):
                return
        raise AssertionError("the ledger never stops asking")

    def fresh(self):
        if self.ledger.needs_answer(self.now) or self.store.has_changed(self.outcome.stamp):
            self.flush()

    def kill(self):
        self.store.close()
        self.run_file.release()

    def restart(self, saves=True):
        if saves:
            self.flush()
        self.kill()
        self._start()

    def handle(self, event):
        with self.sessions.in_use(self.sessions.needed_by(event)):
            self.fresh()
            needed = self.sessions.needed_by(event)
            if self.sign != UPDATE and needed and needed[0] not in self.sessions.live:
                self.sessions.handle(events.Described(needed[0], sign=self.sign), self.now)
            effects = self.sessions.handle(event, self.now)
        self.reminders += [effect for effect in effects if isinstance(effect, Remind)]
        return [effect for effect in effects if not isinstance(effect, Remind)]

    def wait(self, milliseconds):
        """Hand back the reminders that are due within this time."""
        due = [each for each in self.reminders if each.after_ms <= milliseconds]
        self.reminders = [each for each in self.reminders if each not in due]
        return [effect for reminder in due for effect in self.handle(reminder.event)]

    def describe(self, name="s", title="", branch=None, **labels):
        return self.handle(
            events.Described(key(name), SpendLabels(**labels), title=title, branch=branch)
        )

    def read(self, total, name="s", currency="", **labels):
        """A reading, with the effects that come at once or once the turn has had its grace."""
        self.describe(name, **labels)
        reading = Reading(usd(total), currency)
        effects = self.handle(events.UsageReported(key(name), Update(0, has_cost=True), reading))
        return effects + self.wait(100)

    def call(self, context_tokens, name="s", subagent=""):
        return self.handle(events.UsageReported(key(name), Update(context_tokens), None, subagent))

    def log(self, *calls, name="s", **details):
        """The agent's own log is looked at, as a guard does it."""
        self.fresh()
        logged = events.CallsLogged(key(name), SpendLabels(), calls, **details)
        ids = logged.ids
        for call_id, tokens in self.store.look_up(lambda db: tokens_charged(db, ids)).items():
            self.ledger.calls.learn(call_id, tokens)
        return self.handle(logged)

    def logged(self, dollars, call_id=None, model="m", **fields):
        """A call that ends now, and costs this much at DOLLAR_A_THOUSAND."""
        call_usage = CallUsage(Tokens(round(dollars * 1000)))
        return Call(call_id or f"call-{next(_NUMBERS)}", self.now, model, call_usage, **fields)

    def entries(self):
        self.flush()
        return self.store.look_up(lambda db: list(entries(db, "basis != 'prompt'")))[::-1]

    def texts(self, total, name="s", **labels):
        return texts(self.read(total, name, **labels))

    def send(self, name="s", **labels):
        """A prompt as hydra brings it: once the session's last turn is over."""
        self.describe(name, **labels)
        self.end(name)
        return self.handle(events.PromptArrived(key(name)))

    def send_patiently(self, name="s", may_ask=False, **labels):
        self.describe(name, **labels)
        self.end(name)
        return self.handle(events.PromptArrived(key(name), may_wait=True, may_ask=may_ask))

    def review(self):
        """One look at the line, as a guard takes ten times a second."""
        self.fresh()
        due = self.sessions.reviews_due(lambda: self.now)
        return [effect for review in due for effect in self.handle(review)]

    def refusal(self, name="s", **labels):
        return next((each for each in self.send(name, **labels) if isinstance(each, Refuse)), None)

    def admits(self, name="s", **labels):
        return self.refusal(name, **labels) is None

    def end(self, name="s", **result):
        return self.handle(events.TurnEnded(key(name), Result(**result)))

    def close(self, name="s"):
        return self.handle(events.Closed(key(name)))

    def state(self, name="s"):
        return self.sessions.live[key(name)].machine.state

    def account(self, budget="total", name="s", **labels):
        self.fresh()
        self.ledger.advance(self.now)
        return self.ledger.budgets[budget].account_of(key(name), SpendLabels(**labels))

    def spent(self, budget="total", name="s", **labels):
        return self.account(budget, name, **labels).spent_micro_cents

    def configure(self, conf):
        self.rules = settings_of(conf).rules
        self.ledger.apply_rules(self.rules)
        return self.handle(events.LedgerChanged()) + self.wait(100)

    def grant(self, budget, amount):
        closes_ms, ledger = self.account(budget).grant_ends_ms(self.now), self.ledger
        whole = AccountKey(budget)
        ledger.post(
            Grant(
                ledger.new_id(), self.now, ledger.facts.reset_number, whole, usd(amount), closes_ms
            )
        )
        self.flush()

    def pause(self, length_ms):
        """Zero ends the pause."""
        self.fresh()
        with patch.object(pausing, "now_ms", lambda: self.now):
            pausing.end(self.ledger)
            if length_ms:
                pausing.begin(self.ledger, length_ms, "budgeter")
        self.flush()
        return self.handle(events.LedgerChanged()) + self.wait(100)

    def reset(self, budget=None):
        self.fresh()
        account = AccountKey(budget) if budget else ALL_BUDGETS
        self.ledger.post(
            Reset(self.ledger.new_id(), self.now, self.ledger.facts.reset_number + 1, account)
        )
        self.flush()
