"""What users are told of limits. A plain `total` keeps the npm package's texts, to the letter."""

from shlex import quote
from typing import NamedTuple

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.quotas import WHOLE
from hydra_budgeter.core.budgets.rules import TOTAL, Budget, Rules
from hydra_budgeter.core.identity import NO_SESSION, AccountKey, SessionKey
from hydra_budgeter.core.ledger.rows import Grant
from hydra_budgeter.core.money import MICRO_CENTS, PERCENT, exact, spell
from hydra_budgeter.core.periods import WEEKDAYS, duration, local
from hydra_budgeter.core.session.effects import Lack, Refuse
from hydra_budgeter.core.wording.messages import Message, Question
from hydra_budgeter.core.wording.text import clipped, inert

SHELL_COMMAND = "budgeter"

NO_LONGER_WAITING = Message(
    "This prompt was waiting for room, and the budgeter can't keep it any longer.", "Send it again."
)


class Audience(NamedTuple):
    """Whom a message is for, which decides how the command in it is spelled."""

    rules: Rules
    session: SessionKey = NO_SESSION
    command: str = SHELL_COMMAND


def spent(account: Account, rules: Rules) -> str:
    tilde = "~" if account.estimated_micro_cents else ""
    unit = account.budget.unit(rules.currency)
    return tilde + spell(account.spent_micro_cents, unit)


def held(account: Account, rules: Rules) -> str:
    return spell(account.held_micro_cents, account.budget.unit(rules.currency))


def limit(micro_cents: int, account: Account, rules: Rules) -> str:
    """A limit or a grant, in the account's own unit."""
    return spell(micro_cents, account.budget.unit(rules.currency))


def moment(at_ms: int, rules: Rules) -> str:
    return local(at_ms, rules.zone).strftime("%Y-%m-%d %H:%M %Z")


def exact_moment(at_ms: int, rules: Rules) -> str:
    """A time with its seconds, if it has any, for saying when there will be room."""
    when = local(at_ms, rules.zone)
    return when.strftime("%Y-%m-%d %H:%M:%S %Z") if when.second else moment(at_ms, rules)


def moment_in(account: Account, at_ms: int, rules: Rules) -> str:
    """A time by an account's own clock, so that all of a team are told the same one."""
    return exact_moment(at_ms + account.ahead_ms, rules)


def start_of(budget: Budget) -> str:
    """STARTS, as a file would have it. Empty for a budget that can have none."""
    day, minute = budget.starts
    clock = f"{minute // 60:02}:{minute % 60:02}"
    if budget.period == "day":
        return clock
    days = {"week": WEEKDAYS[day % 7], "month": str(day + 1)}
    named = days.get(budget.period or "", "")
    return f"{named} {clock}" if minute else named


def warning(level: str, account: Account, reader: Audience) -> Message:
    return _hard_warning(account, reader) if level == "hard" else _soft_warning(account, reader)


def refusal(account: Account, reader: Audience) -> Refuse:
    rules = reader.rules
    if account.budget.scope.ends_with_run:
        return Refuse(reader.session, Message(run_spent(account, rules), "This run is over."))
    if _is_plain(account) and account.level == "hard":
        message = Message(
            f"Budget exceeded: spent {_over(account, rules)}.",
            "Reset the budget or raise HYDRA_ACP_BUDGETER_HARD to continue.",
        )
        hint = f"{_about_default(account, reader)} To lift it: {_remedy(account, reader)}"
        return Refuse(reader.session, message, account, hint.lstrip(), Lack.ROOM)
    fact = f"{_title(account)} exceeded: {_state(account, rules)}."
    message = Message(fact, _way_out(account, reader))
    return Refuse(reader.session, message, account, _about_default(account, reader), Lack.ROOM)


def refusal_for_holds(account: Account, reader: Audience) -> Refuse:
    advice = f"Send this again when one ends, or make room: {_grant(account, reader)}"
    message = Message(_all_held(account, reader.rules), advice)
    return Refuse(reader.session, message, account, _about_default(account, reader), Lack.HOLDS)


def refusal_offline(account: Account, reader: Audience, reason: str) -> Refuse:
    message = Message(
        f"{_title(account)} is shared, and the team's server can't be used: {reason}.",
        "Send this again when it is back, or set TEAM_OFFLINE=allow to go by the last known total.",
    )
    return Refuse(reader.session, message, account)


def cut_off(account: Account, reader: Audience, is_in_turn: bool, ends: bool) -> Message:
    """`ends` is False where the work may only be paused."""
    lead = f"{'Turn' if is_in_turn else 'Background work'} {'cut off' if ends else 'halted'}."
    if account.budget.scope.ends_with_run:
        return Message(f"{lead} {run_spent(account, reader.rules)}")
    fact = f"{lead} {_title(account)}: {_state(account, reader.rules)}."
    if account.budget.scope.ends_with_turn:
        return Message(f"{fact} The next prompt starts at zero.")
    return Message(fact, _way_out(account, reader))


