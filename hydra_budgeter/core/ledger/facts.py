"""The ledger's rows other than entries, indexed for the questions that are asked of them."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TypeVar

from hydra_budgeter.core.budgets.quotas import Quota
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.identity import AccountKey, SessionKey
from hydra_budgeter.core.ledger import rows, team_rows

F = TypeVar("F", team_rows.TeamClock, team_rows.Delivered, team_rows.EventsRead, team_rows.Outages)
_NEVER_RESET = rows.Reset("", 0, 0)


class Facts:
    """Holds every fact, except that a session's own are here only while it is open."""

    def __init__(self) -> None:
        self.reset_number = 0
        self.resets: dict[AccountKey, rows.Reset] = {}
        """The last of each account."""
        self._all_resets: defaultdict[AccountKey, dict[str, rows.Reset]] = defaultdict(dict)
        self.grants: dict[str, rows.Grant] = {}
        """Those that have not been revoked, by their ids."""
        self.pauses: dict[str, rows.Pause] = {}
        """Those that are not known to be over, by their ids."""
        self.counted: dict[SessionKey, rows.Counted] = {}
        self.named: dict[SessionKey, rows.Named] = {}
        self.log_progress: dict[SessionKey, dict[str, rows.LogProgress]] = {}
        self.last_turns: dict[SessionKey, rows.LastTurn] = {}
        self.stops: dict[SessionKey, rows.Stop] = {}
        self.warned: dict[AccountKey, rows.Warned] = {}
        self.stats_by_agent: dict[str, rows.AgentStats] = {}
        self.log_faults: dict[str, rows.LogFault] = {}
        self.unpriced: dict[tuple[str, str], rows.Unpriced] = {}
        self.quotas: dict[tuple[str, str], Quota] = {}
        self.caught_up = rows.CaughtUp(0)
        self.folded, self.recovered = rows.Folded(), rows.Recovered()
        self.swept: dict[str, rows.Swept] = {}
        self.team_marks: dict[tuple[AccountKey, str], team_rows.TeamMark] = {}
        self.team_totals: dict[tuple[AccountKey, str], team_rows.TeamTotal] = {}
        self._of_teams: dict[tuple[type, str], team_rows.TeamFact] = {}

    def take(self, fact: rows.Fact) -> None:
        match fact:
            case rows.Reset():
                self.reset_number = max(self.reset_number, fact.reset_number)
                of_account = self._all_resets[fact.account]
                of_account[fact.id] = fact
                in_force = (each for each in reversed(of_account.values()) if not each.is_undone)
                self.resets[fact.account] = _latest(in_force)
            case rows.Grant(is_revoked=True):
                self.grants.pop(fact.id, None)
            case rows.Grant():
                self.grants[fact.id] = fact
            case rows.Pause(is_over=True):
                self.pauses.pop(fact.id, None)
            case rows.Pause():
                self.pauses[fact.id] = fact
            case rows.Counted():
                self.counted[fact.session] = fact
            case rows.Named():
                self.named[fact.session] = fact
            case rows.Folded():
                self.folded = fact
            case rows.Swept():
                self.swept[fact.folder] = fact
            case rows.Recovered():
                self.recovered = fact
            case rows.LogProgress():
                self.log_progress.setdefault(fact.session, {})[fact.log] = fact
            case rows.LastTurn():
                self.last_turns[fact.session] = fact
            case rows.Stop():
                self.stops[fact.session] = fact
            case rows.Warned():
                self.warned[fact.account] = fact
            case rows.AgentStats():
                self.stats_by_agent[fact.agent] = fact
            case rows.LogFault():
                self.log_faults[fact.agent] = fact
            case rows.Unpriced():
                self.unpriced[fact.agent, fact.model] = fact
            case Quota():
                known_quota = self.quotas.get((fact.agent, fact.window))
                self.quotas[fact.agent, fact.window] = fact.after(known_quota)
            case rows.CaughtUp():
                self.caught_up = fact
            case team_rows.TeamMark():
                known = self.team_marks.get((fact.budget, fact.member), fact)
                if fact.reset_ms >= known.reset_ms:
                    self.team_marks[fact.budget, fact.member] = fact
            case team_rows.TeamTotal():
                known_total = self.team_total(fact.account, fact.period, fact.closes_ms) or fact
                if fact.last_reset_ms >= known_total.last_reset_ms:
                    self.team_totals[fact.account, fact.period] = fact
            case _:
                self._of_teams[type(fact), fact.team] = fact

    def last_reset(self, account: AccountKey) -> rows.Reset:
        """Of those that clear this local account."""
        keys = rows.ALL_BUDGETS, account.whole_budget, account
        return _latest(self.resets[key] for key in keys if key in self.resets)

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
        later = [each.reset_number for each in self.resets.values() if at_ms < each.at_ms <= now_ms]
        return min(later) - 1 if later else self.reset_number

    def agent_stats(self, agent: str) -> rows.AgentStats:
        return self.stats_by_agent.get(agent) or rows.AgentStats(agent)

    def of_team(self, kind: type[F], rules: Rules) -> F:
        found = self._of_teams.get((kind, rules.team_place))
        return found if isinstance(found, kind) else kind(rules.team_place)

    def team_total(
        self, account: AccountKey, period: str, closes_ms: int
    ) -> team_rows.TeamTotal | None:
        total = self.team_totals.get((account, period))
        return total if total and total.closes_ms == closes_ms else None

    def team_mark(self, budget: Budget, rules: Rules) -> team_rows.TeamMark:
        return self.team_marks[_mark_key(budget, rules)]

    def mark_for_joining(
        self, budget: Budget, rules: Rules, now_ms: int
    ) -> team_rows.TeamMark | None:
        """None if it has joined. As any new budget, a shared one starts from its last reset."""
        key, member = _mark_key(budget, rules)
        if (key, member) in self.team_marks:
            return None
        # After a change of MEMBER, the entries so far are the former member's.
        is_renamed = member and any(known == key and name for known, name in self.team_marks)
        from_ms = now_ms + self.of_team(team_rows.TeamClock, rules).ahead_ms if is_renamed else 0
        from_reset = self.last_reset(AccountKey(budget.name)).reset_number
        return team_rows.TeamMark(key, member, 0, from_ms, from_reset)


def _latest(resets: Iterable[rows.Reset]) -> rows.Reset:
    return max(resets, key=lambda each: each.reset_number, default=_NEVER_RESET)


def _mark_key(budget: Budget, rules: Rules) -> tuple[AccountKey, str]:
    member = rules.member if budget.scope.is_per_member else ""
    return AccountKey(budget.name, team=rules.team_id(budget)), member
