"""What `wrap` and `meter` remember of their sessions. Never a prompt's text, nor a title."""

import hashlib
import json
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.core.counting import count_at, member, text_at
from hydra_budgeter.core.facts import RowKey, Sums
from hydra_budgeter.core.money import reported, units
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import files

_METER_KEEPS_MS = 365 * DAY_MS


class Spent(NamedTuple):
    key: RowKey
    sums: Sums
    at_ms: int
    context_tokens: int


def record_spend(home: Home, spent: Spent) -> None:
    """In the shape of hydra's own session folders, for `usage`. The caller holds the lock."""
    key, when = spent.key, datetime.fromtimestamp(spent.at_ms / 1000, UTC).isoformat()
    folder = home.wrapped / _name(key.agent, key.session, key.currency)
    files.make_folder(folder)
    before = _read(folder / "meta.json")
    total = reported(member(before, "currentUsage", "costAmount")) + spent.sums.spent_micro_cents
    estimated = reported(member(before, "estimatedCost")) + spent.sums.estimated_micro_cents
    usage = {"used": spent.context_tokens, "costAmount": units(total), "costCurrency": key.currency}
    meta = {
        "sessionId": key.session,
        "agentId": key.agent,
        "currentModel": key.model,
        "cwd": key.folder,
        "interactive": True,
        "currentUsage": usage,
        "estimatedCost": units(estimated),
        "createdAt": text_at(before, "createdAt") or when,
        "updatedAt": when,
    }
    files.replace(folder / "meta.json", json.dumps(meta).encode())
    cost = {"amount": units(total), "currency": key.currency}
    update = {"sessionUpdate": "usage_update", "used": spent.context_tokens, "cost": cost}
    row = {"params": {"sessionId": key.session, "update": update}, "recordedAt": spent.at_ms}
    # The total is saved, so a retry would double it. A lost row only leaves this spend undated.
    with suppress(OSError):
        files.append(folder / "history.jsonl", json.dumps(row).encode() + b"\n")


class Metered(NamedTuple):
    total_micro_cents: int = 0
    model: str = ""


def read_metered(home: Home, session: str, currency: str) -> Metered:
    body = _read(home.own / "meter" / _name(session, currency))
    return Metered(count_at(body, "total"), text_at(body, "model"))


def write_metered(home: Home, session: str, currency: str, metered: Metered) -> None:
    files.make_folder(home.own / "meter")
    body = {"total": metered.total_micro_cents, "model": metered.model}
    files.replace(home.own / "meter" / _name(session, currency), json.dumps(body).encode())


def forget_old_metered(home: Home) -> None:
    files.remove_older(home.own / "meter", now_ms() - _METER_KEEPS_MS)


def _name(*parts: str) -> str:
    """An agent chooses its session ids, so they can't be trusted as file names."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]


def _read(path: Path) -> object:
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    return None
