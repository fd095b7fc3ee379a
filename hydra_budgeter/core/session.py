"""The session machine: the only place where a turn starts, is cut off or ends."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import assert_never

from hydra_budgeter.core import events, gate, warnings, wording
from hydra_budgeter.core.accounts import Account
from hydra_budgeter.core.context import Context
from hydra_budgeter.core.dialects import ALIASES, Result, Update
from hydra_budgeter.core.effects import CutOff, Effect, Refuse, Remind, Tell, Warn
from hydra_budgeter.core.identity import AccountKey, SessionKey, Who
from hydra_budgeter.core.limits import Fired
from hydra_budgeter.core.rows import Running
from hydra_budgeter.core.tab import Tab
from hydra_budgeter.core.wording import Reader

Effects = list[Effect | Remind]

ENDING_MS = 100
"""How long a turn whose agent has sent its closing cost is given to end by itself."""
RESULT_MS = 8
"""The same for an unknown agent, whose cost may as well be from the middle of its turn."""
SILENCE_MS = 300_000
"""A turn that no prompt will answer for lapses once it has been silent for this long."""
REMEMBERED_TURNS = 20


class State(Enum):
    """Where a session is in its life. Only the three states with a turn hold any money."""

    IDLE = auto()
    LOADED = auto()
    """Not prompted since it was loaded, so what it reports is earlier spend."""
    EXPECTING = auto()
    """It has no turn, but a model call would be no surprise, and would start one."""
    RUNNING = auto()
    FINISHING = auto()
    """Over a limit, by a cost that may be the turn's last word."""
    CUT_OFF = auto()
    CLOSED = auto()


class Step(Enum):
    """What an event comes to, once the ledger has been consulted."""

    LOAD = auto()
    STEER = auto()
    BEGIN = auto()
    WAIT = auto()
    CUT = auto()
    END = auto()
    LAPSE = auto()
    CLOSE = auto()


_WITHOUT_TURN = {
    Step.LOAD: State.LOADED,
    Step.STEER: State.EXPECTING,
    Step.BEGIN: State.RUNNING,
    Step.CLOSE: State.CLOSED,
}
_WITH_TURN = {Step.END: State.IDLE, Step.LAPSE: State.EXPECTING}
TRANSITIONS: dict[State, dict[Step, State]] = {
    State.IDLE: _WITHOUT_TURN,
    State.LOADED: _WITHOUT_TURN,
    State.EXPECTING: _WITHOUT_TURN,
    State.RUNNING: {Step.WAIT: State.FINISHING, Step.CUT: State.CUT_OFF} | _WITH_TURN,
    State.FINISHING: {Step.CUT: State.CUT_OFF} | _WITH_TURN,
    State.CUT_OFF: _WITH_TURN,
    State.CLOSED: {},
}


@dataclass(slots=True)
class Turn:
    """One prompt, and all the calls that answer it."""

    id: str
    is_prompted: bool
    """Its end is sure to be told, as the answer to its prompt."""
    reserve_micro_cents: int | None
    spent_before_micro_cents: int
    """What its session had spent when it began."""
    updates: int = 0
    fired: dict[str, Fired] = field(default_factory=dict)
    """The warnings of PER=turn budgets, which end with the turn."""
    cut_off: CutOff | None = None


