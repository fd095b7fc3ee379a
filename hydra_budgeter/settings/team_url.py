"""TEAM_URL: one server, the nodes of a cluster, or the Sentinels that watch a primary.

No error repeats any of it, as it may hold a password.
"""

import re
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

from hydra_budgeter import extras

SERVER, CLUSTER, SENTINEL = "", "cluster", "sentinel"
_DEFAULT_PORTS = {SERVER: 6379, CLUSTER: 6379, SENTINEL: 26379}
_PATHS = {
    SERVER: r"(?P<service>)(?P<database>/\d*)?",
    CLUSTER: r"(?P<service>)(?P<database>/0?)?",
    SENTINEL: r"/(?P<service>[^/]+)(?P<database>/\d*)?",
}
_EXAMPLES = {
    SERVER: "rediss://:password@host:6379/0",
    CLUSTER: "redis+cluster://:password@host1:6379,host2:6379",
    SENTINEL: "redis+sentinel://:password@host1:26379,host2:26379/mymaster",
}
_SENTINEL_OPTIONS = ("sentinel_username", "sentinel_password")


class TeamUrl(NamedTuple):
    """Its parts."""

    kind: str
    first: str
    """A plain URL of the first host, with the password, the database and the client's options."""
    hosts: tuple[tuple[str, int], ...] = ()
    service: str = ""
    """The name under which the Sentinels know the primary."""
    sentinel_login: tuple[tuple[str, str], ...] = ()

    @property
    def secrets(self) -> list[str]:
        """Each password, as it is typed and as it is sent."""
        parts = urlsplit(self.first)
        options = [*parse_qsl(parts.query), *self.sentinel_login]
        typed = [parts.password, *(value for name, value in options if name.endswith("password"))]
        return [form for each in typed if each for form in (each, unquote(each))]


def parse(url: str) -> TeamUrl:
    """Raises ValueError."""
    url = re.sub("^valkey", "redis", url)
    named = re.match(r"rediss?\+(cluster|sentinel)://", url)
    kind = named[1] if named else SERVER
    try:
        return _parse(url, kind)
    except ValueError:
        raise ValueError(
            f"it is not a URL such as {_EXAMPLES[kind]}. In a password, write /, # and ? as %2F, "
            "%23 and %3F"
        ) from None


def _parse(url: str, kind: str) -> TeamUrl:
    if url.startswith("unix:") and (parts := urlsplit(url)).path and not parts.fragment:
        return TeamUrl(kind, url)
    found = re.fullmatch(
        r"(?i:(rediss?))([+\w]*)://([^/?#]*@)?([^/?#]+)([^?#]*)(?:\?([^#]*))?", url
    )
    path = found and re.fullmatch(_PATHS[kind], found[5])
    if not found or not path or found[2].removeprefix("+") != kind:
        raise ValueError
    addresses = [each.strip() for each in found[4].split(",")]
    hosts = [urlsplit(f"//{address}") for address in addresses]
    if not all(host.hostname and host.port != 0 for host in hosts) or (hosts[1:] and not kind):
        raise ValueError
    options = parse_qsl(found[6] or "")
    login = [each for each in options if kind == SENTINEL and each[0] in _SENTINEL_OPTIONS]
    query = urlencode([each for each in options if each not in login])
    return TeamUrl(
        kind,
        f"{found[1].lower()}://{found[3] or ''}{addresses[0]}{path['database'] or ''}?{query}",
        tuple((host.hostname or "", host.port or _DEFAULT_PORTS[kind]) for host in hosts),
        unquote(path["service"]),
        tuple((name.removeprefix("sentinel_"), value) for name, value in login),
    )


def checked(url: str) -> str:
    """The setting's value. Raises ValueError."""
    parts = parse(url)
    extras.require("team")
    # The client checks its options as it makes a connection, before opening it.
    if urlsplit(parts.first).query:
        from redis.asyncio import ConnectionPool

        try:
            ConnectionPool.from_url(parts.first).make_connection()  # type: ignore[no-untyped-call]
        except Exception:
            raise ValueError(
                "an option after its ? is not one that this kind of URL takes"
            ) from None
    return url


def place_of(url: str) -> str:
    """Host, port and database, without what may be secret."""
    return re.sub(r"^[\w+]+://([^/?]*@)?|\?.*", "", url).removesuffix("/0").rstrip("/")
