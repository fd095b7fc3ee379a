"""Keeps what hydra's records say of each session, until the ledger's rows come to that session."""

import pickle
import sqlite3
from collections.abc import Iterator

from hydra_budgeter.report.pieces import Spending


class WaitingRecords:
    """A mapping by session id, in a temporary database, which leaves memory once it grows."""

    def __init__(self) -> None:
        self._connection = sqlite3.connect("")
        self._connection.execute("CREATE TABLE waiting (id BLOB PRIMARY KEY, spending BLOB)")

    def put(self, spending: Spending) -> None:
        values = _key(spending.id), pickle.dumps(spending)
        self._connection.execute("INSERT OR REPLACE INTO waiting VALUES (?, ?)", values)

    def pop(self, session_id: str) -> Spending | None:
        key = [_key(session_id)]
        row = self._connection.execute("SELECT spending FROM waiting WHERE id = ?", key).fetchone()
        if row is None:
            return None
        self._connection.execute("DELETE FROM waiting WHERE id = ?", key)
        spending: Spending = pickle.loads(row[0])
        return spending

    def __iter__(self) -> Iterator[Spending]:
        for (pickled,) in self._connection.execute("SELECT spending FROM waiting"):
            yield pickle.loads(pickled)

    def close(self) -> None:
        self._connection.close()


def _key(session_id: str) -> bytes:
    """An id is a folder's name, which need not be valid text."""
    return session_id.encode(errors="surrogatepass")
