"""The team's keys on the server, and all that is asked of them. Needs the `redis` package."""

import asyncio
import hashlib
import json
import time
from collections import Counter
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

from redis.exceptions import NoPermissionError, NoScriptError, ResponseError

from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.home import now_ms
from hydra_budgeter.settings import policy as policies
from hydra_budgeter.settings.policy import Policy
from hydra_budgeter.team import wire
from hydra_budgeter.team.connection import Connection
from hydra_budgeter.team.naming import digest, quoted

PATIENT_SECONDS = 2.0
_READING_SECONDS = 30.0
"""The time limit for long reads, such as a report's. No prompt waits for those."""
_DEFINITION_MS = 7 * DAY_MS
_CLAIM_MS = 400 * DAY_MS
_SCRIPT_FILES = "account.lua", "heartbeat.lua", "exchange.lua"
_SCRIPT = "".join(files(__package__).joinpath(name).read_text() for name in _SCRIPT_FILES)
_SCRIPT_SHA = hashlib.sha1(_SCRIPT.encode(), usedforsecurity=False).hexdigest()
# A policy is known by its time, so one published on an emptied server beats every earlier one.
_PUT_POLICY = """
local at_ms, stored_ms = tonumber(ARGV[1]), tonumber(redis.call('HGET', KEYS[1], 'at_ms')) or 0
if ARGV[3] == 'new' then
  local clock = redis.call('TIME')
  at_ms = math.max(at_ms + 1, stored_ms + 1, clock[1] * 1000 + math.floor(clock[2] / 1000))
end
if at_ms > stored_ms then
  redis.call('HSET', KEYS[1], 'at_ms', string.format('%.0f', at_ms), 'body', ARGV[2])
end
"""
# This is asked in a script, so that a cluster sends it to the node that has the team's keys.
_EVICTION = "return string.match(redis.call('INFO', 'memory'), 'maxmemory_policy:([%w-]+)')"


class Contact(NamedTuple):
    """When a member was last heard from with one version."""

    member: str
    version: str
    seen_ms: int


class Copy(NamedTuple):
    """One of several names under which the same agent's log has been delivered."""

    session: str
    """The one name that stands for them all."""
    ledger: str = ""
    joined_ms: int = 0


