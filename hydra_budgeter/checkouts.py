"""Which git repository a folder is in, and on which branch.

This reads git's files and does not run git, which may be missing, refuses a repository that
another user owns, and takes as long to start as a whole prompt takes to pass the gate.
"""

import os
import re
from typing import NamedTuple

from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.home import real_folder

DETACHED = "(detached)"
_MAX_BYTES = 1024 * 1024
_ORIGIN_SECTION = r'(?m)^[ \t]*\[(?i:remote)(?:\s+"origin"|\.origin)\]((?s:.*?))(?=^[ \t]*\[|\Z)'
_URL_KEY = r'(?im)^[ \t]*url\s*=[ \t]*((?:"[^"\n]*"|[^#;\n])*)'
_AFTER_USER = r"(?:[^/?#]*@)?([\w-]+(?:\.[\w-]+)+(?::\d+)?/.*)"
_NO_BRANCH = ".invalid"
"""What HEAD names in a repository that keeps its references in a reftable."""


class Checkout(NamedTuple):
    """What git's files say of a folder. All is empty for a folder outside any repository."""

    project: str = ""
    main_folder: str = ""
    """In a linked worktree, the same folder in the repository's main one."""
    branch: str = ""


def labels_at(cwd: str, agent: str = "", model: str = "") -> SpendLabels:
    """Blocks."""
    folder = real_folder(cwd)
    project, main_folder, _ = checkout_of(folder)
    return SpendLabels(agent, model, folder, project, main_folder)


def checkout_of(folder: str) -> Checkout:
    """Blocks. The folder's symlinks must be resolved. It need not exist any more."""
    top = folder
    while os.path.isabs(top):
        if found := _checkout_at(top, folder):
            return found
        top = "" if top == os.path.dirname(top) else os.path.dirname(top)
    return Checkout()


def main_worktree_of(top: str) -> str:
    """Blocks. For a linked worktree's root, gives the main one's. Any other root is returned."""
    shared = _shared_git_folder(_git_folder(top))
    return _worktree_around(shared) if shared else top


def project_of_remote(url: str) -> str:
    """`host/path`, the same by any protocol, user or port. Empty if it is no remote URL."""
    url = re.sub(r"^[\w+.-]+::", "", url)
    if found := re.fullmatch(r"(?!file:)[\w+.-]+://(.*)", url):
        # In a URL that is not well formed, a password may hold any character, up to the last @.
        well_formed = re.fullmatch(_AFTER_USER, found[1])
        rest = well_formed[1] if well_formed else found[1].rpartition("@")[2]
        address, _, path = re.split("[?#]", rest)[0].partition("/")
        host = re.sub(r":\d*$", "", address)
    elif found := re.fullmatch(r"(?!file:|[/.~])(?:.*@)?([^/:]+):(.*)", url):
        host, path = found[1], found[2]
    else:
        return ""
    return f"{host.lower()}/{path.strip('/').removesuffix('.git')}".rstrip("/")


def _checkout_at(top: str, folder: str) -> Checkout | None:
    entry = os.path.join(top, ".git")
    if not os.path.lexists(entry):
        return None
    own = _git_folder(top)
    if not (head := _text(f"{own}/HEAD")):
        return None
    main_top, main_folder = top, ""
    if shared := _shared_git_folder(own):
        main_top = _worktree_around(shared)
        main_folder = _moved(folder, top, main_top)
    elif own != entry and (outer := os.path.dirname(top)) != top:
        # A submodule may lie in a linked worktree.
        outer_main_folder = checkout_of(outer).main_folder
        main_folder = outer_main_folder and _moved(folder, outer, outer_main_folder)
    config = _text(f"{shared or own}/config")
    return Checkout(_project(config, main_top), main_folder, _branch(head))


def _git_folder(top: str) -> str:
    """It is `.git`, except that a linked worktree and a submodule have a file that names it."""
    pointer = _text(os.path.join(top, ".git")).removeprefix("gitdir:").strip()
    return os.path.join(top, pointer or ".git")


def _shared_git_folder(own: str) -> str:
    """The git folder that a linked worktree shares with the main one. Empty for any other."""
    shared = _text(f"{own}/commondir")
    return shared and real_folder(os.path.join(own, shared))


def _worktree_around(git_folder: str) -> str:
    """A bare repository has no worktree, and stands for itself."""
    is_inside_checkout = os.path.basename(git_folder).startswith(".")
    return os.path.dirname(git_folder) if is_inside_checkout else git_folder


def _moved(folder: str, root: str, other_root: str) -> str:
    return os.path.normpath(os.path.join(other_root, os.path.relpath(folder, root)))


def _project(config: str, main_top: str) -> str:
    url = re.search(_URL_KEY, "\n".join(re.findall(_ORIGIN_SECTION, config)))
    return (project_of_remote(url[1].strip().replace('"', "")) if url else "") or main_top


def _branch(head: str) -> str:
    if not head.startswith("ref:"):
        return DETACHED
    name = head.removeprefix("ref:").strip().removeprefix("refs/heads/")
    return "" if name == _NO_BRANCH else name


def _text(path: str) -> str:
    """Empty for what can't be read, and for what is no plain file: opening a pipe would hang."""
    try:
        if not os.path.isfile(path):
            return ""
        with open(path, "rb") as file:
            return os.fsdecode(file.read(_MAX_BYTES)).lstrip("\ufeff").strip()
    except OSError:
        return ""
