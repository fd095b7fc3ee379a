"""The tags are the disk format. A value that an earlier release has stored must come back whole."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import pytest

from hydra_budgeter.store import codec
from hydra_budgeter.store.stored_names import STORED, pin

KINDS = {names.kind_tag: kind for kind, names in STORED.items()}
DUMPS = sorted(Path(__file__).parent.rglob("ledger.sql"))


def holds(written_again, stored):
    if isinstance(stored, dict):
        return all(holds(written_again.get(tag), value) for tag, value in stored.items())
    if isinstance(stored, list):
        return all(holds(*pair) for pair in zip(written_again, stored, strict=True))
    return written_again == stored


@pytest.mark.parametrize("dump", DUMPS, ids=lambda path: str(path.parent.name))
def test_every_stored_fact_keeps_every_value(dump):
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(dump.read_text())
        facts = connection.execute("SELECT kind, body FROM facts").fetchall()
    assert facts
    for tag, body in facts:
        written_again = codec.encode(codec.decode(KINDS[tag], body))
        assert holds(json.loads(written_again), json.loads(body)), body


def test_a_field_that_is_renamed_without_its_tag_is_an_error():
    class Renamed(NamedTuple):
        amount: int

    with pytest.raises(TypeError, match="don't name its fields"):
        pin(Renamed, "Renamed", "micro_cents")
    with pytest.raises(KeyError):
        codec.encode(Renamed(1))
