"""What `status`, `doctor` and `team show` learn of the other members and of the server."""

from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.money import exact
from hydra_budgeter.core.periods import duration
from hydra_budgeter.core.wording import limit_wording
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.team.connection import NO_CONNECTION, SLOW_LEDGER, TOO_SLOW
from hydra_budgeter.team.server import Server

NOTABLE_SKEW_MS = 2000
_MAX_DIFFERENCES = 10


def unusable(reason: str) -> Message:
    fact = f"The team's server can't be used: {reason}."
    if reason in (NO_CONNECTION, TOO_SLOW):
        return Message(fact, "Check that it is running, and check TEAM_URL.")
    if reason == SLOW_LEDGER:
        return Message(fact, "Check this machine's disk.")
    return Message(fact, "Check TEAM_URL against the server's settings.")


def definition_of(budget: Budget, rules: Rules) -> dict[str, str]:
    """The terms that members must agree on. An empty value is left out of the comparison."""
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
    }


async def differences(server: Server, rules: Rules, now_ms: int) -> list[Message]:
    """Says where a member that was seen lately has other terms for a shared budget.

    A budget of the policy is not compared, since every member follows that once it is in touch.
    """
    found = set()
    for budget in (each for each in rules.budgets if each.is_shared and not each.is_of_policy):
        ours = definition_of(budget, rules)
        for member, theirs in await server.definitions(budget.name, now_ms):
            compared = (key for key in ours if ours[key])
            keys = [key for key in compared if theirs.get(key) not in (None, "", ours[key])]
            if not keys:
                continue
            there = ", ".join(f"{key}={clipped(theirs[key])}" for key in keys)
            here = ", ".join(f"{key}={ours[key]}" for key in keys)
            fix = "Run `budgeter team publish` where its terms are right."
            fact = f'Shared budget "{budget.name}" differs: {clipped(member)} has {there}, '
            found.add(Message(f"{fact}and this machine has {here}.", fix))
    return sorted(found)[:_MAX_DIFFERENCES]


async def cautions(server: Server, ahead_ms: int) -> list[Message]:
    """Warns of a skewed clock and of a server that evicts keys, which may cause faults later."""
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
