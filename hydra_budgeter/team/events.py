"""The team's log of grants, resets, published policies and limits that were reached."""

import json
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote

from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.ledger.team_rows import EventsRead, TeamClock
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.periods import HOUR_MS, MINUTE_MS
from hydra_budgeter.core.wording.limit_wording import named
from hydra_budgeter.core.wording.text import clipped, inert

ANNOUNCED = ("grant", "reset", "publish")
"""The kinds of event that members send. The server itself adds `soft` and `hard`."""
NEWS_MS = HOUR_MS
"""An event that is older than this goes into the ledger without an alert."""
_LONGEST_FACT = 1000


class Event(NamedTuple):
    """An incident of the whole team. Its id is the same for every member."""

    incident: Incident
    alerted: tuple[str, ...] = ()
    """The destinations to which the member that caused it has sent its alert."""
    spent_micro_cents: int | None = None
    limit_micro_cents: int | None = None
    currency: str = ""
    is_entered: bool = False
    """It was in the ledger before this process began."""


class Events:
    """Queues this process's events for the server, and enters the team's events in the ledger."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.unsent: list[str] = []
        self.until_ms = self._entered_ms = ledger.facts.of_team(EventsRead, ledger.rules).until_ms
        self._new: list[Event] = []

    def go_back_for_alerts(self, now_ms: int) -> None:
        """Has a guard read recent events again, since a command enters them without alerts."""
        self.until_ms = min(self.until_ms, now_ms - NEWS_MS)

    def announce(self, incident: Incident, alerted: list[str]) -> None:
        """Queues an incident for the team, without its session."""
        body = {name: getattr(incident, name) for name in ("id", "kind", "member", "budget")}
        self.unsent.append(json.dumps(body | {"fact": incident.fact, "alerted": alerted}))

    def receive(self, dated: list[tuple[int, str]]) -> None:
        ledger = self._ledger
        ahead_ms = ledger.facts.of_team(TeamClock, ledger.rules).ahead_ms
        for at_ms, text in dated:
            self.until_ms = at_ms
            # A later release may have other kinds.
            with suppress(ValueError, LookupError, TypeError):
                event = self._event_from(json.loads(text), at_ms - ahead_ms)
                if not event.incident.id.startswith(f"{ledger.writer}-"):
                    self._new.append(event._replace(is_entered=at_ms <= self._entered_ms))

    def enter(self) -> list[Event]:
        """Posts the events that have been received to the ledger, and returns them."""
        ledger, events, self._new = self._ledger, self._new, []
        for event in events:
            if not (event.is_entered or self._has_warned_of(event)):
                ledger.post(event.incident)
        known = ledger.facts.of_team(EventsRead, ledger.rules)
        if self.until_ms > known.until_ms:
            ledger.post(known._replace(until_ms=self.until_ms))
        return events

    def _has_warned_of(self, event: Event) -> bool:
        """The home that passes a limit has its own warning on record, with the session."""
        incident = event.incident
        return incident.member == self._ledger.rules.member and any(
            warned.account.budget == incident.budget
            and event.limit_micro_cents in warned.fired
            and abs(warned.at_ms - incident.at_ms) < MINUTE_MS
            for warned in self._ledger.facts.warned.values()
        )

    def _event_from(self, body: dict[str, str], at_ms: int) -> Event:
        kind, budget = body["kind"], unquote(body["budget"])
        budget = next((name for name in self._ledger.budgets if name.lower() == budget), budget)
        incident = Incident(str(body["id"]), at_ms, kind, "", budget=clipped(budget, 64))
        incident = incident._replace(member=clipped(body["member"], 64))
        if kind in ANNOUNCED:
            incident = incident._replace(fact=clipped(body["fact"], _LONGEST_FACT))
            return Event(incident, tuple(body["alerted"]))
        if kind not in ("soft", "hard"):
            raise ValueError(kind)
        spent, limit, currency = int(body["spent"]), int(body["limit"]), inert(body["currency"])
        key = AccountKey(incident.budget, clipped(unquote(body["scope"]), 200))
        account = named(key, self._ledger.rules)
        fact = (
            f"{account[0].upper()}{account[1:]}: spent {spell(spent, currency)} ≥ "
            f"{spell(limit, currency)} {kind} limit."
        )
        return Event(incident._replace(fact=fact), (), spent, limit, currency)
