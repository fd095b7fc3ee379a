"""Version 2 of the protocol, where a session's changes of state begin and end its turns."""

from hydra_budgeter.acp.shapes import Json, list_at
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session.events import TurnFound, TurnStarted


class States:
    """Remembers the state that the client last saw, so that a repeated one changes nothing.

    This is not the core's turn, which can also lapse, or be begun by a call in the log.
    """

    def __init__(self) -> None:
        self.busy: set[str] = set()
        self._unconfirmed: set[str] = set()
        """The sessions that have had a prompt, and that the agent has not yet called running."""
        self._cleared: set[str] = set()
        """The sessions whose admitted steering may yet make the agent start a turn."""

    def admit(self, session: str, begins_turn: bool) -> None:
        if begins_turn:
            self.busy.add(session)
            self._unconfirmed.add(session)
        else:
            self._cleared.add(session)

    def reject(self, session: str) -> bool:
        """Notes that the agent has turned a prompt down. True if that ends the turn."""
        return session in self._unconfirmed and self.rest(session, has_reason=True)

    def run(self, key: SessionKey) -> TurnStarted | TurnFound | None:
        """Notes that the session is running. Gives an event if that begins a turn."""
        self._unconfirmed.discard(key.id)
        if key.id in self.busy:
            return None
        self.busy.add(key.id)
        has_passed_gate = key.id in self._cleared
        self._cleared.discard(key.id)
        return TurnFound(key) if has_passed_gate else TurnStarted(key)

    def rest(self, session: str, has_reason: bool) -> bool:
        """True if being idle ends a turn. Before the prompt is taken up, that needs a reason."""
        if session not in self.busy or (session in self._unconfirmed and not has_reason):
            return False
        self.busy.remove(session)
        self._unconfirmed.discard(session)
        return True


def updates_for_refusal(result: Json, params: object, is_busy: bool) -> list[Json]:
    """A client that gets an acknowledgement waits for its message's echo, and for a turn's end."""
    if "messageId" not in result:
        return []
    echo: Json = {"messageId": result["messageId"], "content": list_at(params, "prompt")}
    updates: list[Json] = [{"sessionUpdate": "user_message", **echo}]
    if not is_busy:
        outcome: Json = {name: result[name] for name in ("stopReason", "_meta") if name in result}
        updates.append({"sessionUpdate": "state_update", "state": "running"})
        updates.append({"sessionUpdate": "state_update", "state": "idle", **outcome})
    return updates
