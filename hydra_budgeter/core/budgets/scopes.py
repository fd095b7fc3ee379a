"""Whose account an entry goes to. Each value of PER is a scope."""

from hydra_budgeter.core.identity import NO_PROJECT, SessionKey, SpendLabels


def is_within(folder: str, root: str) -> bool:
    return folder == root or folder.startswith(root.rstrip("/") + "/")


def under_tilde(name: str, home_folder: str) -> str:
    """A folder in the home folder as `~/app`. Any other name is as it was."""
    if home_folder not in ("", "/") and is_within(name, home_folder):
        return "~" + name.removeprefix(home_folder)
    return name


class Scope:
    """One account for all the sessions that a budget covers. Other scopes say how they differ."""

    columns: tuple[str, ...] = ()
    """The parts of `SpendLabels` that tell its accounts apart."""
    is_per_session = False
    """Each session has an account of its own, which binds no other session."""
    is_stored = True
    """Its accounts are sums of the ledger's entries, and so outlive a process."""
    is_chosen_by_session = False
    """A command that means one of its accounts has to name a session."""
    is_per_member = False
    ends_with_turn = False
    ends_with_run = False

    def label(
        self, session: SessionKey, labels: SpendLabels, folders: tuple[str, ...], member: str
    ) -> str:
        """The name of the account that this session spends from."""
        return ""


class PerSession(Scope):
    """An account for each session."""

    is_per_session = True
    is_chosen_by_session = True

    def label(
        self, session: SessionKey, labels: SpendLabels, folders: tuple[str, ...], member: str
    ) -> str:
        return session.id


class PerTurn(PerSession):
    """An account for each running turn."""

    is_stored = False
    is_chosen_by_session = False
    ends_with_turn = True


class PerAgent(Scope):
    """An account for each agent."""

    columns = ("agent",)
    is_chosen_by_session = True

    def label(
        self, session: SessionKey, labels: SpendLabels, folders: tuple[str, ...], member: str
    ) -> str:
        return labels.agent or "unknown"


class PerFolder(Scope):
    """An account for each folder in DIR or, without DIR, for each folder that a session runs in."""

    columns = ("folder", "main_folder")
    is_chosen_by_session = True

    def label(
        self, session: SessionKey, labels: SpendLabels, folders: tuple[str, ...], member: str
    ) -> str:
        for folder in labels.folders:
            if roots := [root for root in folders if is_within(folder, root)]:
                return max(roots, key=len)
        return labels.folders[0] or "unknown"


class PerProject(Scope):
    """An account for each git repository, and one for all the sessions outside any."""

    columns = ("project",)
    is_chosen_by_session = True

    def label(
        self, session: SessionKey, labels: SpendLabels, folders: tuple[str, ...], member: str
    ) -> str:
        # Hosts take a repository's name in any letter case, so two clones may differ in it.
        return (
            labels.project
            if labels.project.startswith("/")
            else labels.project.lower() or NO_PROJECT
        )


class PerMember(Scope):
    """An account for each member of a team. A home only ever sees its own member's."""

    is_per_member = True

    def label(
        self, session: SessionKey, labels: SpendLabels, folders: tuple[str, ...], member: str
    ) -> str:
        return member


class ThisRun(Scope):
    """One account for what this process spends, as `--max-cost` has it."""

    is_stored = False
    ends_with_run = True


SCOPES: dict[str | None, Scope] = {
    None: Scope(),
    "session": PerSession(),
    "turn": PerTurn(),
    "agent": PerAgent(),
    "dir": PerFolder(),
    "project": PerProject(),
    "member": PerMember(),
    "run": ThisRun(),
}
