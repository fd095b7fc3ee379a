"""The team's server. Needs the `redis` package."""

import asyncio
import hashlib
import json
import re
import time
from collections import Counter
from collections.abc import Awaitable, Sequence
from functools import lru_cache
from importlib.resources import files
from typing import Any, NamedTuple
from urllib.parse import quote

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, NoScriptError, RedisError, ResponseError
from redis.exceptions import ConnectionError as RedisConnectionError

from hydra_budgeter.core.accounts import Account, Leases
from hydra_budgeter.core.periods import DAY_MS, HOUR_MS
from hydra_budgeter.core.rules import Budget, Rules
from hydra_budgeter.core.text import clipped

LEASE_MS = 5000
"""A hold that isn't renewed for this long belongs to a machine that has died."""
_LINGER_MS = HOUR_MS
"""An ended period stays this much longer, for members whose clocks are behind."""
_DEFINITION_MS = 7 * DAY_MS
_CLAIM_MS = 400 * DAY_MS

_EXCHANGE = files(__package__).joinpath("exchange.lua").read_text()
_EXCHANGE_SHA = hashlib.sha1(_EXCHANGE.encode(), usedforsecurity=False).hexdigest()
# A reset is known by its time, so one made on an emptied server still beats every earlier one.
_RESET = """
local clock = redis.call('TIME')
local known = math.max(tonumber(ARGV[1]), tonumber(redis.call('HGET', KEYS[1], 'epoch')) or 0)
local epoch = math.max(known + 1, clock[1] * 1000 + math.floor(clock[2] / 1000))
redis.call('HSET', KEYS[1], 'epoch', string.format('%.0f', epoch))
return epoch
"""
_dumps = json.JSONEncoder(separators=(",", ":")).encode


class ServerError(Exception):
    """Its message never holds the URL."""


class Lease(NamedTuple):
    """A running turn's claim on an account. One without figures ends the claim."""

    name: str
    held_micro_cents: int = 0
    estimated_micro_cents: int = 0


NO_LIMIT = -1
"""How the server's script is told that an account has no such limit."""


def server_limit(limit: int | None) -> int:
    return NO_LIMIT if limit is None else limit


class Ask(NamedTuple):
    """What a new turn needs of an account."""

    hold_micro_cents: int = 0
    hard_micro_cents: int = NO_LIMIT
    turn_limit: int = NO_LIMIT
    counts_holds: bool = False


class Offer(NamedTuple):
    """What this installation tells the server of one account."""

    account: Account
    last_reset_ms: int
    """The team's reset from which its figures count. The server's keys call it `epoch`."""
    leases: list[Lease]
    ask: Ask = Ask()
    terms: dict[str, str] | None = None


class Reply(NamedTuple):
    """The other installations' totals in one account, and all leases but this process's."""

    last_reset_ms: int
    spent_micro_cents: int
    turns: int
    granted_micro_cents: int
    revoked_micro_cents: int
    leases: Leases


class Definition(NamedTuple):
    """A shared budget as one member has it."""

    member: str
    terms: dict[str, str]


