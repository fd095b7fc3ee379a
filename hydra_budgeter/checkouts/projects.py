"""The one name of a repository, however it was cloned.

git's `insteadOf` and ssh's `HostName` are used for two things. One is to spell out a short name,
as from `work:acme/app` to `github.com/acme/app`, and the project takes the name that results. The
other is to reach a real name by another route, such as a mirror, a gateway or a tunnel. Then the
project keeps the real name, since that is what its other clones have.
"""

import re

from hydra_budgeter.checkouts import git_config, ssh_config
from hydra_budgeter.checkouts.remotes import Remote, remote_at, usual_name

_IS_HOST = re.compile(r"[\w.-]{1,253}|\[[\da-fA-F:.]+\]").fullmatch
_IS_REAL_HOST = re.compile(r"(?i).+\.(?:[a-z]{2,}|xn--[\w-]+)\.?|[\d.]+|\[.*\]").fullmatch
"""An address, or a name that ends as a domain does. `work` and `github.com-work` are neither."""
_IS_THIS_MACHINE = re.compile(r"(?i)(?:.*\.)?localhost\.?|127\.[\d.]+|0\.0\.0\.0|\[::1\]").fullmatch
_URL_FORMS = ("{}:{}", "git@{}:{}", "ssh://git@{}/{}", "https://{}/{}")


def project_of_repository(git_folder: str) -> str:
    """Blocks. Empty if it has no origin on another machine."""
    url = git_config.origin_url(git_folder)
    return url and project_of_remote(url, git_folder)


def project_of_remote(url: str, git_folder: str = "") -> str:
    """Blocks. `host/path`, the same by any protocol, user or port. Empty for no remote URL."""
    remote = remote_at(url)
    # No setting can rename what is on a public host, so most projects need no more files read.
    if not (remote and remote.is_on_public_host):
        remote = _better_named(remote, remote_at(git_config.rewritten(url, git_folder)))
    if remote and remote.is_ssh and not remote.is_on_public_host:
        host = ssh_config.host_name(remote.host)
        remote = _better_named(remote, remote._replace(host=f"[{host}]" if ":" in host else host))
    return remote.name if remote else ""


def renamed(name: str, git_folder: str = "") -> str:
    """Blocks. The project that `host/path` means, where that is as a clone's URL has it written."""
    origin_url = git_folder and git_config.origin_url(git_folder)
    if (origin := remote_at(origin_url)) and origin.written_name == name:
        return project_of_remote(origin_url, git_folder)
    host, _, path = name.partition("/")
    # A name doesn't say which form its URL had, and an `insteadOf` fits only one.
    for form in _URL_FORMS if path and _IS_HOST(host) else ():
        written = remote_at(url := form.format(host, path))
        if written and written.path == path and (found := project_of_remote(url)) != written.name:
            return found
    return usual_name(name)


def _better_named(written: Remote | None, target: Remote | None) -> Remote | None:
    """Of a remote and what a setting turns it into, the one that names the project."""
    if target is None or not _IS_HOST(target.host) or _IS_THIS_MACHINE(target.host):
        return written
    if written is None or not _IS_REAL_HOST(written.host):
        return target
    # An alias can look like a real name, as `work.github.com` and `github.work` do.
    is_built_on_target = f".{target.host}.".lower() in f".{written.host}.".lower()
    is_alias = target.is_on_public_host or (is_built_on_target and _IS_REAL_HOST(target.host))
    return target if is_alias and target.path == written.path else written
