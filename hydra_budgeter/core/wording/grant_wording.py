"""What a grant has done, and what still stands in the way after it."""

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.rows import Grant
from hydra_budgeter.core.wording.amounts import limit, spent
from hydra_budgeter.core.wording.limit_wording import at_limit, moment_in, named
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.remedies import Audience, remedy

_SHOWN_OTHERS = 3


def granted(grant: Grant, account: Account, others: list[Account], reader: Audience) -> Message:
    """`account` has the grant already. A prompt that spends from it may need `others` too."""
    rules = reader.rules
    hard, room = account.hard_micro_cents or 0, -account.overshoot_micro_cents
    fact = (
        f"Granted {limit(grant.micro_cents, account, rules)}: "
        f"{_hard_limit_of(account, rules)} is {limit(hard, account, rules)} until "
        f"{_end_of_grant(grant.until_ms, account, rules)}."
    )
    if account.budget.scope.ends_with_turn:
        return Message(f"{fact} That is for each turn.")
    outcome = f"that leaves {limit(room, account, rules)}" if room > 0 else "that leaves no room"
    verb = "used" if account.budget.quota else "spent"
    fact += f" With {spent(account, rules)} {verb}, {outcome}."
    if refusing := [each for each in (account, *others) if each.is_exhausted]:
        return Message(fact, " ".join(_still_refuses(refusing, reader)))
    unit = account.budget.unit(rules.currency)
    alike = [each for each in others if each.budget.unit(rules.currency) == unit]
    limited = (each for each in alike if each.hard_micro_cents is not None)
    tightest = max([account, *limited], key=lambda each: each.overshoot_micro_cents)
    if tightest is account:
        return Message(fact)
    left = limit(-tightest.overshoot_micro_cents, tightest, rules)
    return Message(fact, f"But {named(tightest.key, rules)} has only {left} left.")


def _still_refuses(refusing: list[Account], reader: Audience) -> list[str]:
    """Gives the command for the first. Its own grant then tells of the rest."""
    states = [at_limit(each, reader.rules) for each in refusing[:_SHOWN_OTHERS]]
    purpose = "To lift the first of these" if len(states) > 1 else "To lift it"
    way_out = reader.offer(purpose, remedy(refusing[0], reader))
    return ["Prompts are still refused.", *states, way_out]


def allowed(account: Account, rules: Rules, now_ms: int) -> Message:
    """Confirms the grant that a person's yes in the dialog has made."""
    hard = limit(account.spent_micro_cents + rules.ask_micro_cents, account, rules)
    until = _end_of_grant(account.grant_ends_ms(now_ms), account, rules)
    return Message(
        f"Allowed {limit(rules.ask_micro_cents, account, rules)} more: "
        f"{_hard_limit_of(account, rules)} is now {hard}. The grant lasts until {until}."
    )


def _hard_limit_of(account: Account, rules: Rules) -> str:
    if rules.is_nameless(account.key.budget) and not account.key.scope:
        return "the hard limit"
    return f"the hard limit of {named(account.key, rules)}"


def _end_of_grant(ends_ms: int | None, account: Account, rules: Rules) -> str:
    return moment_in(account, ends_ms, rules) if ends_ms else "it is reset"
