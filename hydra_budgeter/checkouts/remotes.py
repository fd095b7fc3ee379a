"""A remote's URL, and the name that it has by itself, without anybody's settings."""

import re
from typing import NamedTuple
from urllib.parse import unquote

_AZURE = "dev.azure.com"
PUBLIC_HOSTS = {"github.com", "gitlab.com", "bitbucket.org", "codeberg.org", "git.sr.ht", _AZURE}
_LONGEST_URL = 8000
_AFTER_USER = r"(?:[^/?#]*@)?([\w-]+(?:\.[\w-]+)+(?::\d+)?/.*)"
_OTHER_FORMS = (
    (r"^([^/]+)\./", r"\1/"),
    (r"^www\.(?=[^/]+\.)", ""),
    # These hosts serve ssh on port 443 under a second name.
    (r"^ssh\.(?=github\.com/)|^altssh\.(?=gitlab\.com/|bitbucket\.org/)", ""),
    # Azure DevOps has ssh hosts of its own, and each organisation once had a host.
    (r"^(?:ssh\.dev\.azure|vs-ssh\.visualstudio)\.com/(?:v3/|(?=\*))", f"{_AZURE}/"),
    (r"^(?!vs-ssh\.)([^/.]+)\.visualstudio\.com/(?:DefaultCollection/)?", rf"{_AZURE}/\1/"),
    (r"/_git/(?:_optimized|_full)/", "/_git/"),
    # It leaves out a project that has the same name as its repository.
    (r"^(dev\.azure\.com/[^/]+)/_git/([^/]+)$", r"\1/\2/\2"),
    (r"/_git/", "/"),
    # Bitbucket Server has `scm/` only in https URLs. It is dropped from ssh URLs as well, so that
    # another server's group of that name stays one project.
    (r"^(?!gitlab\.com/)([^/]+)/(?:bitbucket/|stash/)?scm/(?=[^/]+/[^/]+$|\*$)", r"\1/"),
)
"""Patterns for the other names of one repository, each with its replacement. They apply in turn."""


class Remote(NamedTuple):
    """Where a URL leads, without its user, password, port and query."""

    host: str
    path: str
    is_ssh: bool

    @property
    def written_name(self) -> str:
        return f"{self.host.lower()}/{self.path}".rstrip("/")

    @property
    def name(self) -> str:
        return usual_name(self.written_name)

    @property
    def is_on_public_host(self) -> bool:
        return self.name.partition("/")[0] in PUBLIC_HOSTS


def remote_at(url: str) -> Remote | None:
    """None for a local path, and for anything else that is no remote URL."""
    # After `ext::` comes a command line, in which a password could stand anywhere.
    if len(url) > _LONGEST_URL or url.startswith("ext::"):
        return None
    url = re.sub(r"^[\w+.-]+::", "", url)
    if found := re.fullmatch(r"(?!file:)([\w+.-]+)://(.*)", url):
        # In a URL that is not well formed, a password may hold any character, up to the last @.
        well_formed = re.fullmatch(_AFTER_USER, found[2])
        rest = well_formed[1] if well_formed else found[2].rpartition("@")[2]
        address, _, path = re.split("[?#]", rest)[0].partition("/")
        host, is_ssh = re.sub(r":\d*$", "", address), "ssh" in found[1].split("+")
    elif found := re.fullmatch(r"(?!file:|[/.~])(?:.*@)?(\[[^/@\]]++\]|[^/:@]++):(.*)", url):
        host, path, is_ssh = found[1], found[2], True
    else:
        return None
    return Remote(host, path.strip("/").removesuffix(".git").rstrip("/"), is_ssh)


def usual_name(name: str) -> str:
    """The one `host/path` for all the forms that a host gives a repository. It may be a glob."""
    is_azures = "/_git/" in name
    for pattern, replacement in _OTHER_FORMS:
        name = re.sub(pattern, replacement, name, count=1, flags=re.IGNORECASE)
    return unquote(name) if is_azures or name.startswith(f"{_AZURE}/") else name
