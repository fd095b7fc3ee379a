"""Compares what one session has spent with the accounts that it spends from."""

from dataclasses import dataclass, field

from hydra_budgeter.core.budgets import gate, warnings
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.exclusions import excluded
from hydra_budgeter.core.budgets.limits import Fired
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.ledger.rows import Running
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.dialects import ALIASES
from hydra_budgeter.core.metering.session_meter import SessionMeter
from hydra_budgeter.core.session.context import Context
from hydra_budgeter.core.session.effects import CutOff, Effects, Tell, Warn
from hydra_budgeter.core.session.events import GateChecks
from hydra_budgeter.core.session.prompt_queue import GateVerdict, PromptQueue
from hydra_budgeter.core.wording import gap_wording, limit_wording
from hydra_budgeter.core.wording.remedies import SHELL_COMMAND, Audience


@dataclass(slots=True)
class Turn:
    """One prompt, and all the calls that answer it. Its spend is the sum of its entries."""

    id: str
    began_ms: int
    is_prompted: bool
    """Its end is sure to be told, as the answer to its prompt."""
    reserve_micro_cents: int | None
    may_lack_calls: bool
    """It is a slash command, or has failed, so it is no sign of a fault if it shows no call."""
    updates: int = 0
    is_halted_before_any_call: bool = False
    fired: dict[str, Fired] = field(default_factory=dict)
    """The warnings of PER=turn budgets, which end with the turn."""
    cut_off: CutOff | None = None
    may_be_over: bool = False
    """Its log was read because its end is about to be told."""
    has_answer: bool = False
    """Its latest call was the session's own and asked for no tool, so its end should follow."""
    subagents_calls: dict[str, Call] = field(default_factory=dict)
    """The latest call of each of its subagents."""
    admitted_by: set[AccountKey] = field(default_factory=set)
    """The accounts that have let it run. Another model may bring it under further ones."""
    ended_ms: int = 0
    warnings: list[Warn] = field(default_factory=list)
    """Hard warnings that are kept back until it is known whether the turn is cut off."""


