"""What users are told of limits. A plain `total` keeps the npm package's texts, to the letter."""

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.rules import Budget, Rules
from hydra_budgeter.core.budgets.windows import quota_name
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.money import exact, spell
from hydra_budgeter.core.periods import WEEKDAYS, duration, local
from hydra_budgeter.core.session.effects import Lack, Refuse
from hydra_budgeter.core.wording.amounts import held, limit, spent
from hydra_budgeter.core.wording.messages import Message, Question
from hydra_budgeter.core.wording.remedies import (
    Audience,
    grant_command,
    higher_cap_command,
    is_plain,
    remedy,
)
from hydra_budgeter.core.wording.text import clipped, inert, joined

NO_LONGER_WAITING = Message(
    "This prompt was waiting for room, and the budgeter can't keep it any longer.", "Send it again."
)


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
    usual = _hard_warning(account, reader) if level == "hard" else _soft_warning(account, reader)
    if reader.paused_until_ms and account.budget.can_be_paused:
        return Message(usual.fact, paused_until(reader.paused_until_ms, reader.rules))
    return usual


def paused_until(until_ms: int, rules: Rules) -> str:
    return f"Limits are paused until {moment(until_ms, rules)}."


def refusal(account: Account, reader: Audience, aside: str = "") -> Refuse:
    rules = reader.rules
    if account.budget.scope.ends_with_run:
        return Refuse(reader.session, Message(run_spent(account, rules), "This run is over."))
    about_default = _about_default(account, reader)
    if is_plain(account.budget) and account.level == "hard":
        message = Message(
            f"Budget exceeded: spent {_over(account, rules)}.",
            "Reset the budget or raise HYDRA_ACP_BUDGETER_HARD to continue.",
        )
        hint = joined(about_default, aside, reader.offer("To lift it", remedy(account, reader)))
        return Refuse(reader.session, message, account, hint, Lack.ROOM)
    fact = f"{_title(account, rules)} exceeded: {_state(account, rules)}."
    message = Message(fact, _way_out(account, reader))
    return Refuse(reader.session, message, account, about_default, Lack.ROOM, aside)


def refusal_for_holds(account: Account, reader: Audience) -> Refuse:
    advice = reader.offer(
        "Send this again when one ends, or make room", grant_command(account, reader)
    )
    message = Message(_all_held(account, reader.rules), advice)
    return Refuse(reader.session, message, account, _about_default(account, reader), Lack.HOLDS)


def refusal_offline(account: Account, reader: Audience, reason: str) -> Refuse:
    title = _title(account, reader.rules)
    message = Message(
        f"{title} is shared, and the team's server can't be used: {reason}.",
        "Send this again when it is back, or set TEAM_OFFLINE=allow to go by the last known total.",
    )
    return Refuse(reader.session, message, account)


def cut_off(account: Account, reader: Audience, is_in_turn: bool, ends: bool) -> Message:
    """`ends` is False where the work may only be paused."""
    lead = f"{'Turn' if is_in_turn else 'Background work'} {'cut off' if ends else 'halted'}."
    if account.budget.scope.ends_with_run:
        return Message(f"{lead} {run_spent(account, reader.rules)}")
    fact = f"{lead} {at_limit(account, reader.rules)}"
    if account.budget.scope.ends_with_turn:
        return Message(f"{fact} The next prompt starts at zero.", _longer_turns(account, reader))
    return Message(fact, _way_out(account, reader))


def cut_off_unasked(refused: Refuse) -> Message:
    """For a turn that is running although its prompt would have been refused."""
    advice = joined(refused.message.advice, refused.hint)
    return Message(f"Turn cut off. {refused.message.fact}", advice)


def agent_ended(agent: str, comes_back: bool) -> Message:
    fact = f"{clipped(agent) or 'The agent'} went on calling its model after the cut-off"
    if comes_back:
        return Message(f"{fact}, so this session is closed.", "It wakes at its next prompt.")
    return Message(f"{fact}, so it is ended.", "Start it again to go on.")


def named(key: AccountKey, rules: Rules) -> str:
    """An account, in the middle of a sentence."""
    budget = "the budget" if rules.is_nameless(key.budget) else f'budget "{key.budget}"'
    return f"{budget} for {inert(key.scope)}" if key.scope else budget


