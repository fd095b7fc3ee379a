"""Whose spend it is."""

from typing import NamedTuple

HYDRA = "hydra"
"""The owner of every session whose id the daemon chose."""
WRAPPED, TERMINAL = "wrap", "terminal"


class SessionKey(NamedTuple):
    """An id is unique only among those of whoever chose it: hydra, or an agent."""

    owner: str
    id: str

    @classmethod
    def in_terminal(cls, agent: str, session_id: str) -> "SessionKey":
        return cls(f"{TERMINAL}:{agent}", session_id)

    @property
    def source(self) -> str:
        """Where the session runs. Empty for spend that belongs to none."""
        if self.owner in (HYDRA, ""):
            return self.owner
        return TERMINAL if self.owner.startswith(f"{TERMINAL}:") else WRAPPED


NO_SESSION = SessionKey("", "")
NO_PROJECT = "(no project)"


class SpendLabels(NamedTuple):
    """What a budget can select a session by."""

    agent: str = ""
    model: str = ""
    folder: str = ""
    project: str = ""
    """Its git repository: the origin as `host/path`, else the main folder."""
    main_folder: str = ""
    """In a linked worktree, the same folder in the repository's main one."""

    @property
    def folders(self) -> tuple[str, ...]:
        """The folders that its spend counts under. The repository's own comes first."""
        return (self.main_folder, self.folder) if self.main_folder else (self.folder,)

    def filled_from(self, other: "SpendLabels") -> "SpendLabels":
        """Takes its empty parts from `other`. A project always comes with its folder."""
        place = self if self.folder else other
        return place._replace(agent=self.agent or other.agent, model=self.model or other.model)


class AccountKey(NamedTuple):
    """Names one account of a budget or, without a scope, all of them."""

    budget: str
    scope: str = ""
    """A session's id, an agent, a folder, a project or a member."""
    owner: str = ""
    """The owner of the session, where the scope is one."""
    team: str = ""
    """Set for a shared budget: see `Rules.team_id`."""

    @property
    def session(self) -> SessionKey | None:
        return SessionKey(self.owner, self.scope) if self.owner else None

    @property
    def whole_budget(self) -> "AccountKey":
        return AccountKey(self.budget, team=self.team)
