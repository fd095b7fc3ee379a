"""Remembers that a session was stopped, and tells whoever comes to it where it stands.

A cut-off or a refusal is stored as the session's `Stop`, until its next prompt is admitted. So any
guard, on any later day, can say why the work ended, and `status` can list it.
"""

from hydra_budgeter.core.budgets import gate, warnings
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.ledger.obstacles import closed_accounts
from hydra_budgeter.core.ledger.rows import Stop
from hydra_budgeter.core.metering.session_meter import SessionMeter
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.effects import CutOff, Effects, Refuse, Tell
from hydra_budgeter.core.session.events import ClientJoined
from hydra_budgeter.core.session.limit_checks import LimitChecks
from hydra_budgeter.core.wording import limit_wording
from hydra_budgeter.core.wording.remedies import remedy
from hydra_budgeter.core.wording.text import joined


class Greeting:
    """What one session's user has yet to be told of things that happened in their absence."""

    def __init__(self, context: Context, meter: SessionMeter, limits: LimitChecks) -> None:
        self._context, self._ledger, self._key = context, context.ledger, meter.own.key
        self._meter, self._limits = meter, limits
        self._is_greeted = self._knows_of_cut_off = False
        self._greeted_with: AccountKey | None = None

    @property
    def _stop(self) -> Stop | None:
        stop = self._ledger.facts.stops.get(self._key)
        return None if stop is None or stop.is_over else stop

    @property
    def has_told_of_limit(self) -> bool:
        """True from such a greeting until the next prompt."""
        return self._greeted_with is not None

    # Remembering

    def note_stop(self, effect: CutOff | Refuse, now_ms: int) -> None:
        """A refusal doesn't take the place of a cut-off, which is why the work is unfinished."""
        is_cut_off, earlier, account = isinstance(effect, CutOff), self._stop, effect.account
        self._knows_of_cut_off |= is_cut_off
        if earlier and earlier.is_cut_off and not is_cut_off:
            self._context.record(earlier._replace(latest_ms=now_ms))
            return
        stop = Stop(self._key, now_ms, now_ms, is_cut_off, effect.message.fact)
        if account and account.is_exhausted and not account.budget.scope.ends_with_run:
            hard = account.hard_micro_cents or 0
            stop = stop._replace(account=account.key, hard_micro_cents=hard)
        self._context.record(stop)

    def note_going_on(self, is_prompted: bool) -> None:
        """A turn that goes on without a prompt, as after a grant, makes up for no refusal."""
        if (stop := self._stop) and (is_prompted or stop.is_cut_off):
            self._context.record(stop._replace(is_over=True))

    # Telling

    def start_afresh(self) -> None:
        """For a session that has been loaded again, and so may have another user."""
        self._is_greeted = self._knows_of_cut_off = False

    def greet(self, client: ClientJoined) -> Effects:
        """Says why the session was cut off, or else warns one that opens at a hard limit."""
        is_first, self._is_greeted = not self._is_greeted, True
        if (stop := self._stop) and stop.is_cut_off:
            if client.is_newcomer:
                self._knows_of_cut_off = False
            return [] if client.awaits_history else self._tell_of_cut_off(self._way_on(stop))
        stored = [each for each in self._limits.accounts if each.budget.scope.is_stored]
        closed = gate.last_to_reopen(stored)
        if client.is_newcomer or not (is_first and closed):
            return []
        self._greeted_with = closed.key
        return [Tell(self._key, limit_wording.warning("hard", closed, self._limits.audience).text)]

    def with_prompt(self, has_room: bool) -> Effects:
        """Not every client can be greeted. A refusal says by itself how to make room."""
        return self._tell_of_cut_off("It can go on now." if has_room else "") + self._tell_unseen()

    def _tell_of_cut_off(self, way_on: str) -> Effects:
        stop = self._stop
        if self._knows_of_cut_off or not (stop and stop.is_cut_off):
            return []
        self._knows_of_cut_off, self._greeted_with = True, stop.account
        when = limit_wording.moment(stop.at_ms, self._ledger.rules)
        text = joined(f"This session was stopped at {when}.", stop.reason, way_on)
        return [Tell(self._key, text)]

    def _tell_unseen(self) -> Effects:
        """The warnings that nobody saw, but for one that the greeting has just repeated."""
        unseen, greeted_with = warnings.take_unseen(self._ledger), self._greeted_with
        self._greeted_with = None
        return [Tell(self._key, unseen[key]) for key in unseen if key != greeted_with]

    def _way_on(self, stop: Stop) -> str:
        closed = gate.last_to_reopen(closed_accounts(self._ledger, stop, self._meter.own.labels))
        if closed is None:
            return "It can go on now: send a prompt."
        reader = self._limits.audience
        name = limit_wording.named(closed.key, reader.rules)
        return reader.offer(f"There is no room in {name} yet. To make some", remedy(closed, reader))
