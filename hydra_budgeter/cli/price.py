from typing import Annotated

import typer

from hydra_budgeter.cli.acting import rules_here
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home, now_ms


def command(model: Annotated[str, typer.Argument(help="As the agent spells it.")]) -> None:
    """Show the rates that a model is priced at, and their source."""
    from hydra_budgeter.core import gap_wording
    from hydra_budgeter.core.money import spell_limit
    from hydra_budgeter.core.prices import PER_MILLION, is_local
    from hydra_budgeter.core.text import inert
    from hydra_budgeter.pricing import find_price

    rules = rules_here(Home.find())
    if (price := find_price([model], rules, now_ms())) is None:
        advice = gap_wording.how_to_price(model, rules)
        if is_local(model):
            advice = "It looks like a local model, and is free unless a [price:] section names it."
        raise UserError(f"{inert(model)} has no price. {advice}")
    print(inert(f"{model}: from {price.source}"))
    for above, rates, hour_write in price.steps:
        print(f"For a million tokens{f', with a context above {above:,}' if above else ''}:")
        shown = dict(zip(("INPUT", "OUTPUT", "CACHE_WRITE", "CACHE_READ"), rates, strict=True))
        if hour_write != rates.cache_creation:
            shown["CACHE_WRITE_1H"] = hour_write
        for key, rate in shown.items():
            print(f"  {key:14} {spell_limit(round(rate * PER_MILLION), rules.currency)}")
    if price.web_search:
        print(f"For a web search: {spell_limit(round(price.web_search), rules.currency)}")
