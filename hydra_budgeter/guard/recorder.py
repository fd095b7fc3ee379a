"""Puts what a guard does on record: in the ledger, in the log and in alerts."""

import logging

from hydra_budgeter.alerts.alerter import Alerter
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.session.effects import (
    CutOff,
    Delay,
    Effect,
    EndAgent,
    EndRun,
    Granted,
    Notice,
    Refuse,
    Warn,
)
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import now_ms

log = logging.getLogger(__name__)


class Recorder:
    """Makes incidents of effects and commands."""

    def __init__(self, ledger: Ledger, alerter: Alerter) -> None:
        self._ledger, self._alerter = ledger, alerter

    def record(self, effect: Effect) -> None:
        match effect:
            case Refuse(session, message, account):
                self._note_about("refusal", message, session, account)
            case Warn(session, level, message, account):
                self._note_about(level, message, session, account)
            case CutOff(session, message, account) | EndAgent(session, message, account):
                self._note_about("cutoff", message, session, account)
            case Delay(session, message, account):
                self._note_about("wait", message, session, account)
            case Granted(session, message, account):
                # Without its account, as each grant is an alert, and not only a limit's first.
                self.note("grant", message, session, account.budget.name)
            case Notice(session, message):
                self.note("notice", message, session)
            case EndRun(message):
                log.info("%s", message.text)

    def note(self, kind: str, message: Message, session: SessionKey, budget: str = "") -> None:
        self.announce(self._ledger.note(kind, message, now_ms(), session, budget))

    def announce(self, incident: Incident, account: Account | None = None) -> None:
        """For an incident that is in the ledger already."""
        where = f" in {inert(incident.session)}" if incident.session else ""
        log.info("%s%s: %s", incident.kind, where, incident.text)
        self._alerter.note(incident, account)

    def _note_about(
        self, kind: str, message: Message, session: SessionKey, account: Account | None
    ) -> None:
        budget = account.budget.name if account else ""
        self.announce(self._ledger.note(kind, message, now_ms(), session, budget), account)
