"""Where every budget stands, gathered from the store and the running guards."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

from hydra_budgeter import agents
from hydra_budgeter.acp.shapes import member
from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.budgets.standing import Standing, standing_of
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import SpendLabels
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import (
    GUESSED,
    LogFault,
    Named,
    Pause,
    QueuePosition,
    Row,
    Running,
    Unpriced,
)
from hydra_budgeter.core.periods import DAY_MS
from hydra_budgeter.core.session.context import HOOKS
from hydra_budgeter.core.wording import gap_wording, limit_wording
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import NAME, Home, now_ms
from hydra_budgeter.records.config import json_in
from hydra_budgeter.report import kept_rules, unreadable
from hydra_budgeter.report.events import Event, Repeats, described, latest_repeats
from hydra_budgeter.report.session_names import Names, named, names_of
from hydra_budgeter.report.stops import Stops, find_stops
from hydra_budgeter.report.team_state import TeamState, state_of_team
from hydra_budgeter.store import spend, sums
from hydra_budgeter.store.database import Database
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.store.runs import Run, hydra_run, read_runs

SHOWN_EVENTS = 10
_UNPRICED_MS = 35 * DAY_MS


class Counting(NamedTuple):
    """How an agent's last turn was counted."""

    agent: str
    counted: str
    gap: Unpriced | None = None
    """Why the turn was not counted, if it was not."""


class RunningTurn(NamedTuple):
    """A turn in one of this home's guards."""

    running: Running
    named: Named
    subagents: list[tuple[str, str, int]]
    """Each subagent's name, model and cost, the most expensive first."""


class WaitingPrompt(NamedTuple):
    """A prompt that one of this home's guards keeps at the gate."""

    position: QueuePosition
    named: Named


class Status(NamedTuple):
    """All that `status` shows."""

    is_connected: bool
    guard_fault: Message | None
    """Why a guard that is running can't be relied on."""
    wraps: int
    is_wrap_only: bool
    """True if hydra has never run in this home, and either `wrap` has or an agent has hooks."""
    has_wrapped: bool
    """Whether `wrap` has ever run in this home."""
    is_set_up_for_hydra: bool
    hooked: list[str]
    """The agents that `setup --terminal` has given hooks."""
    rules: Rules
    budgets: list[Standing]
    other_currencies: dict[str, int]
    settings_error: str
    """While this is set there are no limits to show, and a running guard refuses every prompt."""
    problems: list[Message]
    unpriced: list[Unpriced]
    guessed: list[Unpriced]
    """The models that are priced as the newest of their families."""
    silent_logs: list[LogFault]
    agents: list[Counting]
    unhooked: list[str]
    """The agents that have been counted only in a terminal, and have no hooks there."""
    stops: Stops
    events: list[tuple[Event, Repeats]]
    """The latest event of each group of repeats, oldest first."""
    turns: list[RunningTurn]
    """The running turns, the most expensive first. It is empty unless they were asked for."""
    waiting: list[WaitingPrompt]
    """The waiting prompts, in the order in which they will be judged."""
    names: Names
    """Of each session that the text shows. A brief status has none."""
    unbound: dict[str, list[str]]
    """For each budget with QUOTA, the agents in use that it covers and that report none."""
    team: TeamState
    pause: Pause | None
    at_ms: int
    """When it was gathered."""

    def is_paused(self, budget: Budget) -> bool:
        return self.pause is not None and budget.can_be_paused

    def is_closed(self, account: Account) -> bool:
        """Whether the account refuses the prompts that would spend from it."""
        return account.is_exhausted and not self.is_paused(account.budget)

    @property
    def is_guarded(self) -> bool:
        """`wrap` and hooks run only beside an agent, so there is no guard to miss in between."""
        return self.is_connected or self.is_wrap_only

    @property
    def is_refusing(self) -> bool:
        """Whether a new session could be refused. Another session's own limit doesn't bind it."""
        return bool(self.settings_error) or any(
            self.is_closed(standing.account)
            for standing in self.budgets
            if not standing.account.budget.scope.is_per_session
        )


def rules_in_force(home: Home, run: Run | None) -> tuple[Rules, list[Message]]:
    """Gives the running guard's rules, or else this shell's, and any warnings about them."""
    if run is None or run.report is None:
        from hydra_budgeter.settings.load import load

        settings = load(home)
        return settings.rules, [Message(warning) for warning in settings.warnings]
    report = run.report
    if report.refusing:
        raise UserError(report.refusing)
    return kept_rules.rules_of(report), list(report.problems)


def rules_here(home: Home) -> Rules:
    """As `rules_in_force`, for a caller that needs neither the guard's run nor the warnings."""
    return rules_in_force(home, hydra_run(read_runs(home)))[0]


