"""Shows the guard's words in a session, by the route that is safe at that moment."""

import logging

from hydra_budgeter.core import alarms, wording
from hydra_budgeter.core.decisions import CutOff, Effect, Notice, Refuse, Warn
from hydra_budgeter.guard.acp import Json, chunk
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.guard.tasks import Tasks
from hydra_budgeter.home import now_ms
from hydra_budgeter.hydra.roster import Followed, Roster
from hydra_budgeter.hydra.wire import CallError

log = logging.getLogger(__name__)
_EMIT_SECONDS = 1.0


class Voice:
    def __init__(self, guard: Guard, roster: Roster, tasks: Tasks) -> None:
        self._guard, self._roster, self._tasks = guard, roster, tasks
        self.can_broadcast = False

    def show(self, effect: Effect) -> None:
        followed = self._roster.followed.get(effect.session)
        match effect:
            case Warn():
                if followed is None or followed.is_unattended:
                    alarms.mark_unseen(self._guard.ledger, effect)
                if followed:
                    self._tasks.spawn(self._warn(followed, effect))
            case Notice() if followed:
                self._tasks.spawn(self._say(followed, effect.text))
            case CutOff() if followed:
                # A message even for a script: its output is incomplete, and must not look whole.
                self._tasks.spawn(self._emit(followed, chunk(effect.text)))

    def cancel(self, session_id: str) -> None:
        self._roster.wire.notify("session/cancel", {"sessionId": session_id})

    async def greet(self, followed: Followed, is_new: bool) -> None:
        """Warn, once, a session that opens at a hard limit."""
        if followed.greeting is not None:
            return
        followed.greeting = ""
        if account := self._guard.ledger.exhausted(followed.session, now_ms()):
            text = wording.hard_warning(account, self._guard.ledger.rules, followed.session)
            followed.greeting = text
            log.info("hard in %s: %s", followed.id, text)
            # A new session's client isn't attached yet, so only a recorded message reaches it.
            await self._emit(followed, chunk(text, followed.is_for_script), is_recorded=is_new)

    async def tell_news(self, followed: Followed) -> None:
        if not followed.is_unattended:
            for text in self._guard.take_news():
                if not (followed.greeting and text.startswith(followed.greeting)):
                    await self._say(followed, text)

    async def refuse(self, followed: Followed, refusal: Refuse) -> None:
        """hydra's own clients don't show `_meta`. The turn is still open, so the chain is safe."""
        update = chunk(refusal.shown, lead="" if followed.is_for_script else "\n\n")
        await self._emit(followed, update, is_recorded=True)

    async def _warn(self, followed: Followed, warning: Warn) -> None:
        is_shown = await self._say(followed, warning.text)
        if not followed.is_unattended:
            live = await self._roster.ask(followed.id)
            if not is_shown or (live and live.clients <= followed.is_attached):
                alarms.mark_unseen(self._guard.ledger, warning)
                self._guard.save_soon()

    async def _say(self, followed: Followed, text: str) -> bool:
        """`hydra cat` prints messages into what its script parses, and leaves thoughts out."""
        return await self._emit(followed, chunk(text, is_thought=followed.is_for_script))

    async def _emit(self, followed: Followed, update: Json, is_recorded: bool = False) -> bool:
        # After a turn's end, hydra takes a chunk on the chain for a new turn that never ends.
        route: Json = {"route": "client_broadcast", "envelope": update}
        if is_recorded or not self.can_broadcast:
            route = {"route": "chain", "envelope": {"sessionId": followed.id, "update": update}}
        params: Json = {"sessionId": followed.id, "method": "session/update", **route}
        try:
            await self._roster.wire.call("hydra-acp/message/emit", params, _EMIT_SECONDS)
        except CallError as error:
            if route["route"] != "chain" and "route" in str(error):
                self.can_broadcast = False
                return await self._emit(followed, update)
            log.warning("Can't show a message in %s: %s.", followed.id, error)
            return False
        return True
