"""The sessions that a conversation has open, with their folders and their subagents."""

import os
from collections.abc import Sequence

from hydra_budgeter.agents.common.acp_messages import named_parent
from hydra_budgeter.core.identity import SessionKey

MAX_CLOSED = 1000


class OpenSessions(dict[str, SessionKey]):
    """Has each session's key by its id. The one that was last opened or prompted comes last."""

    def __init__(self) -> None:
        self.folders: dict[str, str] = {}
        """The folders of the open sessions, and of the last ones to close."""
        self.closing: set[str] = set()
        """The sessions that the client has closed, and whose last turn may still report a cost."""
        self._parents: dict[str, str] = {}

    def close(self, session: str) -> SessionKey:
        self.closing.discard(session)
        key = self.pop(session)
        self._parents = {child: each for child, each in self._parents.items() if each != session}
        if len(self.folders) > len(self) + MAX_CLOSED:
            del self.folders[next(each for each in self.folders if each not in self)]
        return key

    def parent_of(self, session: str, working: Sequence[str], is_one_being_made: bool) -> str:
        """Empty unless this is a subagent's session, which is never announced to the client."""
        if session in self.folders:
            return ""
        if session not in self._parents:
            if (named := named_parent(session)) in self.folders:
                self._parents[session] = named
            # A session that is being made can report before its own announcement.
            elif not is_one_being_made and (candidates := working or list(self)):
                self._parents[session] = candidates[-1]
        return self._parents.get(session, "")

    def likely_folder(self, session: str, new_folders: Sequence[str]) -> str:
        """Guesses a folder: where the session was before, or else where the client last was."""
        folders = [os.getcwd(), *self.folders.values(), *filter(None, new_folders)]
        return self.folders.get(session) or folders[-1]