class LimitChecks:
    """Finds one session's refusals, warnings and closed accounts. It changes no turn's state."""

    def __init__(self, context: Context, meter: SessionMeter, queue: PromptQueue) -> None:
        self._context, self._ledger, self._key = context, context.ledger, meter.own.key
        self._meter, self._queue = meter, queue
        self.command = SHELL_COMMAND
        self.wait_ends_ms = 0
        """Until when its latest prompt could wait for room."""
        self._told_pause_id = ""

    @property
    def audience(self) -> Audience:
        ledger, pause = self._ledger, self._ledger.pause
        usual = ledger.facts.agent_stats(self._meter.own.labels.agent).ordinary_turn_micro_cents
        # Until an agent has finished a turn, its running one is all there is to go by.
        ordinary = usual or ledger.turn_micro_cents(self._key)
        paused_until_ms = pause.until_ms if pause else 0
        return Audience(ledger.rules, self._key, self.command, ordinary, paused_until_ms)

    @property
    def all_accounts(self) -> list[Account]:
        """Those that the session spends from, paused or not."""
        accounts = self._ledger.accounts_of(self._key, self._meter.own.labels)
        return [each for each in accounts if not self._may_be_excluded_from(each)]

    @property
    def all_charged_accounts(self) -> list[Account]:
        """The same, and those that only its subagents' models belong to."""
        accounts, labels = self.all_accounts, self._meter.own.labels
        for model in sorted(self._meter.charger.pricer.models - {labels.model}):
            others = self._ledger.accounts_of(self._key, labels._replace(model=model))
            accounts += [account for account in others if account not in accounts]
        return accounts

    @property
    def accounts(self) -> list[Account]:
        """Those that can refuse its prompts now."""
        return self._in_force(self.all_accounts)

    @property
    def charged_accounts(self) -> list[Account]:
        """Those that can stop its turn now."""
        return self._in_force(self.all_charged_accounts)

    def _in_force(self, accounts: list[Account]) -> list[Account]:
        """This is all that a pause does: nothing is refused or stopped for an account left out."""
        return [each for each in accounts if not self._ledger.is_paused(each.budget)]

    def _may_be_excluded_from(self, account: Account) -> bool:
        """Whether a hooked session whose model is unknown may pass this closed account for now.

        If the budget turns out to cover its model, `closed_by_model` stops the turn.
        """
        if not (self._context.front_end.is_hooked and excluded(account.budget.models)):
            return False
        own = self._meter.own
        is_model_unknown = own.labels.model in ALIASES and not own.tally.latest_ms
        if not (is_model_unknown and account.level == "hard"):
            return False
        # Passing is free if a hook names the model before the call, and waiting would not help.
        is_named_before_call = self._meter.check.signs.kind.names_model
        if is_named_before_call and not account.reopens_by(self.wait_ends_ms):
            return True
        # A wrong guess now costs a call or the chance to wait, so the agent's last model decides.
        past = self._ledger.facts.agent_stats(own.labels.agent)
        has_spent = bool(past.model) or any(past.turn_costs_micro_cents)
        was_covered = account.budget.selection.covers(own.labels._replace(model=past.model))
        return not (has_spent and was_covered)

    @property
    def reserve_micro_cents(self) -> int | None:
        agent_stats = self._ledger.facts.agent_stats(self._meter.own.labels.agent)
        return gate.reserve(self._ledger.rules, agent_stats)

    def cost_of(self, turn: Turn) -> int:
        estimate = sum(each.estimate_of_turn(turn.id) for each in self._meter.counters)
        return max(0, self._ledger.turn_micro_cents(self._key) + estimate)

    def publish(self, turn: Turn | None) -> None:
        """Tell the ledger of this session's hold, estimates and waiting prompts."""
        own, running = self._meter.own, None
        estimate = sum(each.estimate_micro_cents for each in self._meter.counters)
        if turn or estimate or self._queue.waiters:
            running = Running(self._key, own.labels, estimate)
            running = running._replace(branch=own.branch, waiting=self._queue.places)
        if running and turn:
            running = running._replace(
                turn=turn.id,
                turn_micro_cents=self.cost_of(turn),
                reserve_micro_cents=turn.reserve_micro_cents,
                began_ms=turn.began_ms,
            )
        if self._context.front_end.makes_entries and running != self._ledger.running.get(self._key):
            self._ledger.set_running(self._key, running)

    def judge(self, turn: Turn | None, checks: GateChecks, needs_hold: bool) -> GateVerdict:
        """What the gate would say of a prompt now."""
        self.publish(turn)
        # The account of a running turn is that turn's alone, and has no say on the next.
        accounts = [each for each in self.accounts if not _is_used_by_turn(each)]
        reader = self.audience
        refusal = gate.refusal(accounts, reader, checks, needs_hold)
        has_ceiling = any(each.budget.scope.ends_with_run for each in accounts)
        is_lifted = self._ledger.pause and not has_ceiling
        refuses_uncounted = self._ledger.rules.refuses_uncounted and not is_lifted
        gap = self._meter.coverage.uncounted if refuses_uncounted else None
        # Neither waiting nor a grant would get such a prompt through.
        if gap and (refusal is None or self._ledger.rules.may_keep_prompts):
            refusal = gap_wording.refusal_uncounted(gap, reader)
        return GateVerdict(refusal, accounts, reader)

    def closed_account(self, turn: Turn | None) -> Account | None:
        """The first account that is at a limit which stops a running turn."""
        self.publish(turn)
        rules = self._ledger.rules
        return next((each for each in self.charged_accounts if gate.cuts_off(each, rules)), None)

    def closed_by_model(self, turn: Turn) -> Account | None:
        """An account that would have refused the turn's prompt, had its model been known then."""
        accounts = [each for each in self.accounts if each.budget.models]
        turn.admitted_by.update(each.key for each in accounts if each.level != "hard")
        return next((each for each in accounts if each.key not in turn.admitted_by), None)

    def cut_off_for(self, account: Account, is_in_turn: bool = True, ends: bool = True) -> CutOff:
        message = limit_wording.cut_off(account, self.audience, is_in_turn, ends)
        return CutOff(self._key, message, account)

    def warn(self, turn: Turn | None, now_ms: int) -> Effects:
        """The warnings that are newly due."""
        self.publish(turn)
        found: list[Warn | None] = []
        for account in (each for each in self.all_charged_accounts if each.level != "ok"):
            if account.budget.scope.is_stored:
                found.append(warnings.warn_once(self._ledger, account, self.audience, now_ms))
            elif account.budget.scope.ends_with_turn and turn:
                name = account.budget.name
                before = turn.fired.get(name, Fired())
                turn.fired[name], warning = warnings.next_warning(account, before, self.audience)
                found.append(warning)
        return [warning for warning in found if warning]

    def warn_of_last_turn(self) -> Effects:
        """For a prompt that has just been counted, and may have used up a budget's TURNS."""
        return [
            Warn(self._key, "hard", limit_wording.warning("hard", account, self.audience), account)
            for account in self.accounts
            if account.budget.turns is not None and account.turns == account.budget.turns
        ]

    def tell_of_pause(self) -> Effects:
        """Say, once in each pause, that a prompt would have been refused without it."""
        pause, rules = self._ledger.pause, self._ledger.rules
        if pause is None or pause.id == self._told_pause_id:
            return []
        stored = [each for each in self.all_accounts if each.budget.scope.is_stored]
        if (account := gate.last_to_reopen(stored)) is None:
            return []
        self._told_pause_id = pause.id
        said = (
            limit_wording.paused_until(pause.until_ms, rules),
            limit_wording.at_limit(account, rules),
        )
        return [Tell(self._key, " ".join(said))]


def _is_used_by_turn(account: Account) -> bool:
    return account.budget.scope.ends_with_turn and account.spent_micro_cents > 0
