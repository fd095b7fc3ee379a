"""Whose spend it is."""

from typing import NamedTuple

HYDRA = "hydra"
"""The owner of every session whose id the daemon chose."""


class SessionKey(NamedTuple):
    """An id is unique only among those of whoever chose it: hydra, or a wrapped agent."""

    owner: str
    id: str


NO_SESSION = SessionKey("", "")


class Who(NamedTuple):
    """What a budget can select a session by."""

    agent: str = ""
    model: str = ""
    folder: str = ""


class AccountKey(NamedTuple):
    """Names one account of a budget or, without a scope, all of them."""

    budget: str
    scope: str = ""
    """A session's id, an agent, a folder or a member."""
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
