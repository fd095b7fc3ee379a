"""Finds the team's primary, also after a failover, and words the client's errors."""

import asyncio
import os
import re
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

from redis import exceptions
from redis.asyncio import Redis
from redis.asyncio.cluster import ClusterNode, RedisCluster
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel
from redis.backoff import NoBackoff

from hydra_budgeter import logs
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.settings import team_url
from hydra_budgeter.team import resolver

T = TypeVar("T")
TOO_SLOW = "it does not answer in time"
NO_CONNECTION = "no connection"
SLOW_LEDGER = "this home's ledger can't be read in time to deliver its spend"
_NEXT_HOST_SECONDS = 0.5
"""How long one of several hosts has to answer, before the next is tried."""
_CLOSE_SECONDS = 0.2


class ServerError(Exception):
    """The server can't be used. The message gives the reason, and never holds the URL."""


class Connection:
    """One of redis-py's clients: for a server, for a cluster, or for a primary under Sentinel."""

    def __init__(self, url: str) -> None:
        self._url = team_url.parse(url)
        for secret in self._url.secrets:
            logs.hide(secret)
        self._kind = self._url.kind
        self._clients: list[Any] = []
        """The first is in use. The others are its Sentinels, or clients that it has replaced."""

    async def run(self, seconds: float, work: Callable[[Any], Awaitable[T]]) -> T:
        """Raises ServerError. The work is given the client, and may be done more than once."""
        try:
            async with asyncio.timeout(seconds):
                # A cluster's client gives each host only a moment, which a busy machine can miss.
                with suppress(exceptions.RedisClusterException):
                    return await self._following_failover(work)
                return await self._following_failover(work)
        except (TimeoutError, exceptions.TimeoutError):
            raise ServerError(TOO_SLOW) from None
        except ServerError:
            raise
        except Exception as error:
            # The offline rule must decide, whatever the client's trouble.
            raise ServerError(_reason_for(error)) from None

    async def close(self) -> None:
        clients, self._clients = self._clients, []
        with suppress(Exception):
            async with asyncio.timeout(_CLOSE_SECONDS):
                for client in clients:
                    await client.aclose()

    async def _following_failover(self, work: Callable[[Any], Awaitable[T]]) -> T:
        if not self._clients:
            resolver.use_in_running_loop()
            self._clients = self._new_clients()
        client = self._clients[0]
        try:
            return await work(client)
        except exceptions.ReadOnlyError:
            # The server has become a replica. A new connection finds the present primary.
            await client.connection_pool.disconnect()
        except exceptions.AskError:
            # This is one node of a cluster, and another has the team's keys or is getting them.
            if self._kind != team_url.CLUSTER:
                self._kind = team_url.CLUSTER
                self._clients = self._new_clients() + self._clients
        return await work(self._clients[0])

    def _new_clients(self) -> list[Any]:
        url = self._url
        in_url: dict[str, Any] = dict(parse_url(url.first))
        _check_tls_files(in_url)
        # One more try at once, for a pooled connection that a restart of the server has closed.
        common: dict[str, Any] = {
            "decode_responses": True,
            "retry": Retry(NoBackoff(), 1, (exceptions.ConnectionError,)),
        }
        if self._kind == team_url.SERVER:
            # Each call has one time limit. The client's own, for each read and write, costs time.
            return [Redis.from_url(url.first, socket_timeout=None, **common)]
        options: dict[str, Any] = {"socket_connect_timeout": _NEXT_HOST_SECONDS, **common}
        options |= in_url
        if options.pop("connection_class", None):
            options["ssl"] = True
        options.pop("host")
        options.pop("port", None)
        if self._kind == team_url.CLUSTER:
            nodes = [ClusterNode(*host) for host in url.hosts]
            options.setdefault("socket_timeout", 2 * _NEXT_HOST_SECONDS)
            return [RedisCluster(startup_nodes=nodes, require_full_coverage=False, **options)]
        for_sentinels = {name: options[name] for name in options if name.startswith("ssl")}
        for_sentinels |= dict(url.sentinel_login, retry=Retry(NoBackoff(), 0))
        for name in "socket_timeout", "socket_connect_timeout":
            for_sentinels[name] = _NEXT_HOST_SECONDS
        watchers: Any = Sentinel(url.hosts, sentinel_kwargs=for_sentinels, **options)
        return [watchers.master_for(url.service), *watchers.sentinels]


def _check_tls_files(options: dict[str, Any]) -> None:
    """Names a bad file, where the client would just fail or ask the terminal for a password."""
    for name in ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile"):
        if name in options and not os.access(options[name], os.R_OK):
            raise ServerError(f"the file that {name} names can't be read; give its whole path")
    if "ssl_certfile" in options:
        files = options["ssl_certfile"], options.get("ssl_keyfile")
        try:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            context.load_cert_chain(*files, password=options.get("ssl_password", ""))
        except ssl.SSLError:
            raise ServerError(
                "ssl_certfile has no key that fits it, or ssl_password doesn't open that key"
            ) from None


def _reason_for(error: Exception) -> str:
    # The clients wrap a failure in errors of their own, and may keep only its text.
    text = f"{error!r} {error} {error.__cause__!r} {error.__cause__}"
    if "AuthenticationError" in text:
        return "it refuses the password"
    if "CERTIFICATE_VERIFY_FAILED" in text:
        return "its certificate is not trusted"
    if "NO_CERTIFICATE_OR_CRL_FOUND" in text:
        return "ssl_ca_certs holds no certificate"
    if re.search("SSL:|reset by peer|closed by server|Connection lost", text):
        return "it ends the connection, as it does if it wants TLS or a client certificate"
    if "Cluster mode is not enabled" in text:
        return "it is not part of a cluster"
    if isinstance(error, exceptions.NoPermissionError):
        return "this user may not do that, or not in this TEAM"
    if "MasterNotFoundError" in text:
        return "no Sentinel names a primary"
    if isinstance(error, exceptions.ResponseError):
        # Keep only the first words, since the rest can quote a command that has the password.
        return f"it says: {clipped(re.split('[,:]', str(error))[0], 80)}"
    if isinstance(error, (exceptions.RedisError, exceptions.RedisClusterException, OSError)):
        return NO_CONNECTION
    return f"its client failed with {type(error).__name__}"
