"""The ledger's incidents: all of them for `log`, and the latest for `status`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import cache
from typing import NamedTuple

from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import Incident, Named
from hydra_budgeter.core.periods import DAY_MS, iso, local
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.home import Home
from hydra_budgeter.report.session_names import Names, fits, named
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
    named: Named

    def as_json(self) -> dict[str, object]:
        incident, labels = self.incident, self.named.labels
        return {
            "at": iso(incident.at_ms),
            "kind": incident.kind,
            "session": incident.session or None,
            "title": self.named.title or None,
            "dir": labels.folder or None,
            "budget": incident.budget or None,
            "message": incident.text,
            "member": incident.member or None,
            "agent": labels.agent or None,
        }

    def as_lines(
        self, names: Names, zone: tzinfo, columns: int | None, remark: str = ""
    ) -> list[str]:
        """`columns` is the terminal's width, if the lines are for one."""
        incident, (session, title, labels, _) = self
        when = local(incident.at_ms, zone).strftime("%Y-%m-%d %H:%M:%S")
        lead, fact = inert(f"{when}  {incident.kind:8} "), inert(incident.signed_fact)
        if remark and fits(names[session].within(before=f"{lead}{remark}  "), columns):
            lead += f"{remark}  "
        elif remark:
            fact = f"{remark} {fact}"
        heading = names[session].within(columns, lead).rstrip()
        # A label that is no title names the agent already.
        about = filter(None, (clipped(labels.agent) if title else "", inert(labels.folder)))
        if fits(longer := "  ".join((heading, *about)), columns):
            heading = longer
        return [heading, f"    {fact}"]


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
        yield Event(incident, describe(SessionKey(incident.owner, incident.session)))
