"""`budgeter meter`: gives an agent that reports no cost a running one. It has no limits."""

from dataclasses import dataclass

from hydra_budgeter.acp.incoming import METER_KEY
from hydra_budgeter.acp.outgoing import chunk
from hydra_budgeter.acp.shapes import Json, count_at
from hydra_budgeter.agents import dialect_of
from hydra_budgeter.agents.common.acp_messages import usage_from
from hydra_budgeter.catchup.attribution import LogSource
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.metering.dialects import ALIASES
from hydra_budgeter.core.money import units
from hydra_budgeter.core.session import events
from hydra_budgeter.core.session.context import METER
from hydra_budgeter.core.session.effects import Charged, Effect, Notice
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.wrap.conversation import Change, Conversation, Prompt
from hydra_budgeter.wrap.proxy import Proxy

SAVE_SECONDS = 10.0


@dataclass
class _Shown:
    """What the client has been sent of one session."""

    total_micro_cents: int
    window_tokens: int = 0
    is_pending: bool = False
    """True if the last total was sent as leaving out part of a running turn."""


class Metered(Conversation):
    """Drives the same session machine as `wrap`, and reports its totals in place of charging."""

    edits_updates = True

    def __init__(self, proxy: Proxy, home: Home) -> None:
        super().__init__(proxy, Guard(home, self, METER))
        self._shown: dict[SessionKey, _Shown] = {}
        self._has_own_cost = False

    @property
    def _is_needed(self) -> bool:
        reports_cost = self._has_own_cost or dialect_of(self.agent).reports_cost
        return not reports_cost and self._guard.settings.rules.is_metered(self.agent)

    async def stop(self) -> None:
        # The agent may have died in mid-turn.
        for session in list(self._shown):
            await self.turn_ended(session, None)
        await self.report(events.Stopping())
        await self._guard.stop(SAVE_SECONDS)

    def key_of(self, session: str) -> SessionKey:
        """Keeps totals apart by agent and by currency, and apart from those of `wrap`."""
        return SessionKey(
            f"meter of {self.agent} in {self._guard.settings.rules.currency}", session
        )

    async def changed(self, change: Change) -> None:
        if isinstance(change, (events.TurnStarted, events.TurnFound)) and not self._is_needed:
            return
        await self.report(change)
        if isinstance(change, events.Closed):
            self._shown.pop(change.session, None)
        elif change.session not in self._shown:
            self._shown[change.session] = _Shown(self._total(change.session))

    async def follow_log(self, session: SessionKey, source: LogSource) -> None:
        if self._is_needed:
            await self._guard.follow_log(session, source)

    async def admits(self, prompt: Prompt) -> bool:
        if self._is_needed:
            await self.report(prompt.event._replace(has_audience=False, may_wait=False))
        return True

    async def used(self, session: SessionKey, update: Json, subagent: str) -> Json | None:
        usage, shown = usage_from(session, update, subagent), self._shown[session]
        self._has_own_cost |= usage.update.has_cost
        if not self._is_needed:
            return None
        await self.report(usage)
        shown.window_tokens = count_at(update, "size") or shown.window_tokens
        # An unknown agent may yet report a cost, and hydra would take a zero for its restart.
        may_have_own_cost = dialect_of(self.agent).reports_cost is None
        if subagent or (may_have_own_cost and not shown.total_micro_cents):
            return None
        return self._with_pending_cost(session, update)

    async def turn_ended(self, session: SessionKey, result: object) -> None:
        if self._is_needed:
            await super().turn_ended(session, result)
            self._show_total(session)

    def _show_total(self, session: SessionKey) -> None:
        """A logged call is shown as soon as it is charged, in a turn or after it."""
        known, shown = self._guard.view(session), self._shown.get(session)
        if shown is None:
            return
        total = self._total(session)
        if total == shown.total_micro_cents and (known.has_turn or not shown.is_pending):
            return
        shown.total_micro_cents, shown.is_pending = total, known.has_turn
        sizes = {"used": known.context_tokens, "size": shown.window_tokens}
        update: Json = {"sessionUpdate": "usage_update", **sizes, "cost": self._cost(shown)}
        if known.has_turn:
            update = self._with_pending_cost(session, update)
        self.send_update(session, update)

    def _with_pending_cost(self, session: SessionKey, update: Json) -> Json:
        """Adds the cost without the turn's estimate, which could make the total fall later."""
        note: Json = {"turnPending": True}
        known = self._guard.view(session)
        if known.selected_model in ALIASES:
            note["model"] = "" if known.labels.model in ALIASES else known.labels.model
        meta = update.get("_meta")
        meta = (meta if isinstance(meta, dict) else {}) | {METER_KEY: note}
        return update | {"cost": self._cost(self._shown[session]), "_meta": meta}

    def carry_out(self, effect: Effect) -> None:
        if isinstance(effect, Charged):
            self._show_total(effect.session)
        elif isinstance(effect, Notice):
            # It is sent as a thought, because the meter can't know whether a script is reading.
            self.send_update(effect.session, chunk(effect.message.text, is_thought=True))

    def _total(self, session: SessionKey) -> int:
        """No reading ever confirms the meter's charges, so all of them stay unreported."""
        return self._guard.view(session).counted.unreported_micro_cents

    def _cost(self, shown: _Shown) -> Json:
        currency = self._guard.settings.rules.currency
        return {"amount": units(shown.total_micro_cents), "currency": currency}
