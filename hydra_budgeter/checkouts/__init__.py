"""Which git repository a folder is in, and on which branch.

This reads git's files and does not run git, which may be missing, refuses a repository that
another user owns, and takes as long to start as a whole prompt takes to pass the gate.
"""

import os
from typing import NamedTuple

from hydra_budgeter.checkouts.files import text_of
from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.home import real_folder

DETACHED = "(detached)"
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
    top = _top_of(folder)
    return _checkout_at(top, folder) if top else Checkout()


def present_name(project: str, folder: str) -> str:
    """Blocks. Today's name for a project that was stored with this folder under its URL as written.

    The folder may be gone, or hold another repository by now.
    """
    from hydra_budgeter.checkouts.projects import renamed

    if not project or os.path.isabs(project):
        return project
    top = _top_of(folder)
    own = top and _git_folder(top)
    return renamed(project, own and (_shared_git_folder(own) or own))


def main_worktree_of(top: str) -> str:
    """Blocks. For a linked worktree's root, gives the main one's. Any other root is returned."""
    shared = _shared_git_folder(_git_folder(top))
    return _worktree_around(shared) if shared else top


def _top_of(folder: str) -> str:
    """The root of the checkout that a folder is in. Empty if it is in none."""
    top = folder
    while os.path.isabs(top):
        if os.path.lexists(f"{top}/.git") and os.path.isfile(f"{_git_folder(top)}/HEAD"):
            return top
        top = "" if top == os.path.dirname(top) else os.path.dirname(top)
    return ""


def _checkout_at(top: str, folder: str) -> Checkout:
    # The status line seldom gets here, and should not wait for this import.
    from hydra_budgeter.checkouts.projects import project_of_repository

    own = _git_folder(top)
    main_top, main_folder = top, ""
    if shared := _shared_git_folder(own):
        main_top = _worktree_around(shared)
        main_folder = _moved(folder, top, main_top)
    elif own != os.path.join(top, ".git") and (outer := os.path.dirname(top)) != top:
        # A submodule may lie in a linked worktree.
        outer_main_folder = checkout_of(outer).main_folder
        main_folder = outer_main_folder and _moved(folder, outer, outer_main_folder)
    project = project_of_repository(shared or own) or main_top
    return Checkout(project, main_folder, _branch(text_of(f"{own}/HEAD")))


def _git_folder(top: str) -> str:
    """It is `.git`, except that a linked worktree and a submodule have a file that names it."""
    pointer = text_of(os.path.join(top, ".git")).removeprefix("gitdir:").strip()
    return os.path.join(top, pointer or ".git")


def _shared_git_folder(own: str) -> str:
    """The git folder that a linked worktree shares with the main one. Empty for any other."""
    shared = text_of(f"{own}/commondir")
    return shared and real_folder(os.path.join(own, shared))


def _worktree_around(git_folder: str) -> str:
    """A bare repository has no worktree, and stands for itself."""
    is_inside_checkout = os.path.basename(git_folder).startswith(".")
    return os.path.dirname(git_folder) if is_inside_checkout else git_folder


def _moved(folder: str, root: str, other_root: str) -> str:
    return os.path.normpath(os.path.join(other_root, os.path.relpath(folder, root)))


def _branch(head: str) -> str:
    if not head.startswith("ref:"):
        return DETACHED
    name = head.removeprefix("ref:").strip().removeprefix("refs/heads/")
    return "" if name == _NO_BRANCH else name
