"""Whether a prompt is admitted, and what its turn then holds."""

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.rows import AgentStats
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.core.session.effects import Refuse
from hydra_budgeter.core.session.events import GateChecks
from hydra_budgeter.core.wording import limit_wording
from hydra_budgeter.core.wording.remedies import Audience


def last_to_reopen(accounts: list[Account]) -> Account | None:
    """Of the accounts that are exhausted, the one that a refusal names."""

    def reopening(account: Account) -> tuple[bool, int]:
        return account.budget.scope.ends_with_run, account.reopens_ms or LAST_MS

    return max((each for each in accounts if each.is_exhausted), key=reopening, default=None)


def refusal(
    accounts: list[Account], reader: Audience, checks: GateChecks, needs_hold: bool
) -> Refuse | None:
    """None admits the prompt. A prompt that joins a running turn needs no hold of its own."""
    if checks.obstacle:
        return Refuse(reader.session, checks.obstacle)
    shared = [account for account in accounts if account.budget.is_shared]
    if shared and checks.team_failure:
        return limit_wording.refusal_offline(shared[0], reader, checks.team_failure)
    if checks.fits_team:
        # The server has judged the holds and turns, and this prompt's own is now among them.
        accounts = [each for each in accounts if each not in shared or each.level == "hard"]
    if account := last_to_reopen(accounts):
        return limit_wording.refusal(account, reader)
    if shared and checks.fits_team is False:
        fullest = max(shared, key=lambda each: each.is_fully_held)
        return limit_wording.refusal_for_holds(fullest, reader)
    if reader.rules.strict and needs_hold:
        for account in accounts:
            if account.is_fully_held:
                return limit_wording.refusal_for_holds(account, reader)
    return None


def reserve(rules: Rules, agent_stats: AgentStats) -> int | None:
    """What a new turn sets aside. None is a tenth of each limit, for an agent without a past."""
    if not rules.strict:
        return 0
    costs = agent_stats.turn_costs_micro_cents
    if rules.reserve_micro_cents is None and costs:
        return sum(costs) // len(costs)
    return rules.reserve_micro_cents


def is_contested(account: Account, reserve_micro_cents: int | None) -> bool:
    """Whether a prompt takes a hold or a turn that another process's prompt could take too."""
    budget = account.budget
    is_common = not (budget.is_shared or budget.scope.is_per_session)
    is_held = reserve_micro_cents != 0 and budget.hard_micro_cents is not None
    return is_common and (is_held or budget.turns is not None)


def cuts_off(account: Account, rules: Rules) -> bool:
    """Whether an account is at a limit that ends the turns that spend from it."""
    is_binding_in_turn = rules.strict or not account.budget.scope.is_stored
    return is_binding_in_turn and account.level == "hard"