def cut_off_unasked(refused: Refuse) -> Message:
    """For a turn that is running although its prompt would have been refused."""
    advice = " ".join(filter(None, (refused.message.advice, refused.hint)))
    return Message(f"Turn cut off. {refused.message.fact}", advice)


def agent_ended(agent: str, comes_back: bool) -> Message:
    fact = f"{clipped(agent) or 'The agent'} went on calling its model after the cut-off"
    if comes_back:
        return Message(f"{fact}, so this session is closed.", "It wakes at its next prompt.")
    return Message(f"{fact}, so it is ended.", "Start it again to go on.")


def granted(account: Account, grant: Grant, rules: Rules) -> str:
    """Confirms a grant. `account` is as it was before the grant."""
    hard = limit((account.hard_micro_cents or 0) + grant.micro_cents, account, rules)
    until = _end_of_grant(grant.until_ms, account, rules)
    return (
        f"Granted {limit(grant.micro_cents, account, rules)}: the hard limit of "
        f"{named(account.key)} is {hard} until {until}. Spent so far: {spent(account, rules)}."
    )


def allowed(account: Account, rules: Rules, now_ms: int) -> Message:
    """Confirms the grant that a person's yes in the dialog has made."""
    unit = account.budget.unit(rules.currency)
    hard = spell(account.spent_micro_cents + rules.ask_micro_cents, unit)
    until = _end_of_grant(account.grant_ends_ms(now_ms), account, rules)
    return Message(
        f"Allowed {limit(rules.ask_micro_cents, account, rules)} more: the hard limit of "
        f"{named(account.key)} is now {hard}. The grant lasts until {until}."
    )


def _end_of_grant(ends_ms: int | None, account: Account, rules: Rules) -> str:
    return moment_in(account, ends_ms, rules) if ends_ms else "it is reset"


def named(key: AccountKey) -> str:
    return f'budget "{key.budget}"' + (f" for {inert(key.scope)}" if key.scope else "")


def waiting_for(account: Account, rules: Rules) -> str:
    """Why a prompt waits."""
    if account.is_exhausted and (reopens_ms := account.reopens_ms):
        when = moment_in(account, reopens_ms, rules)
        return f"{_title(account)}: {_state(account, rules)}. It reopens at {when}."
    return _all_held(account, rules)


def _all_held(account: Account, rules: Rules) -> str:
    return (
        f"{_title(account)}: spent {spent(account, rules)} of {_hard(account, rules)}, and running "
        f"turns hold the rest ({held(account, rules)})."
    )


def waiting(reason: str, until_ms: int, rules: Rules) -> Message:
    return Message(
        f"This prompt is waiting. {reason}",
        f"It is sent when there is room, or refused at {exact_moment(until_ms, rules)}. "
        "You can cancel it.",
    )


def question(accounts: list[Account], rules: Rules) -> Question:
    """Names each account that a yes would raise."""
    more = spell(rules.ask_micro_cents, rules.currency)
    text = " ".join(f"{_title(account)}: {_state(account, rules)}." for account in accounts)
    return Question(text, "Stop here", f"Allow {more} more")


def run_spent(account: Account, rules: Rules) -> str:
    return f"Spent {spent(account, rules)} of the {_hard(account, rules)} that --max-cost allows."


def _soft_warning(account: Account, reader: Audience) -> Message:
    rules = reader.rules
    soft = limit(account.budget.soft_micro_cents or 0, account, rules)
    if _is_plain(account):
        fact = f"Spent {spent(account, rules)} of {soft} soft"
    elif account.budget.quota or account.budget.rolling_ms:
        fact = f"{_title(account)}: {_used(account, rules)} ≥ {soft} soft limit"
    else:
        fact = f"{_title(account)}: spent {spent(account, rules)} of {soft} soft"
    if account.hard_micro_cents is None:
        return Message(f"{fact}.")
    fact += f" (hard: {_hard(account, rules)})."
    if account.budget.scope.ends_with_turn:
        return Message(fact, "Heads up — the turn will be cut off at the hard limit.")
    advice = "Heads up — prompts will be rejected at the hard limit."
    if _is_plain(account):
        return Message(fact, advice)
    if account.span.closes_ms:
        advice += f" It starts again at {moment_in(account, account.span.closes_ms, rules)}."
    return Message(fact, f"{advice} To raise it: {_remedy(account, reader)}")