def gather(
    home: Home,
    asks_team: bool = True,
    is_brief: bool = False,
    unsaved: Sequence[Row] = (),
    has_turns: bool = False,
    is_thorough: bool = False,
) -> Status:
    """Blocks. A guard adds its `unsaved` rows, and is then right even when the disk is full.

    A brief one leaves out the events, the stops, and the accounts of single sessions.
    A thorough one has the cautions about the team's server.
    """
    runs = read_runs(home)
    hydra = hydra_run(runs)
    try:
        (rules, problems), error = rules_in_force(home, hydra), ""
    except UserError as fault:
        from hydra_budgeter.settings.unchecked import rules_without_limits

        rules, problems, error = rules_without_limits(home), [], str(fault)
    # `status` writes only in a team, where the home must keep the name that it tells the server.
    asks_team = asks_team and bool(rules.server) and not unsaved
    ledger_sync = LedgerSync(home, rules, may_write=asks_team)
    ledger = ledger_sync.ledger
    has_only_sessions = all(budget.scope.is_per_session for budget in rules.budgets)
    ledger.see_all_sessions(has_only_sessions or not is_brief)
    for row in unsaved:
        ledger.post(row)
    with ledger_sync:
        found = [*ledger_sync.outcome.problems, *filter(None, [ledger_sync.outcome.failure])]
        team = state_of_team(ledger_sync, is_thorough) if asks_team else TeamState({})
        if ledger.rules != rules:
            # The server had a newer policy.
            rules, problems = ledger.rules, rules_in_force(home, hydra)[1]
        found += [*team.problems, *_future_spend(ledger_sync), *_faults_of_wraps(runs)]
        silent_logs = _silent_logs(ledger)
        found += [gap_wording.log_is_silent(fault, rules) for fault in silent_logs]
        found += unreadable.problems(ledger.facts.swept.values())
        events, stops, unhooked = [], Stops(), []
        if not is_brief:
            events = ledger_sync.look_up(partial(_events, home))
            stops = ledger_sync.look_up(partial(find_stops, home, ledger, not error))
            unhooked = ledger_sync.look_up(partial(_unhooked, home, ledger))
        turns = ledger_sync.look_up(partial(_turns, home, ledger)) if has_turns else []
        waiting = ledger_sync.look_up(partial(_waiting, home, ledger))
        standings = [standing_of(each, ledger.facts, now_ms()) for each in ledger.budgets.values()]
        names: Names = {}
        if not is_brief:
            shown = [each.named for each in stops.shown] + [event.named for event, _ in events]
            shown += [each.named for each in turns] + [each.named for each in waiting]
            shown += ledger_sync.look_up(partial(_with_accounts, home, standings))
            names = ledger_sync.look_up(partial(names_of, shown, rules.zone))
        has_hydras_sessions, has_wrapped_sessions = ledger_sync.look_up(sums.kinds_of_session)
    wraps = [run for run in runs if not run.is_hydras]
    uses_hydra = bool(hydra) or has_hydras_sessions or home.has_seen_hydra
    hooked = home.hooked_agents
    is_wrap_only = not uses_hydra and bool(wraps or hooked or has_wrapped_sessions)
    wrap_count = sum(run.role != HOOKS.role for run in wraps)
    known_facts = {problem.fact for problem in problems}
    guard_fault = _fault_of(hydra) if hydra else None
    if is_wrap_only:
        # A guard that has not reported is most likely only starting.
        guard_fault = next(iter(_faults_of_wraps([run for run in wraps if run.report])), None)
        found = [problem for problem in found if problem != guard_fault]
    return Status(
        is_connected=hydra is not None and hydra.is_connected,
        guard_fault=guard_fault,
        wraps=wrap_count,
        has_wrapped=bool(wrap_count or has_wrapped_sessions),
        is_set_up_for_hydra=bool(hydra) or _is_registered(home),
        hooked=hooked,
        is_wrap_only=is_wrap_only,
        rules=rules,
        budgets=standings,
        other_currencies={
            code: spent for code, spent in (+ledger.since_reset).items() if code != rules.currency
        },
        settings_error=error,
        problems=problems + [problem for problem in found if problem.fact not in known_facts],
        unpriced=[each for each in _gaps(ledger) if not each.cause or each.currency],
        guessed=[each for each in _gaps(ledger) if each.cause == GUESSED],
        silent_logs=silent_logs,
        agents=_agents(ledger),
        unhooked=unhooked,
        stops=stops,
        events=events,
        turns=turns,
        waiting=waiting,
        names=names,
        unbound=_unbound(ledger),
        team=team,
        pause=ledger.pause,
        at_ms=now_ms(),
    )


def _is_registered(home: Home) -> bool:
    return member(json_in(home.hydra_config), "transformers", NAME) is not None


def _unhooked(home: Home, ledger: Ledger, database: Database) -> list[str]:
    """An import counts an agent's past, which says nothing of what guards it now."""
    without_hooks = ledger.facts.stats_by_agent.keys() & set(agents.names()) - {*home.hooked_agents}
    return sorted(
        each for each in without_hooks if not sums.has_run_outside_terminal(database, each)
    )


def _events(home: Home, database: Database) -> list[tuple[Event, Repeats]]:
    with closing(database.incidents()) as incidents:
        found = latest_repeats(incidents, SHOWN_EVENTS)
    events = described(home, database, (repeats.latest for repeats in found))
    return list(zip(events, found, strict=True))


