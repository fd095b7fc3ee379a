"""The command that lifts a limit, spelled so that it works where it is shown."""

from shlex import quote
from typing import NamedTuple

from hydra_budgeter.core.budgets.accounts import Account, hold_in
from hydra_budgeter.core.budgets.limits import left
from hydra_budgeter.core.budgets.quotas import WHOLE
from hydra_budgeter.core.budgets.rules import TOTAL, Budget, Rules
from hydra_budgeter.core.identity import NO_SESSION, TERMINAL, SessionKey
from hydra_budgeter.core.money import MICRO_CENTS, ONE_CENT, PERCENT, exact, rounded_up
from hydra_budgeter.core.wording.text import inert

SHELL_COMMAND = "budgeter"


class Audience(NamedTuple):
    """Whom a message is for, which decides how the command in it is spelled."""

    rules: Rules
    session: SessionKey = NO_SESSION
    command: str = SHELL_COMMAND
    ordinary_turn_micro_cents: int = 0
    """What a turn of its agent usually costs. Zero if that is not known."""
    paused_until_ms: int = 0

    def offer(self, purpose: str, command: str) -> str:
        """The guard rail refuses a command that is typed in an agent's own screen."""
        place = " (in another terminal)" if self.session.source == TERMINAL else ""
        return f"{purpose}{place}: {command}"


def is_plain(budget: Budget) -> bool:
    """Whether it is the kind of budget that the npm package had, which only a reset reopens."""
    is_for_life = budget.window.length_ms is None
    return budget.name == TOTAL and is_for_life and not (budget.per or budget.is_shared)


def remedy(account: Account, reader: Audience) -> str:
    """The command to suggest: a grant where a reset would forget spend or change nothing."""
    budget = account.budget
    is_reset_right = is_plain(budget) and not budget.is_ban
    if not (is_reset_right or account.is_out_of_turns):
        return grant_command(account, reader)
    flag = _account_flag(account, reader)
    # Without a name, `reset` clears all the accounts of every local budget.
    needs_name = budget != reader.rules.sole_budget or budget.is_shared or budget.per
    return f"{reader.command} reset{f' {quote(budget.name)}' if needs_name else ''}{flag}"


def grant_command(account: Account, reader: Audience, least_micro_cents: int = 1) -> str:
    """It covers the overshoot and what other sessions hold, and leaves room, in round figures."""
    budget, own_turn = account.budget, account.running_here.get(reader.session)
    held = left(account.held_micro_cents, hold_in(budget, own_turn) if own_turn else 0)
    owed = max(0, account.overshoot_micro_cents + held)
    is_small = 0 < (account.hard_micro_cents or 0) < MICRO_CENTS
    step = ONE_CENT if is_small else MICRO_CENTS
    needed = owed + max(least_micro_cents, _room_to_work(account, reader))
    amount = exact(rounded_up(needed, step)) + (PERCENT if budget.quota else "")
    name = "" if budget == reader.rules.sole_budget else f" --budget {quote(budget.name)}"
    return f"{reader.command} grant {amount}{name}{_account_flag(account, reader)}"


def higher_cap_command(cap: Budget, reader: Audience) -> str:
    """Raises a cap on each turn by half. Doubled, the starter's cap would be the whole day's limit.

    It suggests `set`, as a cap has no period and a grant to it would be just as permanent.
    """
    higher = rounded_up((cap.hard_micro_cents or MICRO_CENTS) * 3 // 2)
    name = "" if cap.name == TOTAL else f" --budget {quote(cap.name)}"
    return f"{reader.command} set hard {exact(higher)}{name}"


def _room_to_work(account: Account, reader: Audience) -> int:
    """A quarter of the limit or, if that is more, an ordinary turn with a quarter to spare."""
    hard = account.hard_micro_cents or 0
    if account.budget.quota:
        # At most half of what the provider has left, which keeps some of it for later.
        return min(hard // 4, (WHOLE - max(hard, account.spent_micro_cents)) // 2)
    return max(hard, 5 * reader.ordinary_turn_micro_cents) // 4


def _account_flag(account: Account, reader: Audience) -> str:
    """A slash command knows its session, and a shell has to be told."""
    if account.budget.scope.is_per_member:
        # The command may be run by another member, who has read it in an alert.
        return f" --member {quote(account.key.scope)}"
    is_in_shell = reader.command == SHELL_COMMAND
    if is_in_shell and reader.session.id and account.budget.scope.is_chosen_by_session:
        return f" --session {quote(inert(reader.session.id))}"
    return ""
