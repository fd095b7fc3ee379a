"""A session's meta.json."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hydra_budgeter.acp.shapes import count_at, currency_code, list_at, member, text_at, texts_at
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.money import reported
from hydra_budgeter.core.periods import from_iso

CAT = "hydra-acp-cat"
MAX_BYTES = 64 * 1024 * 1024


class Life(NamedTuple):
    """An agent's session within one of hydra's. A swap or a compaction starts another."""

    agent: str
    id: str
    started_ms: int
    ended_ms: int = 0


class Record(NamedTuple):
    """A session as hydra describes it, on disk or over the wire."""

    id: str
    path: str
    """Its folder of records."""
    agent: str
    model: str
    cwd: str
    """The user's folder, also where the agent works in a hydra workspace."""
    title: str
    lifetime: Reading | None
    context_tokens: int
    is_interactive: bool
    is_script: bool
    imported_from: str
    is_unopened: bool
    """An import or a fork that no local agent has run yet."""
    opened_ms: int
    """When its first local agent started; zero if unknown."""
    created_ms: int
    updated_ms: int
    estimated_micro_cents: int
    """Only in the records of `wrap`."""
    agent_cwd: str = ""
    lives: tuple[Life, ...] = ()
    """The present one is last."""
    variables: tuple[tuple[str, str], ...] = ()
    """What its client has added to the agent's environment."""

    @property
    def upstream(self) -> str:
        return self.lives[-1].id if self.lives else ""


def record_from(body: object, session_id: str, path: str = "", written_ms: int = 0) -> Record:
    usage = member(body, "currentUsage")
    banked = reported(member(usage, "cumulativeCost"))
    total = banked + reported(member(usage, "costAmount"))
    lives = member(body, "upstreamGenerations")
    is_interactive = member(body, "interactive") is True
    created_ms = _time(text_at(body, "createdAt"))
    return Record(
        session_id,
        path,
        text_at(body, "agentId"),
        text_at(body, "currentModel"),
        text_at(body, "workspace", "sourceCwd")
        or text_at(body, "workspaceInfo", "sourceCwd")
        or text_at(body, "cwd"),
        text_at(body, "title"),
        Reading(total, currency_code(member(usage, "costCurrency")), banked) if total else None,
        count_at(usage, "used"),
        is_interactive,
        not is_interactive and text_at(body, "originatingClient", "name") == CAT,
        text_at(body, "importedFromMachine"),
        member(body, "upstreamSessionId") == "",
        _time(text_at(lives[0], "startedAt")) if isinstance(lives, list) and lives else 0,
        created_ms,
        _time(text_at(body, "updatedAt")) or written_ms,
        reported(member(body, "estimatedCost")),
        text_at(body, "cwd"),
        _lives(body, created_ms),
        tuple(texts_at(body, "forwardedEnv").items()),
    )


def _lives(body: object, created_ms: int) -> tuple[Life, ...]:
    if not (present := text_at(body, "upstreamSessionId")):
        return ()
    lives: list[Life] = []
    for each in list_at(body, "upstreamGenerations"):
        started_ms, ended_ms = _time(text_at(each, "startedAt")), _time(text_at(each, "endedAt"))
        names = text_at(each, "agentId"), text_at(each, "upstreamSessionId")
        if all(names):
            lives.append(Life(*names, started_ms or created_ms, ended_ms))
    if not lives or lives[-1].id != present:
        lives.append(Life(text_at(body, "agentId"), present, created_ms))
    return tuple(lives)


def read_record(path: str) -> Record:
    """Raises OSError or ValueError for a session that is gone or damaged."""
    with open(f"{path}/meta.json", "rb", buffering=0) as file:
        found = os.fstat(file.fileno())
        if found.st_size > MAX_BYTES:
            raise ValueError("meta.json is over 64 MB")
        try:
            body = json.loads(file.readall())
        except (ValueError, RecursionError):
            body = None
    if not isinstance(body, dict):
        raise ValueError("meta.json is damaged")
    session_id = text_at(body, "sessionId") or os.path.basename(path)
    return record_from(body, session_id, path, found.st_mtime_ns // 1_000_000)


def find_record(sessions: Path, session_id: str) -> Record | None:
    try:
        return None if "/" in session_id else read_record(f"{sessions}/{session_id}")
    except (OSError, ValueError):
        return None


def find_life(sessions: Path, agents_id: str) -> tuple[Record, Life] | None:
    """The session of hydra's in which an agent had this id. Only the likely records are parsed."""
    wanted = json.dumps(agents_id).encode()
    with suppress(OSError):
        for path in session_folders(sessions):
            with suppress(OSError, ValueError), open(f"{path}/meta.json", "rb") as file:
                if wanted not in file.read(MAX_BYTES):
                    continue
                record = read_record(path)
                for life in record.lives:
                    if life.id == agents_id:
                        return record, life
    return None


def session_folders(sessions: Path) -> Iterator[str]:
    try:
        with os.scandir(sessions) as entries:
            yield from (each.path for each in entries if each.name[0] != "." and each.is_dir())
    except (FileNotFoundError, NotADirectoryError):
        return


def _time(text: str) -> int:
    return max(0, from_iso(text)) if text else 0


def readable_records(folder: Path) -> list[Record]:
    """The records in a folder of sessions. What can't be read is passed over."""
    records = []
    with suppress(OSError):
        for path in session_folders(folder):
            with suppress(OSError, ValueError):
                records.append(read_record(path))
    return records
