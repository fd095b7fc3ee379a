"""The sessions that were stopped in the last day, and how to carry each of them on."""

import os
from collections.abc import Iterator
from shlex import quote
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import HYDRA, AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.obstacles import closed_accounts
from hydra_budgeter.core.ledger.rows import BEFORE_ALL_RESETS, Incident, Named, Stop
from hydra_budgeter.core.money import spell, units
from hydra_budgeter.core.periods import DAY_MS, iso
from hydra_budgeter.core.wording import limit_wording
from hydra_budgeter.core.wording.remedies import Audience, grant_command, higher_cap_command, remedy
from hydra_budgeter.core.wording.text import clipped, counted, inert
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.records.meta import find_record
from hydra_budgeter.report.nearest import span_of
from hydra_budgeter.report.session_names import Names, SessionName, named
from hydra_budgeter.store import sums
from hydra_budgeter.store.database import Database

MOST_SHOWN = 3
MOST_DESCRIBED = 50


class Stopped(NamedTuple):
    """A session that has had no admitted prompt since it was cut off or refused."""

    stop: Stop
    named: Named
    micro_cents: int
    remedies: dict[AccountKey, str]
    """For each account that is still in its way, the command that makes room."""
    command: str
    """The command that opens it again. Empty if there is none."""
    is_empty: bool
    """Its first prompt was refused. Agents can't resume that, so the command starts a new one."""
    about_cap: list[str]
    """What to do, if a cap on each turn has stopped it."""

    def as_json(self) -> dict[str, object]:
        stop, labels = self.stop, self.named.labels
        return {
            "session": stop.session.id,
            "title": self.named.title or None,
            "source": stop.session.source,
            "agent": labels.agent or None,
            "project": labels.project or None,
            "dir": labels.folder or None,
            "cost": units(self.micro_cents),
            "kind": "cutoff" if stop.is_cut_off else "refusal",
            "at": iso(stop.at_ms),
            "budget": stop.account.budget or None,
            "reason": stop.reason,
            "remedies": list(self.remedies.values()),
            "command": self.command or None,
        }


class Stops(NamedTuple):
    """Cut-offs come before refusals, and the latest of each come first."""

    described: tuple[Stopped, ...] = ()
    """The first ones of `all`."""
    all: tuple[Stop, ...] = ()
    are_limits_known: bool = True
    """False while the settings have an error."""

    @property
    def shown(self) -> tuple[Stopped, ...]:
        """Those that the text describes."""
        return self.described[:MOST_SHOWN]

    def tell_of(self, incident: Incident) -> bool:
        """Whether it is a stop that is shown, or the reaching of the limit behind one."""
        return any(
            (incident.session, incident.budget) == (stop.session.id, stop.account.budget)
            and incident.kind in ("hard", "cutoff" if stop.is_cut_off else "refusal")
            for stop in (each.stop for each in self.shown)
        )


def find_stops(home: Home, ledger: Ledger, are_limits_known: bool, database: Database) -> Stops:
    found = database.stops(now_ms() - DAY_MS)
    found.sort(key=lambda stop: (stop.is_cut_off, stop.at_ms), reverse=True)
    described = (_described(home, ledger, database, stop) for stop in found[:MOST_DESCRIBED])
    # The sort is stable, and only moves the sessions in which nothing has run to the end.
    return Stops(
        tuple(sorted(described, key=lambda each: each.is_empty)), tuple(found), are_limits_known
    )


def _described(home: Home, ledger: Ledger, database: Database, stop: Stop) -> Stopped:
    session, rules = stop.session, ledger.rules
    known = named(home, database, session)
    labels = known.labels
    spent = sums.spent_by(database, session, rules.currency, BEFORE_ALL_RESETS)
    ordinary = ledger.facts.agent_stats(labels.agent).ordinary_turn_micro_cents
    reader = Audience(rules, session, ordinary_turn_micro_cents=ordinary)
    remedies = {each.key: remedy(each, reader) for each in closed_accounts(ledger, stop, labels)}
    first_folder = sums.first_folder(database, session)
    is_empty = session.owner != HYDRA and not (stop.is_cut_off or first_folder)
    command = _command(home, session, labels, first_folder, is_empty)
    about_cap = list(_about_cap(ledger, stop, labels, reader))
    return Stopped(stop, known, spent, remedies, command, is_empty, about_cap)