def _hard_warning(account: Account, reader: Audience) -> Message:
    if _is_plain(account) and account.level == "hard":
        return Message(
            f"Spent {_over(account, reader.rules)}.",
            "Further prompts will be rejected until the budget is reset.",
        )
    fact = f"{_title(account)}: {_state(account, reader.rules)}."
    if account.budget.scope.ends_with_turn:
        return Message(fact, f"To raise it for every turn: {_grant(account, reader)}")
    return Message(fact, f"Further prompts will be rejected. {_way_out(account, reader)}")


def _title(account: Account) -> str:
    title = f'Budget "{account.budget.name}"'
    if account.budget.scope.is_per_session:
        return f"{title} for this {account.budget.per}"
    return f"{title} for {inert(account.key.scope)}" if account.key.scope else title


def _is_plain(account: Account) -> bool:
    budget = account.budget
    is_for_life = budget.window.length_ms is None
    return budget.name == TOTAL and is_for_life and not (budget.per or budget.is_shared)


def _hard(account: Account, rules: Rules) -> str:
    return limit(account.hard_micro_cents or 0, account, rules)


def _over(account: Account, rules: Rules) -> str:
    return f"{spent(account, rules)} ≥ {_hard(account, rules)} hard limit"


def _state(account: Account, rules: Rules) -> str:
    if account.level == "hard":
        return f"{_used(account, rules)} ≥ {_hard(account, rules)} hard limit"
    return f"used {account.turns} of {account.budget.turns} turns{lately(account.budget)}"


def _used(account: Account, rules: Rules) -> str:
    if quota := account.budget.quota:
        return f"used {spent(account, rules)} of the {quota_name(quota)}"
    return f"spent {spent(account, rules)}{lately(account.budget)}"


def quota_name(window: str) -> str:
    return "weekly quota" if window == "week" else f"{window} quota"


def lately(budget: Budget) -> str:
    return f" in the last {duration(budget.rolling_ms)}" if budget.rolling_ms else ""


def _about_default(account: Account, reader: Audience) -> str:
    """Says how to change a limit that nobody has chosen. Empty for any other limit."""
    hard = account.budget.hard_micro_cents
    if not (account.budget.has_default_hard and hard) or account.is_out_of_turns:
        return ""
    higher = (account.spent_micro_cents // hard + 1) * hard
    return (
        f"(The {limit(hard, account, reader.rules)} limit is the default, as HARD is not set. "
        f"To change it: `{reader.command} set hard {exact(max(higher, 2 * hard))}`.)"
    )


def _way_out(account: Account, reader: Audience) -> str:
    remedy, reopens_ms = _remedy(account, reader), account.reopens_ms
    if reopens_ms is None:
        return f"It stays closed until it is lifted: {remedy}"
    return f"It reopens at {moment_in(account, reopens_ms, reader.rules)}. To lift it now: {remedy}"


def _remedy(account: Account, reader: Audience) -> str:
    """The command to suggest: a grant where a reset would forget spend or change nothing."""
    budget = account.budget
    is_reset_right = _is_plain(account) and budget.hard_micro_cents != 0
    if not (is_reset_right or account.is_out_of_turns):
        return _grant(account, reader)
    configured = [each for each in reader.rules.budgets if not each.scope.ends_with_run]
    needs_name = len(configured) > 1 or budget.is_shared
    name = f" {quote(budget.name)}" if needs_name else ""
    return f"{reader.command} reset{name}{_account_flag(account, reader)}"


def _grant(account: Account, reader: Audience) -> str:
    """A command that grants the overshoot and a quarter of the limit, in round figures."""
    hard = account.hard_micro_cents or 0
    more = hard // 4
    if account.budget.quota:
        # At most half of what the provider has left, which keeps some of it for later.
        more = min(more, (WHOLE - max(hard, account.spent_micro_cents)) // 2)
    room = max(0, account.overshoot_micro_cents) + max(1, more)
    step = MICRO_CENTS // 100 if 0 < hard < MICRO_CENTS else MICRO_CENTS
    amount = exact(-(-room // step) * step)
    flags = f"--budget {quote(account.budget.name)}{_account_flag(account, reader)}"
    return f"{reader.command} grant {amount}{PERCENT if account.budget.quota else ''} {flags}"


def _account_flag(account: Account, reader: Audience) -> str:
    """A slash command knows its session, and a shell has to be told."""
    if account.budget.scope.is_per_member:
        # The command may be run by another member, who has read it in an alert.
        return f" --member {quote(account.key.scope)}"
    is_in_shell = reader.command == SHELL_COMMAND
    if is_in_shell and reader.session.id and account.budget.scope.is_chosen_by_session:
        return f" --session {quote(inert(reader.session.id))}"
    return ""
