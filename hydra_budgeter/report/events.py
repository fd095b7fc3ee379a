"""The ledger's incidents: all of them for `log`, and the latest for `status`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import cache
from typing import NamedTuple

from hydra_budgeter.checkouts import labels_at
from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import Incident, Named
from hydra_budgeter.core.periods import DAY_MS, iso, local
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.home import Home
from hydra_budgeter.records.meta import find_record
from hydra_budgeter.store import sums
from hydra_budgeter.store.database import Database

KINDS = (
    "soft",
    "hard",
    "wait",
    "refusal",
    "cutoff",
    "grant",
    "reset",
    "pause",
    "set",
    "notice",
    "edit",
    "recovery",
    "publish",
    "offline",
    "online",
)
_REPEAT_ACROSS_SESSIONS = ("soft", "hard", "wait", "refusal")
"""These kinds are grouped across sessions, since many sessions can meet the same limit."""


class Event(NamedTuple):
    """An incident, with what is known of its session."""

    incident: Incident
    title: str
    labels: SpendLabels

    def as_json(self) -> dict[str, object]:
        incident = self.incident
        return {
            "at": iso(incident.at_ms),
            "kind": incident.kind,
            "session": incident.session or None,
            "title": self.title or None,
            "dir": self.labels.folder or None,
            "budget": incident.budget or None,
            "message": incident.text,
            "member": incident.member or None,
            "agent": self.labels.agent or None,
        }

    def as_lines(self, zone: tzinfo, remark: str = "") -> list[str]:
        incident = self.incident
        when = local(incident.at_ms, zone).strftime("%Y-%m-%d %H:%M:%S")
        session = incident.session, clipped(self.title), clipped(self.labels.agent)
        about = filter(None, (remark, *session, self.labels.folder))
        heading = inert(f"{when}  {incident.kind:8} {'  '.join(about)}").rstrip()
        return [heading, f"    {inert(incident.signed_fact)}"]


@dataclass
class Repeats:
    """A group of incidents, within one day, that say the same thing."""

    latest: Incident
    first_ms: int = 0
    count: int = 0
    sessions: set[str] = field(default_factory=set)


def latest_repeats(newest_first: Iterable[Incident], most: int) -> list[Repeats]:
    """Groups the latest incidents that repeat one another, and gives the groups oldest first."""
    found: list[Repeats] = []
    open_ones: dict[tuple[str, ...], Repeats] = {}
    for incident in newest_first:
        key: tuple[str, ...] = incident.kind, incident.budget, incident.member
        if incident.kind not in _REPEAT_ACROSS_SESSIONS:
            key += incident.session, "" if incident.kind == "cutoff" else incident.fact
        repeats = open_ones.get(key)
        if repeats is None or repeats.latest.at_ms - incident.at_ms > DAY_MS:
            if len(found) == most:
                break
            found.append(repeats := Repeats(incident))
            open_ones[key] = repeats
        repeats.first_ms, repeats.count = incident.at_ms, repeats.count + 1
        repeats.sessions.add(incident.session)
    return found[::-1]


def described(home: Home, database: Database, incidents: Iterable[Incident]) -> Iterator[Event]:
    describe = cache(lambda session: named(home, database, session))
    for incident in incidents:
        _, title, labels, _ = describe(SessionKey(incident.owner, incident.session))
        yield Event(incident, title, labels)


def named(home: Home, database: Database, session: SessionKey) -> Named:
    """Finds a session's title and labels. hydra's record, if any, has the newest title."""
    if not session.id:
        return Named(session)
    if not session.owner:
        # A command in a shell knows a session only by its id.
        session = (sums.find_session(database, session.id) or [SessionKey(HYDRA, session.id)])[0]
    found = database.named(session) or Named(session)
    if not found.labels.folder and (counted := database.counted(session)):
        found = found._replace(labels=counted.labels)
    if session.owner == HYDRA and (record := find_record(home.sessions, session.id)):
        labels = found.labels.filled_from(labels_at(record.cwd, record.agent, record.model))
        found = found._replace(title=record.title or found.title, labels=labels)
    return found
