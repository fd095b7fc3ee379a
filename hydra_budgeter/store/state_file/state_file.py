"""budgeter-cost.json, format 3: each recent session's spend since the last reset."""

import json
import math
import os
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from hydra_budgeter.acp.shapes import Json, count_at, currency_code, member, text_at
from hydra_budgeter.core.identity import HYDRA, SessionKey, SpendLabels
from hydra_budgeter.core.ledger.rows import CaughtUp
from hydra_budgeter.core.metering.tally import Prepaid, Tally, UnmatchedSpend
from hydra_budgeter.core.money import MAX_UNITS, reported, units
from hydra_budgeter.core.periods import iso, milliseconds
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import files, sums
from hydra_budgeter.store.database import Database, Head, NewerError
from hydra_budgeter.store.migrations.old_state import OldState, read_old_state
from hydra_budgeter.store.sums import SessionSum

VERSION = 3
LISTED_SESSIONS = 30
_UNNAMED = "unnamed"
"""Stands for the currency of spend whose agent named none."""
_SETTLE_MS = 100
"""An unreadable file younger than this may be half-way through an editor's save."""
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError)


class Listed(NamedTuple):
    """One session in the file. All but its spend is there for a recovery."""

    spend: SessionSum
    tally: Tally


class Document(NamedTuple):
    """A state file of this format, which a person may have edited."""

    sessions: list[Listed]
    older: dict[str, int]
    """What all the other sessions have spent, in each currency."""
    installation: str
    position: int
    """Of the ledger, when the file was written."""
    reset_number: int
    since_ms: int
    written_ms: int
    started_ms: int = 0
    logs_from_ms: int = 0
    """These two are as in `CaughtUp`. An earlier release's file has neither."""


class Damaged(NamedTuple):
    """A state file that can't be understood."""

    reason: str


class Found(NamedTuple):
    """The state file at one moment. Its content is None if there is no file."""

    signature: files.Signature
    content: Document | OldState | Damaged | None


def target_of(home: Home) -> Path:
    """The file itself, where the home has a symlink to it."""
    return home.state.resolve() if home.state.is_symlink() else home.state


def read(home: Home) -> Found:
    """Raises NewerError, or OSError for a file that is there and can't be read."""
    for _ in range(4):
        found = _read_once(home)
        if not (isinstance(found.content, Damaged) and _is_being_saved(found.signature)):
            break
        time.sleep(_SETTLE_MS / 3000)
    return found


def _is_being_saved(signature: files.Signature) -> bool:
    return signature is not None and abs(now_ms() - files.changed_ms(signature)) < _SETTLE_MS


def _read_once(home: Home) -> Found:
    try:
        with open(home.state, "rb") as file:
            signature, data = files.signature(file.fileno()), file.read()
    except (FileNotFoundError, NotADirectoryError):
        # A link into a volume that is not mounted is no removal.
        if home.state.is_symlink():
            os.stat(target_of(home).parent)
        return Found(None, None)
    assert signature is not None
    return Found(signature, parse(data, files.changed_ms(signature)))


def parse(data: bytes, written_ms: int) -> Document | OldState | Damaged:
    try:
        body = json.loads(data)
        version = body["version"]
        if type(version) is int and version > VERSION:
            raise NewerError(version)
        if version == VERSION:
            return _document(body, written_ms)
        return read_old_state(body, written_ms)
    except json.JSONDecodeError as error:
        return Damaged(f"it is not JSON at line {error.lineno}")
    except _MALFORMED as error:
        is_ours = type(error) is ValueError
        return Damaged(str(error) if is_ours else "it is not in the form of a state file")


def _document(body: dict[str, Any], written_ms: int) -> Document:
    ledger = body.get("ledger")
    return Document(
        [_listed(name, item) for name, item in body["sessions"].items()],
        {_currency(code): _amount(cost, "older") for code, cost in body.get("older", {}).items()},
        text_at(ledger, "id"),
        count_at(ledger, "position"),
        count_at(ledger, "era"),
        count_at(ledger, "since"),
        count_at(ledger, "written") or written_ms,
        count_at(ledger, "started"),
        count_at(ledger, "logs"),
    )