def _about_cap(ledger: Ledger, stop: Stop, labels: SpendLabels, reader: Audience) -> Iterator[str]:
    """Yields nothing unless a cap on each turn has stopped the session, and is still set."""
    stopped_by = ledger.budgets.get(stop.account.budget)
    if not (stopped_by and stopped_by.budget.scope.ends_with_turn):
        return
    if (cap := stopped_by.account_of(stop.session, labels).hard_micro_cents) is None:
        return
    yield from _about_room(ledger, stop, labels, reader)
    if cap > stop.hard_micro_cents:
        yield f"A turn may now spend {spell(cap, ledger.rules.currency)}."
    else:
        yield f"To allow longer turns from now on: {higher_cap_command(stopped_by.budget, reader)}"


def _about_room(ledger: Ledger, stop: Stop, labels: SpendLabels, reader: Audience) -> Iterator[str]:
    """Suggests a grant if a budget has less left than the cap that stopped the turn."""
    limited = [
        each
        for each in ledger.accounts_of(stop.session, labels)
        if each.hard_micro_cents and each.budget.scope.is_stored
        if not (each.budget.quota or ledger.is_paused(each.budget))
    ]
    tightest = max(limited, key=lambda each: each.overshoot_micro_cents, default=None)
    if tightest and (room := -tightest.overshoot_micro_cents) < stop.hard_micro_cents:
        left = spell(room, ledger.rules.currency)
        name = limit_wording.named(tightest.key, ledger.rules)
        if tightest.key.session:
            name = (
                f"{limit_wording.named(tightest.key.whole_budget, ledger.rules)} for this session"
            )
        when = f" {span_of(tightest.budget)}" if tightest.budget.period else ""
        grant = grant_command(tightest, reader, least_micro_cents=stop.hard_micro_cents - room)
        yield f"Only {left} of {name} is left{when}. To add more: {grant}"


def _command(
    home: Home, session: SessionKey, labels: SpendLabels, first_folder: str, is_empty: bool
) -> str:
    if session.owner == HYDRA:
        is_kept = find_record(home.sessions, session.id)
        return f"hydra-acp --session {quote(session.id)}" if is_kept else ""
    # Searching for a name loads every adapter, which most sessions can be spared.
    find = agents.named if labels.agent in agents.names() else agents.agent_of
    if (agent := find(labels.agent)) is None:
        return ""
    start = agent.name if is_empty else f"{agent.resume_command} {quote(session.id)}"
    # Agents file a session under the folder that it began in, which may be a removed worktree.
    folders = first_folder, labels.folder, labels.main_folder
    folder = next(filter(os.path.isdir, folders), "")
    command = f"cd {quote(folder)} && {start}" if folder else start
    # A command with a control character can't be shown as it would have to be typed.
    return command if inert(command) == command else ""


def stop_lines(
    stops: Stops, names: Names, rules: Rules, is_paused: bool, columns: int | None
) -> list[str]:
    if not stops.all:
        return []
    lines, suggested = ["Stopped in the last day:"], set[AccountKey]()
    for each in stops.shown:
        lines += ["", *_heading(each, names[each.named.session], rules, columns)]
        if new := [command for key, command in each.remedies.items() if key not in suggested]:
            lines += [f"    To make room: {command}" for command in new]
            suggested.update(each.remedies)
        elif each.remedies:
            lines.append("    It needs the same room as the one above.")
        elif each.about_cap:
            lines += [f"    {line}" for line in each.about_cap]
        elif each.stop.account.budget and stops.are_limits_known:
            lines.append(f"    The limit {'is paused now' if is_paused else 'has reopened'}.")
        lines.append(f"    {_way_on(each)}")
    if rest := {*stops.all} - {each.stop for each in stops.shown}:
        cut_offs = sum(stop.is_cut_off for stop in rest)
        kinds = {"cut off": cut_offs, "refused": len(rest) - cut_offs}
        more = (f"{counted(n, 'more session')} {kind}" for kind, n in kinds.items() if n)
        lines += ["", f"  And {', and '.join(more)}. `budgeter log --since 1d` lists them."]
    return lines


def _heading(stopped: Stopped, name: SessionName, rules: Rules, columns: int | None) -> list[str]:
    stop, labels = stopped.stop, stopped.named.labels
    about = clipped(labels.agent), inert(labels.project or labels.folder)
    spent = f"{spell(stopped.micro_cents, rules.currency)} spent"
    what = "Stopped" if stop.is_cut_off else "A prompt was refused"
    return [
        name.within(columns, "  "),
        f"    {', '.join(filter(None, (*about, spent)))}",
        f"    {what} at {limit_wording.moment(stop.at_ms, rules)}. {inert(stop.reason)}",
    ]


def _way_on(stopped: Stopped) -> str:
    if stopped.command:
        purpose = "Nothing has run in it. To start again" if stopped.is_empty else "To carry on"
        return f"{purpose}: {stopped.command}"
    if stopped.stop.session.owner == HYDRA:
        return "hydra no longer has this session."
    return "To carry on, open the session where you started it, and send a prompt."
