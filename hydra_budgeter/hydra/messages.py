"""Shows the guard's words in a session, by the route that is safe at that moment."""

import asyncio
import logging
import time
from functools import partial
from urllib.parse import quote

from hydra_budgeter.acp.incoming import answer_to
from hydra_budgeter.acp.methods import CANCEL
from hydra_budgeter.acp.outgoing import chunk, dialog
from hydra_budgeter.acp.shapes import Json, list_at, text_at
from hydra_budgeter.core.session import effects
from hydra_budgeter.hydra.live_sessions import Followed, LiveSessions
from hydra_budgeter.hydra.wire import CallError

log = logging.getLogger(__name__)
CUT_OFF, WAITING = "budget-cut-off", "budget-waiting"
"""The reasons for which a session is flagged in hydra's picker."""
_EMIT_SECONDS = 1.0


class Flags:
    """Sets and clears hydra's attention flags. A daemon without them rejects the calls."""

    def __init__(self, sessions: LiveSessions) -> None:
        self._sessions, self._tasks = sessions, sessions.tasks
        self._raised: set[tuple[str, str]] = set()
        self._in_order = asyncio.Lock()

    def show(self, session_id: str, reason: str, text: str) -> None:
        self._raised.add((session_id, reason))
        self._tasks.spawn(self._call("set", session_id, reason, {"payload": {"message": text}}))

    def clear(self, session_id: str, reason: str) -> None:
        if (session_id, reason) in self._raised:
            self._raised.remove((session_id, reason))
            self._tasks.spawn(self._call("clear", session_id, reason, {}))

    async def clear_stale(self) -> None:
        """Clears the flags that an earlier connection left, as hydra keeps them over a restart."""
        source = quote(self._sessions.endpoint.name, safe="")
        body = await self._sessions.fetch(f"/v1/sessions/attention?source={source}")
        for flag in list_at(body, "flags"):
            if (stale := (text_at(flag, "sessionId"), text_at(flag, "reason"))) not in self._raised:
                await self._call("clear", *stale, {})

    async def _call(self, verb: str, session_id: str, reason: str, more: Json) -> None:
        params: Json = {"sessionId": session_id, "reason": reason, **more}
        try:
            async with self._in_order:
                await self._sessions.wire.call(f"hydra-acp/attention/{verb}", params)
        except CallError as error:
            log.debug("%s", error)


class Messages:
    """Carries out effects on one connection."""

    def __init__(self, sessions: LiveSessions) -> None:
        self._sessions, self._tasks, self.flags = sessions, sessions.tasks, Flags(sessions)
        self._dialogs: dict[str, asyncio.Task[object]] = {}
        self.can_broadcast = False

    def carry_out(self, effect: effects.Effect) -> None:
        if isinstance(effect, effects.EndRun):
            return
        if (followed := self._sessions.followed.get(effect.session.id)) is None:
            return
        match effect:
            case effects.Warn():
                self._tasks.spawn(self._warn(followed, effect))
            case effects.Tell():
                self._tasks.spawn(self.say(followed, effect.text))
            case effects.Notice() | effects.Granted():
                self._tasks.spawn(self.say(followed, effect.message.text))
            case effects.Delay():
                self._tasks.spawn(self.say(followed, effect.message.text))
                self.flags.show(followed.id, WAITING, effect.message.fact)
            case effects.Ask():
                self._dialogs[effect.ticket] = self._tasks.spawn(self._ask(effect))
            case effects.CutOff():
                # Even a script gets a message, so that its cut-off output does not look whole.
                self._tasks.spawn(self._emit(followed, chunk(effect.message.text)))
                self._cancel(followed)
                self.flags.show(followed.id, CUT_OFF, effect.message.fact)
                # The clients that are there now have seen it, and need not be told again.
                self._sessions.in_order(followed, self._sessions.count_clients)
            case effects.CancelAgain():
                self._cancel(followed)
            case effects.EndAgent():
                # The kill does not wait for the message, since each moment costs money.
                self._tasks.spawn(self._emit(followed, chunk(effect.message.text)))
                self._tasks.spawn(self._sessions.kill(followed))

    def _cancel(self, followed: Followed) -> None:
        followed.cancelled_at = time.monotonic()
        self._tasks.spawn(self._sessions.wire.notify(CANCEL, {"sessionId": followed.id}))

    async def _ask(self, ask: effects.Ask) -> None:
        result = None
        try:
            # The core decides how long an answer may take.
            result = await self._sessions.wire.call(
                "hydra-acp/session/request_permission", dialog(ask), timeout_seconds=None
            )
        except CallError as error:
            log.info("Nobody could be asked in %s (%s).", ask.session.id, error)
        del self._dialogs[ask.ticket]
        await self._sessions.report(answer_to(ask, result))

    def end_dialog(self, wait: effects.Wait) -> None:
        """Take a dialog off the screen if its prompt has been decided without it."""
        if asking := self._dialogs.pop(wait.ticket, None):
            asking.cancel()
            if followed := self._sessions.followed.get(wait.session.id):
                update: Json = {"sessionUpdate": "permission_resolved", "toolCallId": wait.ticket}
                self._tasks.spawn(self._emit(followed, update))

    async def greet(self, followed: Followed, greeting: effects.Tell, is_new: bool) -> None:
        log.info("hard in %s: %s", followed.id, greeting.text)
        # A new session's client isn't attached yet, so only a recorded message reaches it.
        await self._emit(followed, chunk(greeting.text, followed.is_for_script), is_recorded=is_new)

    async def refuse(self, followed: Followed, refusal: effects.Refuse, is_turn_open: bool) -> None:
        """Shows a refusal as text, because hydra's own clients don't show a result's `_meta`."""
        update = chunk(refusal.shown, lead="" if followed.is_for_script else "\n\n")
        await self._emit(followed, update, is_recorded=is_turn_open)

    async def say(self, followed: Followed, text: str) -> bool:
        """Sends a script a thought, because `hydra cat` prints messages into its output."""
        return await self._emit(followed, chunk(text, is_thought=followed.is_for_script))

    async def _warn(self, followed: Followed, warning: effects.Warn) -> None:
        is_for_person = not followed.is_unattended
        is_said = not warning.is_shown or await self.say(followed, warning.message.text)
        if is_said and is_for_person:
            # This is queued, so that the guard's own attachment can't change while it runs.
            self._sessions.in_order(followed, partial(self._check_audience, warning=warning))
        else:
            await self._sessions.report(warning.as_missed())

    async def _check_audience(self, followed: Followed, warning: effects.Warn) -> None:
        live = await self._sessions.ask(followed.id)
        if live and followed.other_clients(live) <= 0:
            await self._sessions.report(warning.as_missed())

    async def _emit(self, followed: Followed, update: Json, is_recorded: bool = False) -> bool:
        # After a turn's end, hydra takes a chunk on the chain for a new turn that never ends.
        route: Json = {"route": "client_broadcast", "envelope": update}
        if is_recorded or not self.can_broadcast:
            route = {"route": "chain", "envelope": {"sessionId": followed.id, "update": update}}
        params: Json = {"sessionId": followed.id, "method": "session/update", **route}
        try:
            await self._sessions.wire.call("hydra-acp/message/emit", params, _EMIT_SECONDS)
        except CallError as error:
            knows_no_broadcast = route["route"] != "chain" and "route" in str(error)
            if knows_no_broadcast:
                self.can_broadcast = False
                return await self._emit(followed, update)
            log.warning("Can't show a message in %s: %s.", followed.id, error)
            return False
        return True
