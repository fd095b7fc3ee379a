"""Whose account an entry goes to. Each value of PER is a scope."""

from typing import NamedTuple

from hydra_budgeter.core.budgets.exclusions import split_mark
from hydra_budgeter.core.identity import NO_PROJECT, SessionKey, SpendLabels


def is_within(folder: str, root: str) -> bool:
    return folder == root or folder.startswith(root.rstrip("/") + "/")


def under_tilde(name: str, home_folder: str) -> str:
    """A folder in the home folder as `~/app`. Any other name is as it was."""
    mark, folder = split_mark(name)
    if home_folder not in ("", "/") and is_within(folder, home_folder):
        return f"{mark}~{folder.removeprefix(home_folder)}"
    return name


def project_key(project: str) -> str:
    """Hosts take a repository's name in any letter case, so two clones may differ in it."""
    is_folder = project.startswith("/")
    return project if is_folder else project.lower() or NO_PROJECT


class Scope(NamedTuple):
    """How a budget divides spend into accounts. By default, all its sessions share one."""

    columns: tuple[str, ...] = ()
    """The parts of `SpendLabels` that tell its accounts apart."""
    is_per_session: bool = False
    """Each session has an account of its own, which binds no other session."""
    is_per_member: bool = False
    """Each member of a team has an account. A home only ever sees its own member's."""
    ends_with_turn: bool = False
    ends_with_run: bool = False
    """Its one account has what this process spends, as `--max-cost` needs."""

    @property
    def is_stored(self) -> bool:
        """Whether its accounts are sums over a window, which last beyond a turn and a process."""
        return not (self.ends_with_turn or self.ends_with_run)

    @property
    def is_chosen_by_session(self) -> bool:
        """Whether a command that means one of its accounts has to name a session."""
        return self.is_stored and (self.is_per_session or bool(self.columns))

    def label(
        self, session: SessionKey, labels: SpendLabels, folders: tuple[str, ...], member: str
    ) -> str:
        """The name of the account that this session spends from. `folders` is the budget's DIR."""
        if "agent" in self.columns:
            return labels.agent or "unknown"
        if "folder" in self.columns:
            for folder in labels.folders:
                if roots := [root for root in folders if is_within(folder, root)]:
                    return max(roots, key=len)
            return labels.folders[0] or "unknown"
        if "project" in self.columns:
            return project_key(labels.project)
        if self.is_per_session:
            return session.id
        return member if self.is_per_member else ""


SCOPES: dict[str | None, Scope] = {
    None: Scope(),
    "session": Scope(is_per_session=True),
    "turn": Scope(is_per_session=True, ends_with_turn=True),
    "agent": Scope(("agent",)),
    "dir": Scope(("folder", "main_folder")),
    "project": Scope(("project",)),
    "member": Scope(is_per_member=True),
    "run": Scope(ends_with_run=True),
}