class Session:
    """One live session: its state, its turn, and a tab for itself and for each subagent."""

    def __init__(self, context: Context, key: SessionKey) -> None:
        self._context, self._ledger = context, context.ledger
        self.key, self.state = key, State.IDLE
        self.turn: Turn | None = None
        self.tab = Tab(context, key)
        self.subagents: dict[str, Tab] = {}
        self.command = wording.SHELL_COMMAND
        self._queued_prompts = 0
        self._first_of_pair: Update | None = None
        self._is_greeted = False
        self._greeted_with: AccountKey | None = None

    @property
    def who(self) -> Who:
        return self.tab.who

    @property
    def accounts(self) -> list[Account]:
        return self._ledger.accounts_of(self.key, self.who)

    @property
    def spent_micro_cents(self) -> int:
        """Since this guard has known it."""
        return sum(each.charged_micro_cents + each.estimate_micro_cents for each in self._tabs)

    @property
    def is_fully_reported(self) -> bool:
        """Whether the end of its turn would charge nothing, and begin no other."""
        return self.tab.gauge.turn_has_cost and not (self.subagents or self._queued_prompts)

    @property
    def reserve_micro_cents(self) -> int | None:
        return gate.reserve(self._ledger.rules, self._ledger.facts.habit(self.who.agent))

    @property
    def competes_at_gate(self) -> bool:
        """Whether its prompt takes a hold or a turn that another process's could take too."""
        holds = self.reserve_micro_cents != 0
        for budget in (account.budget for account in self.accounts):
            is_common = not (budget.is_shared or budget.scope.is_per_session)
            is_held = holds and budget.hard_micro_cents is not None
            if is_common and (is_held or budget.turns is not None):
                return True
        return False

    @property
    def _tabs(self) -> list[Tab]:
        return [self.tab, *self.subagents.values()]

    @property
    def _reader(self) -> Reader:
        return Reader(self._ledger.rules, self.key, self.command)

    def needs_hold(self, prompt: events.PromptArrived) -> bool:
        """Whether a prompt needs room for a turn of its own, or joins one that is running."""
        if self.turn is None:
            return True
        return not (self.turn.is_prompted or prompt.is_steering)

    def handle(
        self, event: events.SessionEvent, clearance: events.Clearance, now_ms: int
    ) -> Effects:
        assert self.state is not State.CLOSED
        effects = self._dispatch(event, clearance, now_ms)
        self._publish()
        assert (self.turn is not None) == (Step.END in TRANSITIONS[self.state])
        return effects

    def _dispatch(
        self, event: events.SessionEvent, clearance: events.Clearance, now_ms: int
    ) -> Effects:
        turn_id = self.turn.id if self.turn else None
        match event:
            case events.Created():
                self._describe(event.who)
                self.tab.start_at_zero(now_ms)
            case events.Loaded():
                self._load(event.who)
            case events.Described():
                self.command = event.command or self.command
                effects = self._describe(event.who)
                self.tab.gauge.resume(event.context_tokens, event.context_at_ms)
                return effects
            case events.ClientJoined():
                return self._greet()
            case events.PromptArrived():
                return self._prompt(event, clearance, now_ms)
            case events.TurnStarted():
                return self._start_unasked(clearance, now_ms)
            case events.TurnFound():
                return [] if self.turn else self._begin(is_prompted=False) + self.check_limits()
            case events.UsageReported():
                return self._use(event, clearance, now_ms)
            case events.TurnEnded():
                return self._end_as_told(event, now_ms)
            case events.GraceEnded():
                if event.turn == turn_id and self.state is State.FINISHING:
                    return self._cut()
            case events.SilenceChecked():
                if event.turn == turn_id:
                    return self._check_silence(event.updates, now_ms)
            case events.RecordsRead():
                self._catch_up(event, now_ms)
            case events.Closed():
                return self._close(now_ms)
            case _:
                assert_never(event)
        return []

    def _step(self, step: Step) -> None:
        assert step in TRANSITIONS[self.state], f"{step} in {self.state}"
        self.state = TRANSITIONS[self.state][step]

    def _publish(self) -> None:
        """Tell the ledger what this session holds and has estimated."""
        estimate = sum(tab.estimate_micro_cents for tab in self._tabs)
        running = Running(self.key, self.who, estimate) if estimate else None
        if turn := self.turn:
            cost = self._cost_of(turn)
            running = Running(self.key, self.who, estimate, turn.id, cost, turn.reserve_micro_cents)
        if self._context.front_end.makes_entries and running != self._ledger.running.get(self.key):
            self._ledger.set_running(self.key, running)

    def _cost_of(self, turn: Turn) -> int:
        return max(0, self.spent_micro_cents - turn.spent_before_micro_cents)

    # Who it is

    def _describe(self, told: Who) -> Effects:
        """The model that an agent names stands until the client chooses another."""
        who, tab = self.who, self.tab
        is_newly_chosen = told.model not in ("", tab.selected_model)
        model = told.model if is_newly_chosen else who.model
        tab.selected_model = told.model or tab.selected_model
        return self._become(Who(told.agent or who.agent, model, told.folder or who.folder))

    def _become(self, who: Who) -> Effects:
        if who == self.who:
            return []
        known = self.accounts if self.turn else []
        self.tab.become(who)
        # Some agents name their model only once the turn runs, and its budgets gate the turn then.
        if self.state is State.RUNNING:
            for account in self.accounts:
                if account.is_exhausted and account not in known:
                    return self._stop_for(account)
        return []

    def _load(self, who: Who) -> None:
        self._describe(who)
        stored = self._ledger.facts.counted.get(self.key)
        if stored and self.who.model in ALIASES and stored.who.model not in ALIASES:
            self._become(self.who._replace(model=stored.who.model))
        self._is_greeted = False
        if self.turn is None:
            self._step(Step.LOAD)
            self.tab.reopen()

    def _greet(self) -> Effects:
        """Warn, once, a session that opens at a hard limit."""
        is_first, self._is_greeted = not self._is_greeted, True
        account = gate.last_to_reopen(
            [each for each in self.accounts if each.budget.scope.is_stored]
        )
        if not (is_first and account):
            return []
        self._greeted_with = account.key
        return [Tell(self.key, wording.warning("hard", account, self._reader).text)]

    # Turns

    def _prompt(
        self, prompt: events.PromptArrived, clearance: events.Clearance, now_ms: int
    ) -> Effects:
        self.command = prompt.command or self.command
        self._first_of_pair = None
        effects: Effects = []
        if self.turn and self.needs_hold(prompt):
            # It takes over from a turn that the agent started by itself.
            effects += self._end(Step.END, Result(), now_ms)
        if prompt.has_audience:
            unseen = warnings.take_unseen(self._ledger)
            effects += [Tell(self.key, unseen[key]) for key in unseen if key != self._greeted_with]
            self._greeted_with = None
        if refusal := self._refusal(clearance):
            return [*effects, refusal]
        if prompt.is_steering:
            if self.turn is None:
                self._step(Step.STEER)
        elif self.turn:
            # The agent queues this prompt, and its turn begins when the running one ends.
            self._queued_prompts += 1
        else:
            effects += self._begin(is_prompted=True)
        return effects + self._count_prompt(now_ms)

    def _refusal(self, clearance: events.Clearance) -> Refuse | None:
        self._publish()
        # The account of a running turn is that turn's alone, and has no say on the next.
        accounts = [each for each in self.accounts if not _is_used_by_turn(each)]
        return gate.refusal(accounts, self._reader, clearance, needs_hold=self.turn is None)

    def _count_prompt(self, now_ms: int) -> Effects:
        """Also warns of the budgets whose last turn this is."""
        self.tab.count_prompt(now_ms)
        if all(budget.turns is None for budget in self._ledger.rules.budgets):
            return []
        return [
            Warn(self.key, "hard", wording.warning("hard", account, self._reader), account)
            for account in self.accounts
            if account.turns == account.budget.turns
        ]

    def _start_unasked(self, clearance: events.Clearance, now_ms: int) -> Effects:
        if self.turn and not self.turn.is_prompted:
            return []
        effects = self._end(Step.END, Result(), now_ms) if self.turn else []
        refusal = self._refusal(clearance)
        effects += self._begin(is_prompted=False)
        if refusal is None:
            return effects + self._count_prompt(now_ms)
        cut_off = CutOff(self.key, wording.cut_off_unasked(refusal), refusal.account)
        return effects + self._stop(cut_off)

    def _begin(self, is_prompted: bool) -> Effects:
        self._step(Step.BEGIN)
        turn_id = self._ledger.new_id()
        self.turn = Turn(turn_id, is_prompted, self.reserve_micro_cents, self.spent_micro_cents)
        self.tab.turn = turn_id
        if is_prompted:
            return []
        return [Remind(SILENCE_MS, events.SilenceChecked(self.key, turn_id, 0))]

    def _check_silence(self, updates_before: int, now_ms: int) -> Effects:
        assert self.turn is not None
        if self.turn.updates == updates_before:
            return self._end(Step.LAPSE, Result(), now_ms)
        check = events.SilenceChecked(self.key, self.turn.id, self.turn.updates)
        return [Remind(SILENCE_MS, check)]

    def _end_as_told(self, ended: events.TurnEnded, now_ms: int) -> Effects:
        if self.turn is None or (ended.only_unprompted and self.turn.is_prompted):
            return []
        effects = self._end(Step.END, ended.result, now_ms)
        if self._queued_prompts:
            self._queued_prompts -= 1
            effects += self._begin(is_prompted=True) + self.check_limits()
        return effects

    def _end(self, step: Step, result: Result, now_ms: int) -> Effects:
        assert self.turn is not None
        ledger, spent_before = self._ledger, self.spent_micro_cents
        effects: Effects = []
        for subagent in self.subagents.values():
            if self.tab.gauge.turn_has_cost:
                subagent.give_way()
            effects += subagent.finish_turn(Result(result.is_cancelled), now_ms)
        effects += self.tab.finish_turn(result, now_ms)
        if self.spent_micro_cents > spent_before:
            effects += self.check_warnings(now_ms)
        if ledger.rules.strict:
            habit = ledger.facts.habit(self.who.agent)
            costs = (*habit.turn_costs_micro_cents, self._cost_of(self.turn))
            ledger.post(habit._replace(turn_costs_micro_cents=costs[-REMEMBERED_TURNS:]))
        self._step(step)
        self.turn, self.tab.turn = None, ""
        return effects

    def _close(self, now_ms: int) -> Effects:
        effects = self._end(Step.END, Result(), now_ms) if self.turn else []
        for tab in self._tabs:
            tab.close(now_ms)
        self._step(Step.CLOSE)
        return effects

    # Spend

    def _use(
        self, usage: events.UsageReported, clearance: events.Clearance, now_ms: int
    ) -> Effects:
        update, reading, spent_before = usage.update, usage.reading, self.spent_micro_cents
        effects: Effects = []
        if not usage.subagent and update.model:
            effects += self._become(self.who._replace(model=update.model))
        tab = self._subagent(usage.subagent, update) if usage.subagent else self.tab
        if self.turn is None and not update.has_cost:
            effects += self._start_by_call(tab, update, clearance, now_ms)
        tab.turn = self.tab.turn
        is_replay = self.state is State.LOADED
        if reading and (notices := tab.take_as_base(reading, is_replay, now_ms)) is not None:
            return [*effects, *notices]
        if self.turn:
            self.turn.updates += 1
            effects += tab.estimate(update, now_ms)
        elif self._first_of_pair is None:
            tab.gauge.resume(update.context_tokens, now_ms)
        if reading:
            effects += tab.read(reading, now_ms)
        if self.spent_micro_cents != spent_before or reading:
            effects += self.check_warnings(now_ms)
        if self._is_closing_word(update, tab):
            effects += self._end(Step.END, Result(), now_ms)
        return effects

    def _is_closing_word(self, update: Update, tab: Tab) -> bool:
        """Where no end of an unprompted turn is announced, its cost is the end."""
        if self.turn is None or self.turn.is_prompted or self._context.front_end.announces_turns:
            return False
        return update.has_cost and tab is self.tab

    def _subagent(self, name: str, update: Update) -> Tab:
        """A subagent spends as its parent does, except with a model that it names."""
        if (tab := self.subagents.get(name)) is None:
            tab = self.subagents[name] = Tab(self._context, self.key, name, self.tab)
            tab.selected_model = self.tab.selected_model
        tab.become(self.who._replace(model=update.model or tab.who.model or self.who.model))
        return tab

    def _start_by_call(
        self, tab: Tab, update: Update, clearance: events.Clearance, now_ms: int
    ) -> Effects:
        """Outside a turn, a context size is a model call only on further evidence."""
        is_new_size = update.context_tokens not in (0, tab.gauge.context_tokens)
        if self.state is State.EXPECTING and is_new_size:
            return self._begin(is_prompted=False)
        is_unannounced = not self._context.front_end.announces_turns
        if not (self.state is State.IDLE and is_unannounced and tab.gauge.dialect.is_paired):
            return []
        # Claude starts a turn when a background task ends. Each of its calls is two updates.
        first, self._first_of_pair = self._first_of_pair, None
        if first is None:
            self._first_of_pair = update
            return []
        return [*self._start_unasked(clearance, now_ms), *tab.estimate(first, now_ms)]

    def _catch_up(self, read: events.RecordsRead, now_ms: int) -> None:
        """What is known of a live session is newer than its records."""
        unknown = ("" if known else told for known, told in zip(self.who, read.who, strict=True))
        self._describe(Who(*unknown))
        self.tab.catch_up(read.history, now_ms)

    # Limits

    def check_warnings(self, now_ms: int) -> Effects:
        self._publish()
        found: list[Warn | None] = []
        for account in self.accounts:
            if account.level == "ok":
                continue
            if account.budget.scope.is_stored:
                found.append(warnings.warn_once(self._ledger, account, self._reader, now_ms))
            elif account.budget.scope.ends_with_turn and self.turn:
                name, fired = account.budget.name, self.turn.fired
                before = fired.get(name, Fired())
                fired[name], warning = warnings.next_warning(account, before, self._reader)
                found.append(warning)
        return [warning for warning in found if warning]

    def check_limits(self) -> Effects:
        """Cut the running turn off, once, if one of its accounts has no room left."""
        if self.state is not State.RUNNING:
            return []
        self._publish()
        for account in self.accounts:
            if gate.cuts_off(account, self._ledger.rules):
                return self._stop_for(account)
        return []

    def _stop_for(self, account: Account) -> Effects:
        return self._stop(CutOff(self.key, wording.cut_off(account, self._reader), account))

    def _stop(self, cut_off: CutOff) -> Effects:
        """A turn that was complete when its cost reached a limit is not said to be cut off."""
        assert self.turn is not None
        if not self._ledger.rules.can_cancel:
            return []
        self.turn.cut_off, gauge = cut_off, self.tab.gauge
        if not gauge.is_reported:
            return self._cut()
        self._step(Step.WAIT)
        grace_ms = ENDING_MS if gauge.dialect.reports_cost else RESULT_MS
        return [Remind(grace_ms, events.GraceEnded(self.key, self.turn.id))]

    def _cut(self) -> Effects:
        assert self.turn is not None and self.turn.cut_off is not None
        self._step(Step.CUT)
        return [self.turn.cut_off]


def _is_used_by_turn(account: Account) -> bool:
    return account.budget.scope.ends_with_turn and account.spent_micro_cents > 0
