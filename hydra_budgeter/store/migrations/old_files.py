"""The side files of state format 2."""

import hashlib
import json
from contextlib import suppress

from hydra_budgeter.acp.shapes import count_at, text_at
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.identity import AccountKey, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import Counted, Incident
from hydra_budgeter.core.ledger.team_rows import TeamTotal
from hydra_budgeter.core.metering.tally import Prepaid, Tally
from hydra_budgeter.home import Home
from hydra_budgeter.records.meta import Record, readable_records
from hydra_budgeter.store import files

_UNREADABLE = (OSError, ValueError, TypeError, LookupError)


def budget_key(stored_name: str) -> tuple[AccountKey, str]:
    """Splits a stored name into a budget and its member. Format 2 joined the parts with `|`."""
    if "|" not in stored_name:
        return AccountKey(stored_name), ""
    name, team, *server, currency, member = stored_name.split("|")
    rules = Rules(team=team, server="|".join(server), currency=currency)
    return AccountKey(name, team=rules.team_id(Budget(name))), member


def incidents(home: Home) -> list[Incident]:
    try:
        lines = home.old_events.read_bytes().splitlines()
    except OSError:
        return []
    found = []
    for number, line in enumerate(lines):
        with suppress(*_UNREADABLE):
            event = json.loads(line)
            name = f"migrated-event-{number}"
            kind, text, session, budget = (
                text_at(event, key) for key in ("kind", "text", "session", "budget")
            )
            if at_ms := count_at(event, "at_ms"):
                found.append(Incident(name, at_ms, kind, text, "", "", session, budget))
    return found


def team_totals(home: Home) -> list[TeamTotal]:
    totals = []
    with suppress(*_UNREADABLE):
        for name, scope, closes_ms, period, *figures in json.loads(home.old_team.read_bytes()):
            account = budget_key(name)[0]._replace(scope=str(scope))
            reset_ms, spent, turns, granted = map(int, figures[:4])
            window = str(period), int(closes_ms)
            totals.append(TeamTotal(account, *window, reset_ms, spent, turns, granted))
    return totals


def installation(home: Home) -> str:
    with suppress(*_UNREADABLE):
        return home.old_installation.read_text()
    return ""


def wrap_records(home: Home) -> list[Record]:
    """`wrap` kept its sessions in folders of the same shape as hydra's."""
    return readable_records(home.old_wrap_sessions)


def meter_total(home: Home, session: SessionKey, currency: str) -> Counted | None:
    """These files are named by a hash, so each can be found only once its session is loaded."""
    name = hashlib.sha256(json.dumps([session.id, currency]).encode()).hexdigest()[:24]
    with suppress(*_UNREADABLE):
        body = json.loads((home.old_meter_totals / name).read_bytes())
        tally = Tally(prepaid=Prepaid(count_at(body, "total")))
        return Counted(session, SpendLabels(model=text_at(body, "model")), tally)
    return None


def put_aside(home: Home) -> None:
    """Moves the side files away, so that they are never migrated a second time."""
    for path in (
        home.old_last_good,
        home.old_events,
        home.old_team,
        home.old_installation,
        home.old_wrap_sessions,
    ):
        if path.exists():
            files.make_folder(home.migrated)
            aside = home.migrated / path.name
            while aside.exists():
                aside = aside.with_name(f"{aside.name}+")
            path.rename(aside)
