"""Looks at a home from outside."""

import json
import sqlite3
from contextlib import closing

from hydra_budgeter.report.status import gather
from hydra_budgeter.report.status_forms import as_json


def budget(home, name="total"):
    return next(each for each in as_json(gather(home))["budgets"] if each["name"] == name)


def spent(home, name="total"):
    return budget(home, name)["spent"]


def said(home):
    return " ".join(event.incident.text for event, _ in gather(home).events)


def sql(home, text):
    with closing(sqlite3.connect(home.ledger)) as connection, connection:
        return connection.execute(text).fetchall()


def edited(data, **costs):
    """A state file with these sessions' costs changed. None deletes a session."""
    body = json.loads(data)
    for name, cost in costs.items():
        if cost is None:
            del body["sessions"][name]
        else:
            body["sessions"].setdefault(name, {"currency": "USD"})["cost"] = cost
    return json.dumps(body).encode()
