"""What `status` and `doctor` ask of the team's server."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from hydra_budgeter.core.ledger.team_rows import TeamClock
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.store.ledger_sync import LedgerSync

if TYPE_CHECKING:
    from hydra_budgeter.core.ledger.ledger import Ledger
    from hydra_budgeter.team.team import Team


class TeamState(NamedTuple):
    """What the team's server has said. It is empty if the server was not asked."""

    members: dict[str, dict[str, int]]
    """What each member has spent of each shared budget."""
    has_answered: bool = False
    problems: Sequence[Message] = ()
    cautions: Sequence[Message] = ()


def state_of_team(ledger_sync: LedgerSync, has_cautions: bool) -> TeamState:
    """Asks the server, and brings the ledger's policy and shared accounts up to date. Blocks."""
    import asyncio

    from hydra_budgeter.team.one_shot import team_for_command

    async def ask() -> TeamState:
        async with team_for_command(ledger_sync) as team:
            if team is None:
                fact = "TEAM_URL is not set here, so shared budgets show their last known totals."
                return TeamState({}, problems=[Message(fact)] * ledger.rules.has_shared_budget)
            from hydra_budgeter.team.connection import ServerError
            from hydra_budgeter.team.diagnostics import unusable

            try:
                return await _survey(team, ledger, has_cautions)
            except ServerError as error:
                return TeamState({}, problems=[unusable(str(error))])

    ledger = ledger_sync.ledger
    return asyncio.run(ask())


async def _survey(team: "Team", ledger: "Ledger", has_cautions: bool) -> TeamState:
    from hydra_budgeter.team import diagnostics
    from hydra_budgeter.team.team import GATE_SECONDS

    await team.catch_up()
    await team.refresh(team.accounts())
    members = {
        accounts.budget.name: await team.spend_by_member(accounts) for accounts in team.budgets
    }
    problems = await diagnostics.differences(team.server, ledger.rules, team.now_ms())
    problems += filter(None, [team.policy_sync.problem])
    if (seconds := await team.server.warm()) > GATE_SECONDS:
        fact = f"The team's server takes {1000 * seconds:.0f} ms to answer, which is longer "
        problems.append(Message(fact + "than a prompt waits for it."))
    ahead_ms = ledger.facts.of_team(TeamClock, ledger.rules).ahead_ms
    cautions = await diagnostics.cautions(team.server, ahead_ms) if has_cautions else []
    return TeamState(members, True, problems, cautions)