def _turns(home: Home, ledger: Ledger, database: Database) -> list[RunningTurn]:
    turns = []
    for running in ledger.running_nearby:
        if running.turn:
            subagents = spend.subagents_of_turn(database, running.turn, running.began_ms)
            # What a guard has just told of a turn is newer than what the ledger has.
            known = named(home, database, running.session)._replace(labels=running.labels)
            turns.append(RunningTurn(running, known, subagents))
    return sorted(turns, key=lambda turn: (-turn.running.turn_micro_cents, turn.running.began_ms))


def _waiting(home: Home, ledger: Ledger, database: Database) -> list[WaitingPrompt]:
    return sorted(
        WaitingPrompt(position, named(home, database, session))
        for session, position in ledger.places()
    )


def _with_accounts(home: Home, standings: list[Standing], database: Database) -> list[Named]:
    """The sessions whose own accounts are listed."""
    listed = (each for each in standings if each.account.budget.scope.is_stored)
    sessions = {account.key.session for each in listed for account in each.fullest}
    return [named(home, database, session) for session in sessions if session]


def _unbound(ledger: Ledger) -> dict[str, list[str]]:
    return {
        budget.name: [
            agent
            for agent in sorted(ledger.facts.stats_by_agent)
            if budget.selection.of_agents.covers(SpendLabels(agent))
            and (agent, budget.quota) not in ledger.facts.quotas
        ]
        for budget in ledger.rules.budgets
        if budget.quota
    }


def _fault_of(run: Run) -> Message | None:
    restart = "Restart it: `hydra-acp transformers restart hydra-acp-budgeter`."
    if run.report is None:
        fact = "The guard has not reported: it is only starting, or can't write to its home."
        return Message(fact, "If this lasts, free some room or make the folder writable.")
    if run.is_silent:
        return Message(f"The guard has given no sign of life for {run.silent_seconds} s.", restart)
    if not run.report.is_saving:
        return Message("The guard can't save, so its latest spend is in no figure yet.")
    return None


def _faults_of_wraps(runs: list[Run]) -> list[Message]:
    wrapped = [run for run in runs if not run.is_hydras and run.role != HOOKS.role]
    hooked = [run for run in runs if run.role == HOOKS.role]
    return _faults_among(wrapped, "`budgeter wrap`") + _faults_among(hooked, "the terminals' hooks")


def _faults_among(runs: list[Run], front_end: str) -> list[Message]:
    found = {
        "gives no sign of life": any(run.is_silent for run in runs),
        "can't save, so its latest spend is not shown": any(
            run.report and not run.report.is_saving for run in runs
        ),
        "is only starting, or can't write to this home": any(run.report is None for run in runs),
    }
    return [Message(f"A guard of {front_end} {fault}.") for fault, holds in found.items() if holds]


def _future_spend(ledger_sync: LedgerSync) -> list[Message]:
    """Explains spend that is dated in the future, which counts in every period until its date."""
    ledger = ledger_sync.ledger
    budgets = ledger.budgets.values()
    timed = [each for each in budgets if each.budget.period or each.budget.rolling_ms]
    if not timed:
        return []
    reset_number = min(ledger.facts.last_reset(accounts.key).reset_number for accounts in timed)
    day_ms = ledger_sync.look_up(
        lambda database: sums.first_day_after(database, now_ms() + DAY_MS, reset_number)
    )
    if day_ms is None:
        return []
    when = limit_wording.moment(day_ms, ledger.rules)
    fact = f"Some spend is dated {when} or later, so a clock was wrong."
    fact += " It counts in every period until then."
    return [Message(fact, "`budgeter reset` clears it.")]


def _silent_logs(ledger: Ledger) -> list[LogFault]:
    rules, oldest_ms = ledger.rules, now_ms() - _UNPRICED_MS
    return [
        fault
        for fault in ledger.facts.log_faults.values()
        if fault.at_ms > oldest_ms and rules.is_metered(fault.agent)
    ]


def _gaps(ledger: Ledger) -> list[Unpriced]:
    """Gives the last weeks' unpriced models that the settings haven't dealt with since."""
    gaps, oldest_ms = ledger.facts.unpriced.values(), now_ms() - _UNPRICED_MS
    return [gap for gap in gaps if gap.at_ms > oldest_ms and not gap.is_dealt_with(ledger.rules)]


def _agents(ledger: Ledger) -> list[Counting]:
    """Lists how agents are counted. An uncounted one is left out once the cause has been fixed."""
    in_order = sorted(_gaps(ledger), key=lambda gap: gap.at_ms)
    gaps = {gap.agent: gap for gap in in_order if gap.cause != GUESSED}
    found = []
    for agent, agent_stats in sorted(ledger.facts.stats_by_agent.items()):
        if agent_stats.counted not in ("", "reported") and not ledger.rules.is_metered(agent):
            found.append(Counting(agent, "unmetered"))
        elif agent_stats.counted == "no" and agent in gaps:
            found.append(Counting(agent, "no", gaps[agent]))
        elif agent_stats.counted not in ("", "no"):
            found.append(Counting(agent, agent_stats.counted))
    return found
