"""`budgeter meter`: gives an agent that reports no cost a running one. It has no limits."""

import asyncio
import logging
from dataclasses import dataclass, field

from hydra_budgeter.core import wording
from hydra_budgeter.core.counting import count_at
from hydra_budgeter.core.dialects import ALIASES, METER_KEY, Share, result_from, update_from
from hydra_budgeter.core.estimate import Gauge
from hydra_budgeter.core.facts import Unpriced
from hydra_budgeter.core.money import units
from hydra_budgeter.core.prices import Price
from hydra_budgeter.core.rules import Rules, Who, matches
from hydra_budgeter.guard.acp import Json, chunk
from hydra_budgeter.guard.price_list import PriceList
from hydra_budgeter.guard.reload import LiveSettings
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import wrap_records
from hydra_budgeter.wrap.conversation import Conversation, Opening
from hydra_budgeter.wrap.proxy import Proxy

log = logging.getLogger(__name__)


@dataclass
class _Session:
    gauge: Gauge
    total_micro_cents: int
    selected: str
    named: str
    """The model that an alias last stood for."""
    has_own_cost: bool
    window_tokens: int = 0
    told_of: set[str] = field(default_factory=set)

    def names(self, model: str = "") -> tuple[str, str]:
        return model or (
            self.named if self.selected in ALIASES else ""
        ) or self.selected, self.selected


class Metered(Conversation):
    edits_updates = True

    def __init__(self, proxy: Proxy, home: Home) -> None:
        super().__init__(proxy)
        self._home, self._settings = home, LiveSettings(home)
        self._prices = PriceList(lambda: self._rules)
        self._metered: dict[str, _Session] = {}

    @property
    def _rules(self) -> Rules:
        return self._settings.current.rules

    async def start(self) -> None:
        if self._settings.error:
            log.warning("%s Only the bundled prices are used.", self._settings.error)

    async def stop(self) -> None:
        for session, metered in self._metered.items():
            if metered.gauge.unreported_micro_cents:  # the agent died in mid-turn
                await self.turn_ended(session, None)
        await asyncio.to_thread(wrap_records.forget_old_metered, self._home)

    async def opened(self, session: str, who: Who, how: Opening) -> None:
        if session not in self._metered:
            kept = wrap_records.Metered()
            if how != "new":
                read = wrap_records.read_metered
                kept = await asyncio.to_thread(read, self._home, session, self._rules.currency)
            gauge = Gauge(who.agent)
            is_passive = gauge.dialect.reports_cost or matches(who.agent, self._rules.unmetered)
            self._metered[session] = _Session(gauge, kept[0], who.model, kept.model, is_passive)
            if not is_passive:
                self._prices.start_loading()

    def model_chosen(self, session: str, model: str) -> None:
        self._metered[session].selected = model

    async def prompted(self, session: str, is_steering: bool) -> None:
        if self._settings.has_changed():
            self._settings.accept(await asyncio.to_thread(self._settings.read))

    async def used(self, session: str, update: Json) -> Json | None:
        metered, seen = self._metered[session], update_from(update)
        metered.has_own_cost |= seen.has_cost
        if metered.has_own_cost:
            return None
        metered.window_tokens = count_at(update, "size") or metered.window_tokens
        if self.open_prompts(session):
            await self._prices.prepare(*metered.names())
            metered.gauge.see(seen, self._prices.find(*metered.names()), now_ms())
        else:
            metered.gauge.resume(seen.context_tokens, now_ms())
        # An unknown agent may yet report a cost, and hydra would take a zero for its restart.
        if not metered.total_micro_cents and metered.gauge.dialect.reports_cost is None:
            return None
        # An estimate in the total would have to fall again, so the guard is left to make its own.
        mark = {"turnPending": True} | (
            {"model": metered.named} if metered.selected in ALIASES else {}
        )
        meta = update.get("_meta")
        meta = (meta if isinstance(meta, dict) else {}) | {METER_KEY: mark}
        return update | {"cost": self._cost(metered), "_meta": meta}

    async def turn_ended(self, session: str, result: object) -> None:
        metered = self._metered[session]
        if metered.has_own_cost:
            return
        ending = result_from(result, metered.gauge.dialect)
        metered.named = ending.main_model or metered.named
        for share in ending.models or [Share("")]:
            await self._prices.prepare(*metered.names(share.model))
        if metered.gauge.turn_has_calls and not ending.tokens:
            self._price(session, "")
        if not (cost := metered.gauge.finish(ending, lambda model: self._price(session, model))):
            return
        metered.total_micro_cents += cost
        kept = wrap_records.Metered(metered.total_micro_cents, metered.named)
        try:
            write = wrap_records.write_metered
            await asyncio.to_thread(write, self._home, session, self._rules.currency, kept)
        except OSError as error:
            log.warning("Can't save the total (%s); after a load it starts again.", error.strerror)
        sizes = {"used": metered.gauge.context_tokens, "size": metered.window_tokens}
        self.send_update(
            session, {"sessionUpdate": "usage_update", **sizes, "cost": self._cost(metered)}
        )

    def closed(self, session: str) -> None:
        del self._metered[session]

    def _cost(self, metered: _Session) -> Json:
        return {"amount": units(metered.total_micro_cents), "currency": self._rules.currency}

    def _price(self, session: str, model: str) -> Price | None:
        metered = self._metered[session]
        names = metered.names(model)
        if (price := self._prices.find(*names)) is None and names[0] not in metered.told_of:
            metered.told_of.add(names[0])
            text = wording.unpriced(Unpriced(self.agent, names[0] or "unknown"), self._rules)
            log.warning("%s", text)
            # As a thought: the meter can't know whether a script is reading.
            self.send_update(session, chunk(text, is_thought=True))
        return price
