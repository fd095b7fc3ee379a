"""What `status`, `doctor` and `team show` learn of the other members and of the server."""

from collections.abc import Iterable

from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.money import exact
from hydra_budgeter.core.periods import duration
from hydra_budgeter.core.wording import limit_wording
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.team.connection import NO_CONNECTION, SLOW_LEDGER, TOO_SLOW
from hydra_budgeter.team.server import Contact, Server

FIRST_RELEASE = "0.1.0"
"""It says no version, and follows no policy."""
NOTABLE_SKEW_MS = 2000
_MAX_DIFFERENCES = 10
_FOLLOWS_POLICY = "POLICY"


def unusable(reason: str) -> Message:
    fact = f"The team's server can't be used: {reason}."
    if reason in (NO_CONNECTION, TOO_SLOW):
        return Message(fact, "Check that it is running, and check TEAM_URL.")
    if reason == SLOW_LEDGER:
        return Message(fact, "Check this machine's disk.")
    return Message(fact, "Check TEAM_URL against the server's settings.")


def definition_of(budget: Budget, rules: Rules) -> dict[str, str]:
    """What members must agree on. An empty value is compared with none."""
    soft, hard = budget.soft_micro_cents, budget.hard_micro_cents
    return {
        "SOFT": "none" if soft is None else exact(soft),
        "HARD": "none" if hard is None else exact(hard),
        "TURNS": str(budget.turns).lower(),
        "PERIOD": budget.period or "none",
        "STARTS": limit_wording.start_of(budget),
        "WINDOW": duration(budget.rolling_ms) if budget.rolling_ms else "none",
        "PER": budget.per or "none",
        "TIMEZONE": str(rules.team_zone).removeprefix("Etc/") if budget.period else "",
        "CURRENCY": budget.unit(rules.currency),
        _FOLLOWS_POLICY: "",
    }


async def differences(server: Server, rules: Rules, now_ms: int) -> list[Message]:
    """Between this machine's shared budgets and those of the members that were seen lately."""
    found = set()
    for budget in (each for each in rules.budgets if each.is_shared):
        ours = definition_of(budget, rules)
        for member, theirs, _ in await server.definitions(budget.name, now_ms, tidies=True):
            keys = [
                key for key in ours if ours[key] and theirs.get(key) not in (None, "", ours[key])
            ]
            will_follow = budget.is_of_policy and _FOLLOWS_POLICY in theirs
            if not keys or will_follow:
                continue
            there = ", ".join(f"{key}={clipped(theirs[key])}" for key in keys)
            here = ", ".join(f"{key}={ours[key]}" for key in keys)
            fix = "Run `budgeter team publish` where its terms are right."
            if _FOLLOWS_POLICY not in theirs:
                fix = "Upgrade that member, or give it the same terms in every budgeter.conf."
            fact = f'Shared budget "{budget.name}" differs: {clipped(member)} has {there}, '
            found.add(Message(f"{fact}and this machine has {here}.", fix))
    return sorted(found)[:_MAX_DIFFERENCES]


async def members(server: Server, budgets: Iterable[str], now_ms: int) -> list[Contact]:
    """By name. One has a second contact if a machine of its may still be on the first release."""
    latest = {
        each.member: each for each in sorted(await server.contacts(), key=lambda each: each.seen_ms)
    }
    not_upgraded: dict[str, int] = {}
    for name in budgets:
        for member, terms, seen_ms in await server.definitions(name, now_ms, tidies=False):
            if _FOLLOWS_POLICY not in terms:
                not_upgraded[member] = max(seen_ms, not_upgraded.get(member, 0))
    older = (Contact(member, FIRST_RELEASE, seen_ms) for member, seen_ms in not_upgraded.items())
    return sorted([*latest.values(), *older])


async def cautions(server: Server, ahead_ms: int) -> list[Message]:
    """What is no fault yet."""
    found = []
    if abs(ahead_ms) >= NOTABLE_SKEW_MS:
        way = "behind" if ahead_ms > 0 else "ahead of"
        fact = (
            f"This machine's clock is {duration(round(abs(ahead_ms), -3))} {way} the team's "
            "server's. Shared budgets go by the server's clock, and so make up for this skew."
        )
        found.append(Message(fact, "set the clock that is wrong."))
    fix = "set its maxmemory-policy to noeviction."
    if not (eviction := await server.eviction_policy()):
        found.append(Message("The team's server won't say whether it evicts keys.", fix))
    elif eviction != "noeviction":
        fact = (
            f"The team's server evicts keys when it is full ({clipped(eviction)}), and would then "
            "forget the spend of members that are away."
        )
        found.append(Message(fact, fix))
    return found
