"""Events that came before the store could say what their session had been charged."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack

from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.sessions import Sessions

MAX_EVENTS = 10_000
"""Beyond this the oldest are dropped. A later reading is a total, and so makes up for them."""


class Backlog:
    """Without its tally a session's whole past would be charged again, so its events wait."""

    def __init__(self, ledger: Ledger, sessions: Sessions) -> None:
        self._ledger, self._sessions = ledger, sessions
        self._waiting: deque[events.SessionEvent] = deque(maxlen=MAX_EVENTS)
        self._in_use = ExitStack()

    def keeps(self, event: events.Event) -> bool:
        """True if the event has to wait. A prompt never does: it is judged on what is known."""
        needs_verdict = isinstance(event, (events.PromptArrived, events.SideCallAsked))
        if needs_verdict or not isinstance(event, events.SessionEvent):
            return False
        is_behind_others = any(each.session == event.session for each in self._waiting)
        if self._is_ready(event) and not is_behind_others:
            return False
        # Calls need no keeping, as their log is read again.
        if not isinstance(event, events.CallsLogged):
            self._in_use.enter_context(self._sessions.in_use(self._sessions.needed_by(event)))
            self._waiting.append(event)
        return True

    def release(self) -> Iterator[events.SessionEvent]:
        """The events in order, once all of them can be handled."""
        if self._waiting and all(map(self._is_ready, self._waiting)):
            with self._in_use.pop_all():
                while self._waiting:
                    yield self._waiting.popleft()

    def _is_ready(self, event: events.SessionEvent) -> bool:
        return all(map(self._ledger.is_loaded, self._sessions.needed_by(event)))
