"""What users are told of spend that is not counted, or only in part."""

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.identity import TERMINAL
from hydra_budgeter.core.ledger.rows import GUESSED, SHOWS_NOTHING, SHOWS_ZERO, LogFault, Unpriced
from hydra_budgeter.core.money import DOLLARS, spell
from hydra_budgeter.core.session.effects import Refuse
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.remedies import Audience
from hydra_budgeter.core.wording.text import clipped, counted

FIRST_READING = Message(
    "This session was loaded with earlier spend that the budgeter never saw, so its first turn "
    "is charged only as far as token counts show its cost."
)


NOT_JUDGED = Message(
    "The budgeter had an internal error, and let this prompt through without a full check.",
    "The guard's log has the details.",
)


def _other_currency(name: str, currency: str, rules: Rules) -> Message:
    code = clipped(currency)
    advice = f"Set CURRENCY={code}."
    if currency == DOLLARS:
        advice = f"Set RATE to what one US dollar is in {rules.currency}, such as RATE=0.92."
    return Message(
        f"{name} spends in {code}, and the budget is in {rules.currency}. That spend is not "
        "counted toward any limit.",
        advice,
    )


def uncounted(gap: Unpriced, rules: Rules) -> Message:
    name, model = clipped(gap.agent) or "This agent", clipped(gap.model)
    unmetered = f"For a subscription, set UNMETERED={clipped(gap.agent) or '*'}."
    if gap.currency:
        return _other_currency(name, gap.currency, rules)
    if gap.cause == GUESSED:
        return Message(
            f'The model "{model}" has no price yet, so it is estimated at the rates of the newest '
            "of its family.",
            f"Run `budgeter price --update`, or add [price:{_glob_of(gap.model)}] to "
            "budgeter.conf. What it has been charged is then corrected.",
        )
    if gap.cause == SHOWS_NOTHING:
        fact = f"{name} showed neither a cost nor token counts, so its spend is not counted."
        return Message(fact, f"A TURNS limit still holds for it. {unmetered}")
    if not model:
        fact = f"{name} reports no cost, so its spend is not counted."
        return Message(fact, f"Set ESTIMATE=true. {unmetered}")
    fact = f'The model "{model}" has no price, so it is not counted unless {name} reports a cost.'
    if gap.cause == SHOWS_ZERO:
        fact = f'{name} reports a cost of zero for the paid model "{model}", so nothing is counted.'
    return Message(fact, f"{how_to_price(gap.model, rules)} {unmetered}")


def refusal_uncounted(gap: Unpriced, reader: Audience) -> Refuse:
    fact, advice = uncounted(gap, reader.rules)
    has_ceiling = any(budget.scope.ends_with_run for budget in reader.rules.budgets)
    rule = "--max-cost" if has_ceiling else "UNCOUNTED=refuse"
    if gap.model and reader.session.source == TERMINAL:
        # Some agents' hooks don't tell of a change of model.
        advice += " To use another model, start a new session."
    return Refuse(reader.session, Message(f"{fact} With {rule}, its prompts are refused.", advice))


def run_is_uncounted(gap: Unpriced, rules: Rules) -> Message:
    fact, advice = uncounted(gap, rules)
    return Message(f"{fact} So --max-cost can't hold, and the agent is ended.", advice)


def log_is_silent(fault: LogFault, rules: Rules) -> Message:
    name = clipped(f"{fault.agent} {fault.version}".strip()) or "the agent"
    state = "lacks calls that it has made" if fault.is_found else "can't be found"
    fallback = "by any cost that it reports"
    if rules.estimate:
        fallback += ", and else by estimates, which are rough"
    return Message(
        f"The log of {name} {state}. Until the log works again, its spend is counted only "
        f"{fallback}.",
        "Upgrade hydra-budgeter, as the log's format may have changed."
        if fault.is_found
        else "Check that the agent keeps a log. If a script moves it with an environment "
        "variable, set that variable outside the script.",
    )


def corrected(entries: int, change_micro_cents: int, rules: Rules) -> Message:
    amount = spell(abs(change_micro_cents), rules.currency)
    return Message(
        f"Models that had no price now have one, which corrects {counted(entries, 'charge')}. That "
        f"{'takes back' if change_micro_cents < 0 else 'adds'} {amount}."
    )


def how_to_price(model: str, rules: Rules) -> str:
    other_way = "Or try `budgeter price --update`."
    if not rules.takes_dollars:
        other_way = f"Or set RATE, as the listed prices are in {DOLLARS}."
    return (
        f"Add [price:{_glob_of(model)}] to budgeter.conf, with INPUT, OUTPUT, CACHE_READ and "
        f"CACHE_WRITE in {rules.currency} for a million tokens. {other_way}"
    )


def _glob_of(model: str) -> str:
    return "*" if model == "unknown" else clipped(model.partition("[")[0], 200)
