"""A stand-in session's folder, and its cost as hydra reckons it."""

import json
import os
import time
from datetime import UTC, datetime
from pathlib import Path

from hydra_budgeter.demo.peer import Json


class Record:
    """The files that hydra keeps of one session."""

    def __init__(self, folder: Path | None, meta: Json) -> None:
        """Without a folder nothing is written, as by the oldest daemons."""
        self._folder, self.meta = folder, meta
        self.usage: Json = meta.setdefault("currentUsage", {})
        self._is_doubted = False
        self.save(createdAt=meta.get("createdAt") or _now())

    def save(self, **changes: object) -> None:
        self.meta.update(changes, updatedAt=_now())
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
            (self._folder / "meta.new").write_text(json.dumps(self.meta))
            os.replace(self._folder / "meta.new", self._folder / "meta.json")

    def add(self, update: Json) -> None:
        if self._folder and self._folder.exists():
            params = {"sessionId": self.meta["sessionId"], "update": update}
            row = {
                "method": "session/update",
                "params": params,
                "recordedAt": int(time.time() * 1000),
            }
            with open(self._folder / "history.jsonl", "a") as history:
                history.write(json.dumps(row) + "\n")

    def add_turn_cost(self) -> None:
        if lifetime := self.lifetime().get("costAmount"):
            cost = {"amount": lifetime, "currency": self.usage.get("costCurrency")}
            meta = {"hydra-acp": {"agentId": self.meta["agentId"]}}
            self.add({"sessionUpdate": "usage_update", "cost": cost, "_meta": meta})

    def lifetime(self) -> Json:
        usage = dict(self.usage)
        total = usage.pop("cumulativeCost", 0) + usage.pop("costAmount", 0)
        return usage | ({"costAmount": total} if total else {})

    def wake(self) -> None:
        """The next report shows whether the restarted agent counts from zero."""
        self._is_doubted = True

    def as_sent(self, update: Json) -> Json:
        """With the banked cost as it was before this report: a woken session's first is too low."""
        if (amount := _amount(update)) is None or "cumulativeCost" not in self.usage:
            return update
        return update | {"cost": update["cost"] | {"amount": amount + self.usage["cumulativeCost"]}}

    def take(self, update: Json) -> None:
        if isinstance(update.get("used"), int):
            self.usage["used"] = update["used"]
        if (amount := _amount(update)) is not None:
            if self._is_doubted and amount < (last := self.usage.get("costAmount", 0)):
                self.usage["cumulativeCost"] = self.usage.get("cumulativeCost", 0) + last
            self._is_doubted = False
            self.usage["costAmount"] = amount
            if currency := update["cost"].get("currency"):
                self.usage["costCurrency"] = currency
        self.save()


def _amount(update: Json) -> float | None:
    cost = update.get("cost") if update.get("sessionUpdate") == "usage_update" else None
    amount = cost.get("amount") if isinstance(cost, dict) else None
    return amount if type(amount) in (int, float) else None


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
