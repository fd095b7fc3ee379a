"""Answers `usage --team` from the team's server."""

from collections.abc import Sequence
from datetime import tzinfo

from hydra_budgeter.commands import team_access
from hydra_budgeter.core.budgets.scopes import under_tilde
from hydra_budgeter.core.errors import UserError, checked
from hydra_budgeter.home import Home
from hydra_budgeter.report import team_spend
from hydra_budgeter.report.call_prices import CallPrices
from hydra_budgeter.report.pieces import Remark
from hydra_budgeter.report.query import TEAM_GROUPINGS, Query, in_whole_days
from hydra_budgeter.report.totals import Report
from hydra_budgeter.settings import values
from hydra_budgeter.team.server import Server


class TeamSource:
    """Answers queries from the team's server. Raises UserError if that can't be used."""

    def __init__(self, home: Home, remark: Remark) -> None:
        self._home, self._remark = home, remark
        self.now_ms, self.currency, self.zone = 0, "", ""
        """The server's time, and the currency and zone of the team's policy, if it has one."""
        team_access.with_server(home, self._read_policy)

    async def _read_policy(self, server: Server) -> None:
        policy, self.now_ms = await server.policy(), await server.now_ms()
        if not (policy and policy.budgets):
            return
        self.zone = policy.zone
        # Checked here, as a bad value would later be blamed on a flag that nobody has typed.
        if code := policy.currency:
            self.currency = checked("The policy's CURRENCY", lambda: values.currency(code))
        if self.zone:
            checked("The policy's TIMEZONE", lambda: values.zone(self.zone))

    def checked(self, query: Query, teams_zone: tzinfo) -> Query:
        """Rounds the query to whole days, and rejects what the server can't answer."""
        unknown = {
            **{f"--by {name}": name not in TEAM_GROUPINGS for name in query.by},
            "--bucket hour": query.bucket == "hour",
            "--dir": bool(query.selection.folders),
            "--session": query.session is not None,
            "--interactive": query.interactive is not None,
            "--host": query.host != "local",
            "--metric tokens": query.is_by_tokens,
            "--tz": str(query.zone) != str(teams_zone),
        }
        if flag := next(filter(unknown.get, unknown), None):
            raise UserError(
                f"{flag} can't be used with --team. The server knows spend only by member, "
                f"project, agent, model and cause, and by the day in {teams_zone}."
            )
        home = values.home_folder(self._home.environment)
        projects = tuple(under_tilde(glob, home) for glob in query.selection.projects)
        return query._replace(
            team=team_access.name_of_team(self._home),
            window=query.window and in_whole_days(query.window, query.zone),
            selection=query.selection._replace(projects=projects),
        )

    def answer(self, queries: Sequence[Query]) -> list[Report]:
        home = self._home
        has_spend = home.ledger.exists() or home.state.exists()
        if has_spend and (failure := team_access.catch_up(home)):
            self._remark(f"This machine's latest spend may be missing: {failure}.")
        is_by_cause = any("cause" in query.by for query in queries)
        prices = CallPrices(home, self._remark) if is_by_cause else None
        return team_access.with_server(
            home,
            lambda server: team_spend.answer(server, queries, self.now_ms, self._remark, prices),
        )