def _listed(name: str, item: dict[str, Any]) -> Listed:
    session = SessionKey(text_at(item, "owner") or HYDRA, text_at(item, "id") or name)
    currency, last = _currency(text_at(item, "currency")), text_at(item, "last")
    spend = SessionSum(
        session,
        currency,
        _amount(item["cost"], name),
        reported(member(item, "estimated")),
        count_at(item, "turns"),
        SpendLabels(*(text_at(item, field) for field in SpendLabels._fields)),
        max(0, milliseconds(datetime.fromisoformat(last))) if last else 0,
    )
    # Only an estimate gives way to a call that comes later. Logged calls wait for a reading.
    unreported = reported(member(item, "prepaid"))
    prepaid = Prepaid(min(unreported, spend.estimated_micro_cents), spend.last_ms)
    calls = UnmatchedSpend().adding(spend.labels.agent, unreported - prepaid.micro_cents)
    tally = Tally(reported(member(item, "reading")), currency, spend.last_ms, prepaid)
    return Listed(spend, tally._replace(unmatched=calls))


def _currency(name: str) -> str:
    return "" if name == _UNNAMED else currency_code(name)


def _amount(cost: Any, whose: str) -> int:
    if type(cost) not in (int, float) or not math.isfinite(cost) or cost < 0:
        raise ValueError(f"the cost of {whose} is not a number of zero or more")
    return reported(min(cost, MAX_UNITS))


def as_shown(micro_cents: int) -> int:
    """An amount as it reads back from the file, where a very large one loses its last digits."""
    return _amount(units(max(0, micro_cents)), "")


def render(database: Database, head: Head) -> bytes:
    older, listed = sums.totals(database, head.cleared_reset), dict[str, Json]()
    for session in sums.recent_sessions(database, head, LISTED_SESSIONS):
        counted = database.counted(session)
        for spend in sums.of_session(database, session, head.cleared_reset):
            older[spend.currency] -= spend.micro_cents
            # The last entry may be a subagent's, whose model is not the session's.
            model = (counted.labels.model if counted else "") or spend.labels.model
            own = spend._replace(labels=spend.labels._replace(model=model))
            item, name = _item(own, counted.tally if counted else Tally()), session.id
            if name in listed:
                item["id"], name = name, f"{name} ({session.owner}, {spend.currency})"
            listed[name] = item
    caught_up = database.sole_fact(CaughtUp)
    body = {
        "version": VERSION,
        "sessions": listed,
        "older": {code or _UNNAMED: units(max(0, spent)) for code, spent in older.items()},
        "ledger": {
            "id": head.installation,
            "position": head.position,
            "era": head.cleared_reset,
            "since": head.cleared_at_ms,
            "written": now_ms(),
            "started": caught_up.first_start_ms,
            "logs": caught_up.logs_from_ms,
        },
    }
    return json.dumps(body, indent=1).encode() + b"\n"


def _item(spend: SessionSum, tally: Tally) -> Json:
    details: Json = {
        "estimated": units(max(0, spend.estimated_micro_cents)),
        "turns": spend.turns,
        **spend.labels._asdict(),
        "last": iso(spend.last_ms) if spend.last_ms else "",
        "owner": "" if spend.session.owner == HYDRA else spend.session.owner,
        "reading": units(tally.total_micro_cents),
        "prepaid": units(tally.unreported_micro_cents),
    }
    item: Json = {"cost": units(max(0, spend.micro_cents)), "currency": spend.currency or _UNNAMED}
    return item | {name: value for name, value in details.items() if value}


def keep_aside(home: Home, label: str) -> None:
    """By copying: were the file ever absent, that would be a reset."""
    signature = files.signature(home.state)
    if signature is not None:
        aside = home.state.with_name(aside_name(home, label, signature))
        files.replace(aside, home.state.read_bytes(), durable=True)


def aside_name(home: Home, label: str, signature: tuple[int, int, int]) -> str:
    return f"{home.state.name}.{label}-{files.changed_ms(signature)}"


def note_last_reset(home: Home, head: Head) -> None:
    """While there is no state file, another file's time tells a recovery from when spend counts."""
    with suppress(OSError):
        if head.shown_signature or not head.cleared_at_ms:
            home.last_reset.unlink()
        else:
            home.last_reset.touch(0o600)
            os.utime(home.last_reset, ns=(0, head.cleared_at_ms * 10**6))


def remove(home: Home) -> None:
    """A symlink stays, and the next file is written through it."""
    target = target_of(home)
    target.unlink(missing_ok=True)
    files.flush(target.parent)