def at_limit(account: Account, rules: Rules) -> str:
    return f"{_title(account, rules)}: {_state(account, rules)}."


def waiting_for(account: Account, rules: Rules) -> str:
    """Why a prompt waits."""
    if account.is_exhausted and (reopens_ms := account.reopens_ms):
        when = moment_in(account, reopens_ms, rules)
        return f"{at_limit(account, rules)} It reopens at {when}."
    return _all_held(account, rules)


def _all_held(account: Account, rules: Rules) -> str:
    return (
        f"{_title(account, rules)}: spent {spent(account, rules)} of {_hard(account, rules)}, "
        f"and running turns hold the rest ({held(account, rules)})."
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
    text = " ".join(at_limit(account, rules) for account in accounts)
    return Question(text, "Stop here", f"Allow {more} more")


def run_spent(account: Account, rules: Rules) -> str:
    return f"Spent {spent(account, rules)} of the {_hard(account, rules)} that --max-cost allows."


def _soft_warning(account: Account, reader: Audience) -> Message:
    rules = reader.rules
    soft = limit(account.budget.soft_micro_cents or 0, account, rules)
    if is_plain(account.budget):
        fact = f"Spent {spent(account, rules)} of {soft} soft"
    else:
        fact = f"{_title(account, rules)}: {_used(account, rules)} ≥ {soft} soft limit"
    if account.hard_micro_cents is None:
        return Message(f"{fact}.")
    fact += f" (hard: {_hard(account, rules)})."
    if account.budget.scope.ends_with_turn:
        return Message(fact, "Heads up — the turn will be cut off at the hard limit.")
    advice = "Heads up — prompts will be rejected at the hard limit."
    if is_plain(account.budget):
        return Message(fact, advice)
    if account.span.closes_ms:
        advice += f" It starts again at {moment_in(account, account.span.closes_ms, rules)}."
    return Message(fact, f"{advice} {reader.offer('To raise it', remedy(account, reader))}")


def _hard_warning(account: Account, reader: Audience) -> Message:
    if is_plain(account.budget) and account.level == "hard":
        return Message(
            f"Spent {_over(account, reader.rules)}.",
            "Further prompts will be rejected until the budget is reset.",
        )
    fact = at_limit(account, reader.rules)
    if account.budget.scope.ends_with_turn:
        return Message(fact, _longer_turns(account, reader))
    return Message(fact, f"Further prompts will be rejected. {_way_out(account, reader)}")


def _longer_turns(account: Account, reader: Audience) -> str:
    command = higher_cap_command(account.budget, reader)
    return reader.offer("To allow longer turns from now on", command)


def _title(account: Account, rules: Rules) -> str:
    name = account.budget.name
    title = "Budget" if rules.is_nameless(name) else f'Budget "{name}"'
    if account.budget.scope.is_per_session:
        return f"{title} for this {account.budget.per}"
    return f"{title} for {inert(account.key.scope)}" if account.key.scope else title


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


def lately(budget: Budget) -> str:
    return f" in the last {duration(budget.rolling_ms)}" if budget.rolling_ms else ""


def _about_default(account: Account, reader: Audience) -> str:
    """Says how to change a limit that nobody has chosen. Empty for any other limit."""
    hard = account.budget.hard_micro_cents
    if not (account.budget.has_default_hard and hard) or account.is_out_of_turns:
        return ""
    higher = (account.spent_micro_cents // hard + 1) * hard
    command = f"{reader.command} set hard {exact(max(higher, 2 * hard))}"
    return (
        f"(The {limit(hard, account, reader.rules)} limit is the default, as HARD is not set. "
        f"{reader.offer('To change it', f'`{command}`')}.)"
    )


def _way_out(account: Account, reader: Audience) -> str:
    command, reopens_ms = remedy(account, reader), account.reopens_ms
    if account.budget.is_ban:
        return f"HARD=0 is a ban. {reader.offer('To make an exception', command)}"
    if reopens_ms is None:
        return reader.offer("It stays closed until it is lifted", command)
    when = moment_in(account, reopens_ms, reader.rules)
    return f"It reopens at {when}. {reader.offer('To lift it now', command)}"
