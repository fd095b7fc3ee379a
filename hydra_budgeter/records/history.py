"""A session's history files: the live one and its rotated, perhaps gzipped, elders."""

import gzip
import json
import os
import re
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hydra_budgeter.acp.readings import reading_in
from hydra_budgeter.acp.shapes import count_at, member, text_at
from hydra_budgeter.core.metering.history import History, Recorded
from hydra_budgeter.core.metering.tally import Reading
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.records.meta import Record
from hydra_budgeter.records.scan import BLOCK_BYTES, candidate_lines

Skipped = Callable[[str], None]


class Rows(NamedTuple):
    """The cost rows in a session's history files."""

    history: History
    imported: list[Recorded]
    """The rows that came from another machine."""


def read_history(
    record: Record, skipped: Skipped = lambda _: None, trimmed_at: int | None = None
) -> Rows:
    """The session's own rows. A fork's parent's rows are left out, and an import's set apart.

    A history of `trimmed_at` lines or more has lost its start.
    """
    own: list[Recorded] = []
    foreign: list[Recorded] = []
    banked = record.lifetime.banked_micro_cents if record.lifetime else 0
    is_after_gap, foreign_id = trimmed_at is not None and _line_count(record.path) >= trimmed_at, ""
    previous: Reading | None = None
    for found in _rows(record.path, skipped):
        if found is None:
            is_after_gap = True
            continue
        session_id, row = found
        if banked and banked <= row.reading.total_micro_cents:
            row = row._replace(reading=row.reading._replace(banked_micro_cents=banked))
        if previous and previous.currency != row.reading.currency:
            # A row's total spans currencies, and all of it but the rise is the earlier agent's.
            earlier = min(previous.total_micro_cents, row.reading.total_micro_cents - 1)
            row = row._replace(reading=row.reading._replace(banked_micro_cents=earlier))
        previous = row.reading
        if is_after_gap:
            row = row._replace(after_gap=True)
        # A session that went to another machine and came back has its own id in imported rows.
        was_imported = record.imported_from and (record.is_unopened or row.at_ms < record.opened_ms)
        if session_id in ("", record.id) and not was_imported:
            own.append(row)
        else:
            if record.imported_from:
                foreign, own = foreign + own, []
            # An imported fork's cost starts again, and leaves out the rows of its parent.
            last = foreign[-1].reading.total_micro_cents if foreign else 0
            if session_id != foreign_id and row.reading.total_micro_cents < last:
                foreign = []
            foreign.append(row)
            foreign_id = session_id
        is_after_gap = False
    if record.imported_from:
        return _split_import(record, own, foreign)
    return Rows(History(0, own, record.lifetime, record.created_ms, record.updated_ms), [])


def _split_import(record: Record, own: list[Recorded], foreign: list[Recorded]) -> Rows:
    """An import shows the other machine's total until a local report replaces its last part."""
    total, _, banked = record.lifetime or Reading(0)
    brought = foreign[-1].reading.total_micro_cents if foreign else None
    imported_ms = LAST_MS if record.is_unopened else record.opened_ms
    while own and own[0].reading.total_micro_cents == brought:
        own = own[1:]
    if record.is_unopened or (not own and (brought is None or total == brought)):
        history = History(banked, [], None, record.created_ms, record.updated_ms, imported_ms)
        return Rows(history, foreign)
    first = own[0].reading.total_micro_cents if own else total
    opening = banked
    if banked >= first:
        # A local agent's cost has been banked on top. What the other machine had banked is one of
        # its earlier totals; the highest that fits is wrong by at most the first local turn.
        totals = (row.reading.total_micro_cents for row in foreign[:-1])
        opening = max((each for each in totals if each < first), default=0)
    history = History(
        opening, own, record.lifetime, record.created_ms, record.updated_ms, imported_ms
    )
    return Rows(history, foreign)


def _line_count(path: str) -> int:
    try:
        with open(f"{path}/history.jsonl", "rb") as file:
            return sum(block.count(b"\n") for block in iter(lambda: file.read(BLOCK_BYTES), b""))
    except OSError:
        return 0


def _files(path: str) -> Iterator[str | None]:
    """Oldest first, with None where hydra has deleted one."""
    rotated: dict[int, str] = {}
    names = sorted(os.listdir(path))
    for name in names:
        if found := re.fullmatch(r"history\.jsonl\.(\d+)(\.gz)?", name):
            # A .gz file sorts after its plain twin, and so takes its place.
            rotated[int(found[1])] = name
    for number, name in sorted(rotated.items()):
        if number > 1 and number - 1 not in rotated:
            yield None
        yield name
    if "history.jsonl" in names:
        yield "history.jsonl"


def _rows(path: str, skipped: Skipped) -> Iterator[tuple[str, Recorded] | None]:
    """None marks a gap."""
    try:
        names = list(_files(path))
    except OSError as error:
        skipped(f"the history ({error.strerror})")
        return
    for name in names:
        if name is None:
            yield None
            continue
        try:
            for line in _lines(f"{path}/{name}"):
                try:
                    if row := _row(json.loads(line.decode(errors="replace").lstrip("\ufeff"))):
                        yield row
                except (ValueError, RecursionError):
                    if line.strip():
                        skipped(f"a torn line in {name}")
                        yield None
        except (OSError, EOFError, zlib.error) as error:
            skipped(f"the rest of {name} ({getattr(error, 'strerror', None) or 'damaged'})")
            yield None


def _lines(path: str) -> Iterator[bytes]:
    with gzip.open(path) if path.endswith(".gz") else open(path, "rb", buffering=0) as file:
        yield from candidate_lines(file)


def _row(body: object) -> tuple[str, Recorded] | None:
    update, at_ms = member(body, "params", "update"), member(body, "recordedAt")
    if member(update, "sessionUpdate") != "usage_update" or not (reading := reading_in(update)):
        return None
    if not isinstance(at_ms, (int, float)) or not 0 <= at_ms < LAST_MS:
        raise ValueError("no time")
    agent = text_at(update, "_meta", "hydra-acp", "agentId")
    row = Recorded(int(at_ms), reading, agent, False, count_at(update, "used"))
    return text_at(body, "params", "sessionId"), row