class Server:
    """Every key of a team has its name as a hash tag, so a cluster keeps them on one node."""

    def __init__(self, url: str, rules: Rules) -> None:
        self._rules = rules
        self._prefix = f"hydra-budgeter:{{{_part(rules.team)}}}"
        # One more try at once, for a pooled connection that a restart of the server has closed.
        retry = Retry(NoBackoff(), 1, (RedisConnectionError,))
        self._redis: Any = Redis.from_url(url, retry=retry, decode_responses=True)
        self._keys: dict[tuple[str, str, int], tuple[str, ...]] = {}

    async def close(self) -> None:
        await self._redis.aclose()

    async def warm(self, seconds: float) -> float:
        """Open a connection for prompts beside the heartbeat's. Returns a round trip's seconds."""
        await self._within(seconds, asyncio.gather(self._redis.ping(), self._redis.ping()))
        started = time.monotonic()
        await self._within(seconds, self._redis.ping())
        return time.monotonic() - started

    async def exchange(
        self, installation: str, offers: Sequence[Offer], ask: str, now_ms: int, seconds: float
    ) -> tuple[bool, list[Reply]]:
        """One round trip. With `ask`, whether a prompt fits; if so its holds are taken as `ask`."""
        keys: list[str] = []
        accounts = []
        for offer in offers:
            account = offer.account
            keys += self._keys_of(account)
            ttl_ms = _ttl_ms(account, now_ms)
            terms = _dumps([self._rules.member, offer.terms]) if offer.terms else ""
            spent = max(0, account.charged_micro_cents)
            totals = spent, account.own_turns, account.own_grants_micro_cents
            revoked = account.team.revoked_micro_cents if account.team else 0
            figures = offer.last_reset_ms, *totals, revoked, offer.leases, offer.ask
            accounts.append(
                (_part(account.key.scope), _filter_of(account.budget), ttl_ms, *figures, terms)
            )
        body = _dumps((installation, self._rules.member, LEASE_MS, ask, accounts))
        fits, *numbers = map(int, (await self._within(seconds, self._run(keys, body))).split())
        rows = (numbers[start : start + 8] for start in range(0, len(numbers), 8))
        return bool(fits), [Reply._make((*row[:5], Leases(*row[5:]))) for row in rows]

    async def reset(self, budget: str, last_reset_ms: int, seconds: float) -> None:
        await self._within(seconds, self._redis.eval(_RESET, 1, self._key(budget), last_reset_ms))

    async def claim(self, account: Account, what: str, now_ms: int, seconds: float) -> bool:
        """True for the first of the team to ask."""
        key = f"{self._key(account.budget.name)}:alert:{_part(what)}"
        ttl_ms = _ttl_ms(account, now_ms) or _CLAIM_MS
        return bool(await self._within(seconds, self._redis.set(key, 1, nx=True, px=ttl_ms)))

    async def parts(self, account: Account, last_reset_ms: int, seconds: float) -> dict[str, int]:
        """What each member has spent of this account's budget in its period, over all scopes."""
        scopes_key = self._keys_of(account)[3]
        async with self._redis.pipeline(transaction=False) as pipeline:
            for scope in await self._within(seconds, self._redis.smembers(scopes_key)):
                pipeline.hgetall(f"{scopes_key}:{scope}")
            hashes = await self._within(seconds, pipeline.execute())
        spent: Counter[str] = Counter()
        for fields in hashes:
            for field, text in fields.items():
                if field.startswith("i:") and int(fields["epoch"]) >= last_reset_ms:
                    micro_cents, _, _, _, member = text.split(" ", 4)
                    spent[member] += int(micro_cents)
        return dict(spent.most_common())

    async def definitions(self, budget: str, now_ms: int, seconds: float) -> list[Definition]:
        """How each installation that was heard from lately has this budget."""
        found, stale = [], []
        fields = await self._within(seconds, self._redis.hgetall(self._key(budget)))
        for field, text in fields.items():
            seen_ms, _, body = text.partition(" ")
            if field != "epoch" and int(seen_ms) > now_ms - _DEFINITION_MS:
                found.append(Definition(*json.loads(body)))
            elif field != "epoch":
                stale.append(field)
        if stale:
            await self._within(seconds, self._redis.hdel(self._key(budget), *stale))
        return found

    async def _run(self, keys: list[str], body: str) -> str:
        try:
            return str(await self._redis.evalsha(_EXCHANGE_SHA, len(keys), *keys, body))
        except NoScriptError:
            return str(await self._redis.eval(_EXCHANGE, len(keys), *keys, body))

    def _key(self, budget: str) -> str:
        return f"{self._prefix}:{_part(budget.lower())}"

    def _keys_of(self, account: Account) -> tuple[str, ...]:
        """Accounts in other periods or currencies have other keys, and so are never added."""
        budget = account.budget
        known = budget.name, account.key.scope, account.span.closes_ms or 0
        if (keys := self._keys.get(known)) is None:
            if len(self._keys) > 10_000:
                self._keys.clear()
            period = f"{budget.period}:{known[2]}" if budget.period else "ever"
            scopes = f"{self._key(budget.name)}:{self._rules.currency}:{period}"
            own = f"{scopes}:{_part(account.key.scope)}"
            keys = self._keys[known] = self._key(budget.name), own, f"{own}:leases", scopes
        return keys

    async def _within(self, seconds: float, work: Awaitable[Any]) -> Any:
        try:
            async with asyncio.timeout(seconds):
                return await work
        except TimeoutError:
            raise ServerError("it does not answer in time") from None
        except AuthenticationError:
            raise ServerError("it refuses the password") from None
        except ResponseError as error:
            # Only its first words: the rest can quote the command, and so the password.
            raise ServerError(f"it says: {clipped(re.split('[,:]', str(error))[0], 80)}") from None
        except (RedisError, OSError) as error:
            # The client wraps a TLS failure in its own error, and keeps only the text.
            if "CERTIFICATE" in str(error):
                raise ServerError("its certificate is not trusted") from None
            raise ServerError("no connection") from None
        except Exception as error:
            # The offline rule must decide, whatever the client's trouble.
            raise ServerError(f"its client failed with {type(error).__name__}") from None


def _ttl_ms(account: Account, now_ms: int) -> int:
    closes_ms = account.span.closes_ms
    return max(0, closes_ms - now_ms) + _LINGER_MS if closes_ms else 0


@lru_cache(maxsize=1024)
def _filter_of(budget: Budget) -> str:
    selectors = [budget.agents, budget.models, budget.folders]
    # A budget without PROJECT keeps the key that members on earlier releases give it.
    if budget.projects:
        selectors.append(budget.projects)
    return hashlib.sha256(_dumps(selectors).encode()).hexdigest()[:8]


def _part(text: str) -> str:
    return quote(text, safe="", errors="backslashreplace")
