"""Prompts that are kept at the gate, until there is room or a person has answered."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.identity import AccountKey, SessionKey
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import QueuePosition
from hydra_budgeter.core.periods import duration
from hydra_budgeter.core.session import effects
from hydra_budgeter.core.session.context import FrontEnd
from hydra_budgeter.core.session.effects import Effects, Refuse
from hydra_budgeter.core.session.events import Answered, PromptArrived
from hydra_budgeter.core.wording import grant_wording, limit_wording
from hydra_budgeter.core.wording.remedies import Audience
from hydra_budgeter.core.wording.text import joined

ANSWER_MS = 120_000
GIVE_WAY_MS = 2000
"""How long a prompt with room lets one earlier prompt go first, whose guard may be stuck."""
_NO_DIALOG_IN_CLIENT = "This client could not show the dialog that asks for more."


class Cause(Enum):
    """What a prompt waits for."""

    ROOM = auto()
    ANSWER = auto()
    EARLIER_PROMPT = auto()


class WaitReason(NamedTuple):
    """Why a prompt is kept now. While this is unchanged, there is no need to judge it again."""

    cause: Cause
    accounts: tuple[AccountKey, ...]
    ahead: str = ""
    """The ticket of the earlier prompt."""


class GateVerdict(NamedTuple):
    """What the gate would say of a prompt now, and the accounts that it went by."""

    refusal: Refuse | None
    accounts: list[Account]
    reader: Audience


@dataclass(slots=True)
class WaitingPrompt:
    """A prompt that is kept at the gate, and what its sender has been told or asked."""

    prompt: PromptArrived
    place: QueuePosition
    reason: WaitReason | None = None
    reason_since_ms: int = 0
    asked_ms: int | None = None
    """When its dialog was opened. None while it has none."""
    asked_about: tuple[AccountKey, ...] = ()
    refused: GateVerdict | None = None
    """The last verdict that would have refused it, which stands if its sender says no."""

    def last_moment_ms(self, wait_ms: int) -> int:
        """When WAIT is over for it, or its front end can keep it no longer."""
        longest_ms = self.prompt.longest_wait_ms
        return self.place.since_ms + (wait_ms if longest_ms is None else min(wait_ms, longest_ms))

    def keep_up_with_clock(self, now_ms: int) -> None:
        """A clock that is set back starts each wait again, and must not add all that time to it."""
        if now_ms < self.place.since_ms:
            self.place = self.place._replace(since_ms=now_ms)
        self.reason_since_ms = min(self.reason_since_ms, now_ms)
        if self.asked_ms is not None:
            self.asked_ms = min(self.asked_ms, now_ms)


class PromptQueue:
    """One session's waiting prompts. The ledger orders them among those of the home's guards."""

    def __init__(self, ledger: Ledger, session: SessionKey) -> None:
        self._ledger, self._session = ledger, session
        self.waiters: dict[str, WaitingPrompt] = {}

    @property
    def places(self) -> tuple[QueuePosition, ...]:
        return tuple(waiter.place for waiter in self.waiters.values())

    def newcomer(self, prompt: PromptArrived, now_ms: int) -> WaitingPrompt | None:
        """The prompt, at the place that it would take in the queue. None if it can't be kept."""
        if not (prompt.may_wait and self._ledger.rules.may_keep_prompts):
            return None
        last = max((place.number for _, place in self._ledger.places()), default=0)
        return WaitingPrompt(prompt, QueuePosition(last + 1, self._ledger.new_id(), now_ms, now_ms))

    def keep(
        self, waiter: WaitingPrompt, reason: WaitReason, verdict: GateVerdict, now_ms: int
    ) -> Effects:
        ticket = waiter.place.ticket
        is_new = ticket not in self.waiters
        self.waiters[ticket] = waiter
        told = self._tell_sender(waiter, reason, verdict, now_ms)
        return [*told, effects.Wait(self._session, ticket)] if is_new else told

    def let_go(self, ticket: str) -> None:
        self.waiters.pop(ticket, None)

    def answer(self, answered: Answered, accounts: list[Account], now_ms: int) -> Effects:
        """A yes raises the accounts that the dialog named. The next review admits, or asks anew."""
        waiter, ledger = self.waiters.get(answered.ticket), self._ledger
        if waiter is None or waiter.asked_ms is None:
            return []
        waiter.asked_ms = waiter.reason = None
        if not answered.is_yes:
            assert waiter.refused is not None
            aside = "" if answered.was_shown else _NO_DIALOG_IN_CLIENT
            return [self.dismiss(answered.ticket, [_with_aside(waiter.refused, aside)])]
        granted: Effects = []
        # Another dialog's yes may have made the room already, and then none is added.
        for account in filter(_can_be_granted, accounts):
            if account.key in waiter.asked_about:
                grants = account.grants_for_room(ledger.rules.ask_micro_cents, now_ms)
                for at_ms, micro_cents in grants.items():
                    ledger.grant(account, micro_cents, at_ms)
                message = grant_wording.allowed(account, ledger.rules, now_ms)
                granted.append(effects.Granted(self._session, message, account))
        return granted

    def dismiss(self, ticket: str, outcome: Effects) -> effects.Decided:
        self.let_go(ticket)
        return effects.Decided(effects.Wait(self._session, ticket), outcome)

    def dismiss_all(self, verdict: Refuse | effects.Withdraw) -> Effects:
        return [self.dismiss(ticket, [verdict]) for ticket in list(self.waiters)]

    def reason_to_wait(
        self, waiter: WaitingPrompt, verdict: GateVerdict, now_ms: int
    ) -> WaitReason | None:
        """Why the prompt is kept. None if it is to be admitted or refused now."""
        refusal, rules = verdict.refusal, self._ledger.rules
        if refusal is None:
            longest_ms = waiter.prompt.longest_wait_ms
            has_time = longest_ms is None or now_ms < waiter.place.since_ms + longest_ms
            return self._behind_earlier(waiter, verdict.accounts, now_ms) if has_time else None
        if refusal.lack is effects.Lack.OTHER:
            return None
        exhausted = [account for account in verdict.accounts if account.is_exhausted]
        lacking = tuple(
            account.key
            for account in verdict.accounts
            if account in (*exhausted, refusal.account) or (rules.strict and account.is_fully_held)
        )
        until_ms = waiter.last_moment_ms(rules.wait_ms)
        if now_ms < until_ms and all(account.reopens_by(until_ms) for account in exhausted):
            return WaitReason(Cause.ROOM, lacking)
        is_over = waiter.asked_ms is not None and now_ms >= waiter.asked_ms + ANSWER_MS
        may_ask = waiter.prompt.may_ask and rules.ask_micro_cents
        if may_ask and not is_over and exhausted and all(map(_can_be_granted, exhausted)):
            return WaitReason(Cause.ANSWER, lacking)
        return None

    def explained(
        self,
        verdict: GateVerdict,
        prompt: PromptArrived,
        waiter: WaitingPrompt | None,
        front_end: FrontEnd,
    ) -> Refuse:
        """The verdict's refusal. It also says why ASK had no dialog, or WAIT was cut short."""
        closed = [account for account in verdict.accounts if account.is_exhausted]
        if not self._ledger.rules.ask_micro_cents:
            aside = ""
        elif any(account.budget.is_ban for account in closed):
            aside = "There is no dialog for a ban."
        elif not all(map(_can_be_granted, closed)):
            aside = "There is no dialog, as more money would not lift it."
        elif waiter and waiter.asked_ms is not None:
            aside = "The dialog that asks for more got no answer."
        elif front_end.is_hooked:
            aside = "There is no dialog to allow more, as a terminal can't show one."
        elif not prompt.may_ask:
            aside = "There is no dialog, as no person is there to answer it."
        else:
            aside = "There is no dialog, as this prompt can't be kept waiting for an answer."
        refusal = _with_aside(verdict, aside)
        if waiter and refusal.lack is not effects.Lack.OTHER:
            return refusal._replace(
                aside=joined(self._why_no_longer(waiter, closed), refusal.aside)
            )
        return refusal

    def _why_no_longer(self, waiter: WaitingPrompt, closed: list[Account]) -> str:
        """Empty unless WAIT would have kept the prompt for longer than its hook can."""
        wait_ms, longest_ms = self._ledger.rules.wait_ms, waiter.prompt.longest_wait_ms
        expects_room = all(each.reopens_by(waiter.place.since_ms + wait_ms) for each in closed)
        if longest_ms is None or longest_ms >= wait_ms or not expects_room:
            return ""
        ability = f"can wait only {duration(longest_ms)}" if longest_ms else "can't wait"
        return f"WAIT is {duration(wait_ms)}, but this session's hook {ability}."

    def _behind_earlier(
        self, waiter: WaitingPrompt, accounts: list[Account], now_ms: int
    ) -> WaitReason | None:
        """Room that has just come belongs to the prompt that has waited longest for it."""
        keys = {account.key for account in accounts}
        earlier = [
            place
            for session, place in self._ledger.places()
            if place.is_before(waiter.place)
            and (session == self._session or keys & {*place.accounts})
        ]
        if not earlier:
            return None
        wanted = tuple(sorted({key for place in earlier for key in place.accounts} & keys))
        reason = WaitReason(Cause.EARLIER_PROMPT, wanted, min(earlier).ticket)
        has_given_way = reason == waiter.reason and now_ms >= waiter.reason_since_ms + GIVE_WAY_MS
        return None if has_given_way else reason

    def _tell_sender(
        self, waiter: WaitingPrompt, reason: WaitReason, verdict: GateVerdict, now_ms: int
    ) -> Effects:
        """A prompt's sender is told once why it waits, and is asked once."""
        rules, refusal, place = self._ledger.rules, verdict.refusal, waiter.place
        if reason != waiter.reason:
            waiter.reason, waiter.reason_since_ms = reason, now_ms
        waiter.refused = verdict if refusal else waiter.refused
        place = waiter.place = place._replace(accounts=reason.accounts)
        if refusal is None:
            return []
        assert refusal.account is not None
        if reason.cause is Cause.ROOM:
            why = limit_wording.waiting_for(refusal.account, rules)
            until_ms = waiter.last_moment_ms(rules.wait_ms)
            waiter.place = place._replace(reason=why, until_ms=until_ms)
            message = limit_wording.waiting(why, until_ms, rules)
            return [] if place.reason else [effects.Delay(self._session, message, refusal.account)]
        if waiter.asked_ms is not None:
            return []
        closed = [account for account in verdict.accounts if account.is_exhausted]
        question = limit_wording.question(closed, rules)
        waiter.asked_about = tuple(account.key for account in closed)
        waiter.asked_ms, why = now_ms, f"{question.text} Its user is being asked."
        waiter.place = place._replace(reason=why, until_ms=now_ms + ANSWER_MS)
        return [effects.Ask(self._session, place.ticket, question)]


def _with_aside(verdict: GateVerdict, aside: str) -> Refuse:
    """Only a refusal at a limit could have had a dialog, so any other stays as it is."""
    refusal = verdict.refusal
    assert refusal is not None
    if not (aside and refusal.account and refusal.lack is effects.Lack.ROOM):
        return refusal
    return limit_wording.refusal(refusal.account, verdict.reader, aside)


def _can_be_granted(account: Account) -> bool:
    """Whether it is closed, and a yes in a dialog may open it."""
    is_money = account.budget.scope.is_stored and not account.budget.quota
    is_at_limit = account.level == "hard" and not account.budget.is_ban
    return is_money and is_at_limit and not account.is_out_of_turns
