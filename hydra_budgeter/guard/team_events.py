"""Puts what a guard hears from its team on record, and the server's going and coming back."""

import logging
from typing import TYPE_CHECKING

from hydra_budgeter.alerts.alerter import Alerter
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.ledger.team_rows import Outages
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import now_ms
from hydra_budgeter.team.events import NEWS_MS

if TYPE_CHECKING:
    from hydra_budgeter.team.link import TeamLink

log = logging.getLogger(__name__)

_BACK = Message("The team's server is back.")


class TeamEventRecorder:
    """One guard's."""

    def __init__(self, ledger: Ledger, alerter: Alerter) -> None:
        self._ledger, self._alerter = ledger, alerter
        self._was_away: bool | None = None

    def take_from(self, link: "TeamLink") -> None:
        for event in link.team.events.enter():
            if event.incident.at_ms <= now_ms() - NEWS_MS:
                continue
            if not event.is_entered:
                log.info("%s: %s", event.incident.kind, event.incident.text)
            self._alerter.note_from_team(event)
        if (outage := link.outage) or link.is_in_touch:
            self._note_contact(outage)

    def _note_contact(self, outage: Message | None) -> None:
        """Only this guard's own changes count, or two that disagree would alert without end."""
        is_away, was_away = outage is not None, self._was_away
        self._was_away = is_away
        known = self._ledger.facts.of_team(Outages, self._ledger.rules)
        if is_away in (was_away, bool(known.changes % 2)):
            return
        self._ledger.post(known := known._replace(changes=known.changes + 1))
        name, kind = f"outage-{known.changes} of {known.team}", "offline" if is_away else "online"
        self._ledger.post(incident := Incident(name, now_ms(), kind, *(outage or _BACK)))
        if not is_away:
            # The outage itself is in the log as a problem.
            log.info("%s", incident.text)
        self._alerter.note(incident)
