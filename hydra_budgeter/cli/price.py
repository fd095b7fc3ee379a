from typing import Annotated

import typer

from hydra_budgeter.cli.acting import rules_here
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home, now_ms


def command(model: Annotated[str, typer.Argument(help="As the agent spells it.")]) -> None:
    """Show the rates that a model is priced at, and their source."""
    from hydra_budgeter.core import wording
    from hydra_budgeter.core.money import spell_limit
    from hydra_budgeter.core.prices import PER_MILLION
    from hydra_budgeter.core.text import inert
    from hydra_budgeter.pricing import find_price

    rules = rules_here(Home.find())
    if (price := find_price([model], rules, now_ms())) is None:
        raise UserError(f"{inert(model)} has no price. {wording.how_to_price(model, rules)}")
    print(inert(f"{model}: from {price.source}"))
    for above, rates in price.steps:
        print(f"For a million tokens{f', with a context above {above:,}' if above else ''}:")
        for key, rate in zip(("INPUT", "OUTPUT", "CACHE_WRITE", "CACHE_READ"), rates, strict=True):
            print(f"  {key:12} {spell_limit(round(rate * PER_MILLION), rules.currency)}")
