"""The ledger's rows other than entries, indexed for the questions that are asked of them."""

from collections import defaultdict
from typing import TypeVar

from hydra_budgeter.core.budgets.quotas import Quota
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.identity import AccountKey, SessionKey
from hydra_budgeter.core.ledger.rows import (
    ALL_BUDGETS,
    AgentStats,
    CaughtUp,
    Counted,
    Fact,
    Folded,
    Grant,
    LastTurn,
    LogFault,
    LogProgress,
    Named,
    Recovered,
    Reset,
    Swept,
    Unpriced,
    Warned,
)
from hydra_budgeter.core.ledger.team_rows import (
    Delivered,
    EventsRead,
    Outages,
    TeamClock,
    TeamFact,
    TeamMark,
    TeamTotal,
)

F = TypeVar("F", TeamClock, Delivered, EventsRead, Outages)
_NEVER_RESET = Reset("", 0, 0)


class Facts:
    """Holds every fact, except that a session's own are here only while it is open."""

    def __init__(self) -> None:
        self.reset_number = 0
        self.resets: dict[AccountKey, Reset] = {}
        """The last of each account."""
        self._all_resets: defaultdict[AccountKey, dict[str, Reset]] = defaultdict(dict)
        self.grants: dict[str, Grant] = {}
        """Those that have not been revoked, by their ids."""
        self.counted: dict[SessionKey, Counted] = {}
        self.named: dict[SessionKey, Named] = {}
        self.log_progress: dict[SessionKey, dict[str, LogProgress]] = {}
        self.last_turns: dict[SessionKey, LastTurn] = {}
        self.warned: dict[AccountKey, Warned] = {}
        self.stats_by_agent: dict[str, AgentStats] = {}
        self.log_faults: dict[str, LogFault] = {}
        self.unpriced: dict[tuple[str, str], Unpriced] = {}
        self.quotas: dict[tuple[str, str], Quota] = {}
        self.caught_up = CaughtUp(0)
        self.folded, self.recovered = Folded(), Recovered()
        self.swept: dict[str, Swept] = {}
        self.team_marks: dict[tuple[AccountKey, str], TeamMark] = {}
        self._team_totals: dict[tuple[AccountKey, str], TeamTotal] = {}
        self._of_teams: dict[tuple[type, str], TeamFact] = {}

    def take(self, fact: Fact) -> None:
        match fact:
            case Reset():
                self.reset_number = max(self.reset_number, fact.reset_number)
                of_account = self._all_resets[fact.account]
                of_account[fact.id] = fact
                in_force = [
                    _NEVER_RESET,
                    *(each for each in of_account.values() if not each.is_undone),
                ]
                self.resets[fact.account] = max(
                    reversed(in_force), key=lambda each: each.reset_number
                )
            case Grant(is_revoked=True):
                self.grants.pop(fact.id, None)
            case Grant():
                self.grants[fact.id] = fact
            case Counted():
                self.counted[fact.session] = fact
            case Named():
                self.named[fact.session] = fact
            case Folded():
                self.folded = fact
            case Swept():
                self.swept[fact.folder] = fact
            case Recovered():
                self.recovered = fact
            case LogProgress():
                self.log_progress.setdefault(fact.session, {})[fact.log] = fact
            case LastTurn():
                self.last_turns[fact.session] = fact
            case Warned():
                self.warned[fact.account] = fact
            case AgentStats():
                self.stats_by_agent[fact.agent] = fact
            case LogFault():
                self.log_faults[fact.agent] = fact
            case Unpriced():
                self.unpriced[fact.agent, fact.model] = fact
            case Quota():
                known_quota = self.quotas.get((fact.agent, fact.window))
                self.quotas[fact.agent, fact.window] = fact.after(known_quota)
            case CaughtUp():
                self.caught_up = fact
            case TeamMark():
                known = self.team_marks.get((fact.budget, fact.member), fact)
                if fact.reset_ms >= known.reset_ms:
                    self.team_marks[fact.budget, fact.member] = fact
            case TeamTotal():
                known_total = self.team_total(fact.account, fact.period, fact.closes_ms) or fact
                if fact.last_reset_ms >= known_total.last_reset_ms:
                    self._team_totals[fact.account, fact.period] = fact
            case _:
                self._of_teams[type(fact), fact.team] = fact

    def last_reset(self, account: AccountKey) -> Reset:
        """Of those that clear this local account."""
        keys = ALL_BUDGETS, account.whole_budget, account
        return max(
            (self.resets.get(key, _NEVER_RESET) for key in keys), key=lambda each: each.reset_number
        )

    def reset_number_of_recorded(self, at_ms: int, now_ms: int) -> int:
        """The reset number of spend that is found in hydra's records after the event.

        It is the present one, unless a reset was made without reading those records first. Such
        a reset's time is all there is to go by, and one in the future is no evidence.
        """
        voiding = [
            reset.reset_number
            for reset in self.resets.values()
            if reset.reset_number > self.caught_up.reset_number
            and at_ms <= reset.voids_until_ms <= now_ms
        ]
        return min(voiding) - 1 if voiding else self.reset_number

    def reset_number_at(self, at_ms: int, now_ms: int) -> int:
        """For a call that is found after the event, as no reset reads agents' logs first."""
        later = [
            reset.reset_number for reset in self.resets.values() if at_ms < reset.at_ms <= now_ms
        ]
        return min(later) - 1 if later else self.reset_number

    def agent_stats(self, agent: str) -> AgentStats:
        return self.stats_by_agent.get(agent) or AgentStats(agent)

    def of_team(self, kind: type[F], rules: Rules) -> F:
        found = self._of_teams.get((kind, rules.team_place))
        return found if isinstance(found, kind) else kind(rules.team_place)

    def team_total(self, account: AccountKey, period: str, closes_ms: int) -> TeamTotal | None:
        total = self._team_totals.get((account, period))
        return total if total and total.closes_ms == closes_ms else None

    def all_team_totals(self) -> list[TeamTotal]:
        return list(self._team_totals.values())

    def team_mark(self, budget: Budget, rules: Rules) -> TeamMark:
        return self.team_marks[_mark_key(budget, rules)]

    def mark_for_joining(self, budget: Budget, rules: Rules, now_ms: int) -> TeamMark | None:
        """None if it has joined. As any new budget, a shared one starts from its last reset."""
        key, member = _mark_key(budget, rules)
        if (key, member) in self.team_marks:
            return None
        # After a change of MEMBER, the entries so far are the former member's.
        is_renamed = member and any(known == key and name for known, name in self.team_marks)
        from_ms = now_ms + self.of_team(TeamClock, rules).ahead_ms if is_renamed else 0
        return TeamMark(
            key, member, 0, from_ms, self.last_reset(AccountKey(budget.name)).reset_number
        )


def _mark_key(budget: Budget, rules: Rules) -> tuple[AccountKey, str]:
    member = rules.member if budget.scope.is_per_member else ""
    return AccountKey(budget.name, team=rules.team_id(budget)), member
