"""What users are told of spend that is not counted, or only in part."""

from hydra_budgeter.core.effects import Refuse
from hydra_budgeter.core.messages import Message
from hydra_budgeter.core.rows import SHOWS_NOTHING, SHOWS_ZERO, Unpriced
from hydra_budgeter.core.rules import Rules
from hydra_budgeter.core.text import clipped, inert
from hydra_budgeter.core.wording import Reader

FIRST_READING = Message(
    "This session was loaded with earlier spend that the budgeter never saw, so its first turn "
    "is charged only as far as token counts show its cost."
)


def other_currency(currency: str, rules: Rules) -> Message:
    return Message(
        f"This session reports its cost in {inert(currency)}, and the budget is in "
        f"{rules.currency}. That spend is not counted toward any limit; `budgeter status` lists it."
    )


def uncounted(gap: Unpriced, rules: Rules) -> Message:
    name, model = clipped(gap.agent) or "This agent", clipped(gap.model)
    unmetered = f"For a subscription, set UNMETERED={clipped(gap.agent) or '*'}."
    if gap.cause == SHOWS_NOTHING:
        fact = f"{name} showed neither a cost nor token counts, so its spend is not counted."
        return Message(fact, f"A TURNS limit still holds for it. {unmetered}")
    if not model:
        fact = f"{name} reports no cost, so its spend is not counted."
        return Message(fact, f"Set ESTIMATE=true. {unmetered}")
    fact = f'The model "{model}" has no price, so only a cost that {name} reports is counted.'
    if gap.cause == SHOWS_ZERO:
        fact = f'{name} reports a cost of zero for the paid model "{model}", so nothing is counted.'
    return Message(fact, f"{how_to_price(gap.model, rules)} {unmetered}")


def refusal_uncounted(gap: Unpriced, reader: Reader) -> Refuse:
    fact, advice = uncounted(gap, reader.rules)
    has_ceiling = any(budget.scope.ends_with_run for budget in reader.rules.budgets)
    rule = "--max-cost" if has_ceiling else "UNCOUNTED=refuse"
    return Refuse(reader.session, Message(f"{fact} With {rule}, its prompts are refused.", advice))


def log_is_silent(agent: str, is_found: bool, is_reported: bool) -> Message:
    name = clipped(agent) or "the agent"
    state = "shows none of its last turn's calls" if is_found else "can't be found"
    fallback = "its own cost, and by estimates during a turn" if is_reported else "estimates"
    return Message(
        f"The log of {name} {state}, so this session is counted by {fallback}. Estimates miss "
        "subagents and thinking.",
        "A newer budgeter may read its format."
        if is_found
        else "If a script gives the agent another home, set that variable outside the script.",
    )


def how_to_price(model: str, rules: Rules) -> str:
    glob = "*" if model == "unknown" else clipped(model.partition("[")[0], 200)
    bundled = "" if rules.currency == "USD" else " The bundled prices are in USD."
    return (
        f"Add [price:{glob}] to budgeter.conf, with INPUT, OUTPUT, CACHE_READ and CACHE_WRITE in "
        f"{rules.currency} for a million tokens.{bundled}"
    )