class Server:
    """One team's data on the server. Each method raises ServerError if the server can't be used.

    Every key of a team has its name as a hash tag, so a cluster keeps them on one node.
    """

    def __init__(self, url: str, team: str) -> None:
        self.connection = Connection(url)
        self._prefix = f"hydra-budgeter:{{{quoted(team)}}}"
        # A script works out its own keys, and so must not run while a cluster has half of them on
        # another node. During such a move, both nodes refuse one that names two absent keys.
        self._script_keys = 2, self._prefix, f"{self._prefix}:"

    async def close(self) -> None:
        await self.connection.close()

    async def warm(self) -> float:
        """Open a connection for prompts beside the heartbeat's. Returns a round trip's seconds."""

        async def twice_and_again(redis: Any) -> float:
            await asyncio.gather(redis.get(self._prefix), redis.get(self._prefix))
            started = time.monotonic()
            await redis.get(self._prefix)
            return time.monotonic() - started

        return await self.connection.run(PATIENT_SECONDS, twice_and_again)

    async def exchange(self, request: wire.ServerRequest, seconds: float) -> wire.Reply:
        """Runs the script of the three Lua files, in one round trip."""
        body = wire.encode(request)

        async def run(redis: Any) -> wire.Reply:
            try:
                text = await redis.evalsha(_SCRIPT_SHA, *self._script_keys, body)
            except NoScriptError:
                text = await redis.eval(_SCRIPT, *self._script_keys, body)
            return wire.reply_from(text, len(request.updates))

        return await self.connection.run(seconds, run)

    async def now_ms(self) -> int:
        """The server's time, or this machine's if the user may not ask for it."""

        async def ask(redis: Any) -> int:
            try:
                seconds, microseconds = await redis.time()
            except NoPermissionError:
                return now_ms()
            return int(1000 * seconds + microseconds // 1000)

        return await self.connection.run(PATIENT_SECONDS, ask)

    async def claim(self, what: str) -> bool:
        """Returns True to the first member that claims this alert, and False to all others."""
        key = f"{self._prefix}::alert:{digest(what, 32)}"
        return bool(await self._command("SET", key, 1, "NX", "PX", _CLAIM_MS))

    async def policy(self) -> Policy | None:
        """The published policy. Raises UserError if it is not well formed."""
        at_ms, text = await self._command("HMGET", f"{self._prefix}::policy", "at_ms", "body")
        return None if at_ms is None else policies.decoded(text or "")._replace(at_ms=int(at_ms))

    async def publish(self, policy: Policy, after_ms: int) -> None:
        """Stores a policy as the team's newest, with a time later than `after_ms`."""
        await self._put(policy._replace(at_ms=after_ms), "new")

    async def restore(self, policy: Policy) -> None:
        """Gives a policy back to a server that has lost it, unless that has a later one."""
        await self._put(policy, "old")

    async def _put(self, policy: Policy, age: str) -> None:
        key = f"{self._prefix}::policy"
        await self._command("EVAL", _PUT_POLICY, 1, key, policy.at_ms, policy.encoded(), age)

    async def eviction_policy(self) -> str:
        """The server's `maxmemory-policy`, or empty if this user may not ask."""

        async def ask(redis: Any) -> str:
            try:
                return str(await redis.eval(_EVICTION, 1, self._prefix) or "")
            except ResponseError:
                return ""

        return await self.connection.run(PATIENT_SECONDS, ask)

    async def members(self) -> list[Contact]:
        """Each member's last contact, in the order of their names."""
        (fields,) = await self._hashes([f"{self._prefix}::members"])
        named = ((*field.split(" ", 1), seen_ms) for field, seen_ms in fields.items())
        contacts = [Contact(member, version, int(seen_ms)) for version, member, seen_ms in named]
        contacts.sort(key=lambda each: each.seen_ms)
        return sorted({each.member: each for each in contacts}.values())

    async def spend_by_member(self, update: wire.AccountUpdate, now_ms: int) -> dict[str, int]:
        """What each member has spent in all the accounts of this budget and window."""
        scopes_key = f"{self._prefix}:{update.budget}:{update.window}"
        scopes = await self._command("SMEMBERS", scopes_key)
        spent = Counter[str]()
        for fields in await self._hashes([f"{scopes_key}:{scope}" for scope in scopes]):
            for field, text in fields.items():
                if int(fields["epoch"]) < update.reset_ms:
                    break
                if field.startswith("i:"):
                    micro_cents, _, _, _, member = text.split(" ", 4)
                    spent[member] += int(micro_cents)
                elif field.startswith("t:"):
                    # A step that has left stays in the sums until its account is next used.
                    leaves_ms, member = field[2:].split(" ", 1)
                    spent[member] -= int(text.split()[0]) if int(leaves_ms) <= now_ms else 0
        return dict(spent.most_common())

    async def definitions(self, budget: str, now_ms: int) -> list[tuple[str, dict[str, str]]]:
        """The member and the budget's terms of each installation that was in touch lately."""
        key, found, stale = f"{self._prefix}:{quoted(budget.lower())}", [], []
        for field, text in (await self._hashes([key]))[0].items():
            seen_ms, _, body = text.partition(" ")
            if field != "epoch" and int(seen_ms) > now_ms - _DEFINITION_MS:
                member, terms = json.loads(body)
                found.append((member, terms))
            elif field != "epoch":
                stale.append(field)
        if stale:
            await self._command("HDEL", key, *stale)
        return found

    async def lost_before_ms(self) -> int:
        """When the server began anew, if a member has found that it lost the team's data."""
        return int(await self._command("HGET", f"{self._prefix}::history", "lost_ms") or 0)

    async def copies(self) -> dict[str, Copy]:
        """The sessions whose logs other sessions have too, by their names in the report."""
        (fields,) = await self._hashes([f"{self._prefix}::copies"])
        groups = {name: json.loads(text) for name, text in fields.items()}
        return {name: Copy(min(group), **group[name]) for name, group in groups.items()}

    async def report_of(self, days: Sequence[str]) -> list[dict[str, str]]:
        return await self._hashes([f"{self._prefix}::report:{day}" for day in days])

    async def _command(self, *words: object) -> Any:
        return await self.connection.run(
            PATIENT_SECONDS, lambda redis: redis.execute_command(*words)
        )

    async def _hashes(self, keys: Sequence[str]) -> list[dict[str, str]]:
        async def read(redis: Any) -> list[dict[str, str]]:
            pipeline = redis.pipeline(transaction=False)
            for key in keys:
                pipeline.hgetall(key)
            return list(await pipeline.execute())

        return await self.connection.run(_READING_SECONDS if keys[1:] else PATIENT_SECONDS, read)
