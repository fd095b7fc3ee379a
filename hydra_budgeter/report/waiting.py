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
        self._is_unused = True
        """A home without records need not be asked about each of its sessions."""

    def put(self, session_id: str, spending: Spending | None) -> None:
        values, self._is_unused = (_key(session_id), pickle.dumps(spending)), False
        self._connection.execute("INSERT OR REPLACE INTO waiting VALUES (?, ?)", values)

    def __contains__(self, session_id: str) -> bool:
        sql = "SELECT 1 FROM waiting WHERE id = ?"
        return not self._is_unused and any(self._connection.execute(sql, [_key(session_id)]))

    def pop(self, session_id: str) -> Spending | None:
        key = [_key(session_id)]
        ((pickled,),) = self._connection.execute("SELECT spending FROM waiting WHERE id = ?", key)
        self._connection.execute("DELETE FROM waiting WHERE id = ?", key)
        spending: Spending | None = pickle.loads(pickled)
        return spending

    def values(self) -> Iterator[Spending | None]:
        for (pickled,) in self._connection.execute("SELECT spending FROM waiting"):
            yield pickle.loads(pickled)

    def close(self) -> None:
        self._connection.close()


def _key(session_id: str) -> bytes:
    """An id is a folder's name, which need not be valid text."""
    return session_id.encode(errors="surrogatepass")
