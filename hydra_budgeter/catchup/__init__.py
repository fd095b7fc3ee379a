"""Charges all that the agents' logs and hydra's records have, and the ledger lacks.

The logs and the records are the source, and the ledger keeps a cursor into each. Whatever was
missed, and for whatever reason, is mended in the same way: by reading on from the cursors.

| Caller | Reads | In |
|---|---|---|
| a live session | its own log, often | follower.py |
| a guard, and `status`, `usage` and `doctor` | every log that has changed | sweep.py |
| `import` | every log, from its start | importing.py |
| hydra's guard | the records of hydra's sessions, and their logs | hydra_records.py |

All of them read through a `LogReader`, and attribution.py alone decides whose a call is and whether
it counts. A ledger that was lost has no cursors, so the next sweep rebuilds it.

A sweep covers the folders that have hooks or are in LOGS (folders.py). It puts on record each log
that it can't read, so that `status` names it and the next sweep tries it again.
"""
