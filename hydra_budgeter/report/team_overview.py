"""A team's policy and its members, as `team show` and `team publish` word them."""

from datetime import tzinfo
from typing import NamedTuple

from hydra_budgeter.core.periods import duration, iso, local
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.settings.policy import KEYS, Policy, Terms
from hydra_budgeter.team.server import Contact, Server


class Overview(NamedTuple):
    """All that `team show` shows."""

    team: str
    policy: Policy | None
    members: list[Contact]
    now_ms: int


async def gather(server: Server, team: str) -> Overview:
    policy, now_ms = await server.policy(), await server.now_ms()
    return Overview(team, policy, await server.members(), now_ms)


def as_json(overview: Overview) -> dict[str, object]:
    policy, published = overview.policy, None
    if policy and policy.budgets:
        published = {
            "publishedBy": policy.member,
            "publishedAt": iso(policy.at_ms),
            "currency": policy.currency,
            "timezone": policy.zone,
            "budgets": [{"name": name, "keys": keys} for name, keys in policy.budgets.items()],
        }
    members = [
        {"name": each.member, "version": each.version, "lastContact": iso(each.seen_ms)}
        for each in overview.members
    ]
    return {"team": overview.team, "policy": published, "members": members}


def as_text(overview: Overview, zone: tzinfo) -> str:
    def moment(at_ms: int) -> str:
        return local(at_ms, zone).strftime("%Y-%m-%d %H:%M:%S %Z")

    policy, members = overview.policy, overview.members
    if policy is None:
        lines = [f"Team {overview.team} has no policy. `budgeter team publish` makes one."]
    else:
        by = f"by {clipped(policy.member)} at {moment(policy.at_ms)}"
        lines = [f"Team {overview.team} has no policy: it was withdrawn {by}."]
        if policy.budgets:
            lines = [f"Policy of team {overview.team}, published {by}:"]
            lines += [f"  {_spelled(_top_of(policy))}"]
            lines += [f"  [{name}] {_spelled(terms)}" for name, terms in policy.budgets.items()]
    width = max(len(clipped(name, 64)) for name in ("Member", *(each.member for each in members)))
    heading = f"{'Member':{width}}  Version  Last contact" if members else "No member is known."
    lines += ["", heading]
    for member, version, seen_ms in members:
        ago = duration(max(0, overview.now_ms - seen_ms))
        contact = f"{moment(seen_ms)} ({ago} ago)"
        lines.append(f"{clipped(member, 64):{width}}  {clipped(version, 20):7}  {contact}")
    return "\n".join(map(inert, lines))


def changes(old: Policy | None, new: Policy) -> list[str]:
    """Gives one line for each difference between two policies."""
    before = {name.lower(): (name, terms) for name, terms in old.budgets.items()} if old else {}
    lines = []
    if new.budgets and not (old and before):
        lines.append(_spelled(_top_of(new)))
    elif new.budgets and old and (changed := _changed(_top_of(old), _top_of(new))):
        lines.append(changed)
    for name, terms in new.budgets.items():
        if (known := before.pop(name.lower(), None)) is None:
            lines.append(f"[{name}] is new: {_spelled(terms)}")
        elif changed := _changed(known[1], terms):
            lines.append(f"[{name}] {changed}")
    lines += [f"[{name}] is removed" for name, _ in before.values()]
    return [inert(line) for line in lines]


def _top_of(policy: Policy) -> Terms:
    top = {"CURRENCY": policy.currency, "RATE": policy.rate, "TIMEZONE": policy.zone}
    return {key: value for key, value in top.items() if value}


def _spelled(terms: Terms) -> str:
    return " ".join(f"{key}={value}" for key, value in terms.items())


def _changed(old: Terms, new: Terms) -> str:
    keys = (key for key in dict.fromkeys([*KEYS, *old, *new]) if old.get(key) != new.get(key))
    return ", ".join(f"{key}={new.get(key, 'none')} (was {old.get(key, 'none')})" for key in keys)
