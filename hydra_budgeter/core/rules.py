"""Budgets, and which sessions they cover."""

from collections.abc import Iterable
from datetime import UTC, tzinfo
from fnmatch import fnmatchcase
from typing import NamedTuple

TOTAL = "total"
"""The budget that the keys above the first section describe."""


class Who(NamedTuple):
    """What a budget can select a session by."""

    agent: str = ""
    model: str = ""
    folder: str = ""


def matches(name: str, globs: Iterable[str]) -> bool:
    """In any letter case, with or without a `provider/` before it or an `[effort]` after it."""
    name = name.lower()
    short = name.rpartition("/")[2]
    forms = {name, short, name.partition("[")[0], short.partition("[")[0]}
    return any(
        form == glob or fnmatchcase(form, glob) for glob in map(str.lower, globs) for form in forms
    )


def is_within(folder: str, root: str) -> bool:
    return folder == root or folder.startswith(root.rstrip("/") + "/")


class Budget(NamedTuple):
    name: str
    soft_micro_cents: int | None = None
    hard_micro_cents: int | None = None
    turns: int | None = None
    period: str | None = None
    per: str | None = None
    agents: tuple[str, ...] = ()
    models: tuple[str, ...] = ()
    folders: tuple[str, ...] = ()
    is_shared: bool = False

    def covers(self, who: Who) -> bool:
        return (
            (not self.agents or matches(who.agent, self.agents))
            and (not self.models or matches(who.model, self.models))
            and (not self.folders or any(is_within(who.folder, root) for root in self.folders))
        )

    def scope(self, session: str, who: Who) -> str:
        """Which of this budget's accounts a session spends from."""
        match self.per:
            case "session" | "turn":
                return session
            case "agent":
                return who.agent or "unknown"
            case "dir":
                # With DIR, a session in a subfolder must not get a fresh account.
                roots = [root for root in self.folders if is_within(who.folder, root)]
                return max(roots, key=len, default=who.folder) or "unknown"
        return ""


class OwnPrice(NamedTuple):
    """A [price:GLOB] section, in micro-cents for a million tokens."""

    glob: str
    input: int
    output: int
    cache_write: int | None
    cache_read: int | None


class Rules(NamedTuple):
    budgets: tuple[Budget, ...] = (Budget(TOTAL),)
    currency: str = "USD"
    zone: tzinfo = UTC
    strict: bool = False
    reserve_micro_cents: int | None = None
    """None is RESERVE=auto."""
    estimate: bool = False
    unmetered: tuple[str, ...] = ()
    prices: tuple[OwnPrice, ...] = ()
    team: str = "default"
    member: str = ""
    server: str = ""
    """The team's server's address, without its password."""

    def stored_name(self, budget: Budget) -> str:
        """A shared budget's resets and totals hold for one team, server, currency and member."""
        if not budget.is_shared:
            return budget.name
        member = self.member if budget.per == "member" else ""
        return f"{budget.name}|{self.team}|{self.server}|{self.currency}|{member}"

    def own_price(self, model: str) -> OwnPrice | None:
        """Of several that match, the one whose glob spells out most of the name."""
        found = (price for price in self.prices if matches(model, [price.glob]))
        return max(found, key=lambda price: len(price.glob.replace("*", "")), default=None)
