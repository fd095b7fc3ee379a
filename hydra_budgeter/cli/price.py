import typer

from hydra_budgeter.cli._home import correct_prices, rules_here
from hydra_budgeter.cli._options import switch, text_option
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import Home, now_ms

_LOCK_SECONDS = 10


def command(
    model: str | None = typer.Argument(None, help="As the agent spells it."),
    update: bool = switch("--update", "Download the current price list, and keep it."),
    url: str | None = text_option("--url", "URL", "Where --update gets the list from."),
) -> None:
    """Show the rates that a model is priced at, or update the price list."""
    if url is not None and not update:
        raise typer.BadParameter("--url needs --update.")
    if model is None and not update:
        raise typer.BadParameter("give a MODEL to look up, or --update.")
    home = Home.find()
    if update:
        _update(home, url)
        correct_prices(home)
    if model is not None:
        _show(home, model)


def _update(home: Home, url: str | None) -> None:
    from filelock import FileLock, Timeout

    from hydra_budgeter.pricing import kept
    from hydra_budgeter.store import files

    data = kept.download(kept.DEFAULT_URL if url is None else url)
    try:
        files.make_folder(home.own)
        with FileLock(home.prices_lock, _LOCK_SECONDS, mode=0o600):
            files.replace(home.kept_prices, data, durable=True)
    except OSError as error:
        reason = "another update is writing it" if isinstance(error, Timeout) else error.strerror
        raise UserError(
            f"Can't write {home.kept_prices}: {reason}. The prices are unchanged."
        ) from None
    print(inert(f"The price list is updated, and kept in {home.kept_prices}."))


def _show(home: Home, model: str) -> None:
    from hydra_budgeter import pricing
    from hydra_budgeter.core.money import spell_exactly
    from hydra_budgeter.core.prices import PER_MILLION, is_local
    from hydra_budgeter.core.wording import gap_wording

    rules = rules_here(home)
    pricing.use(home)
    if (price := pricing.find_price([model], rules, now_ms())) is None:
        advice = gap_wording.how_to_price(model, rules)
        if is_local(model):
            advice = "It looks like a local model, and is free unless a [price:] section names it."
        raise UserError(f"{inert(model)} has no price. {advice}")
    print(inert(f"{model}: {'a guess, ' if price.is_guess else ''}from {price.source}"))
    if price.is_guess:
        print(
            "It is not in the price list, so its calls are estimates at the rates of that model. "
            "`budgeter price --update` or a [price:] section may give it its own."
        )
    for above, rates, hour_write in price.steps:
        print(f"For a million tokens{f', with a context above {above:,}' if above else ''}:")
        shown = dict(zip(("INPUT", "OUTPUT", "CACHE_WRITE", "CACHE_READ"), rates, strict=True))
        if hour_write != rates.cache_creation:
            shown["CACHE_WRITE_1H"] = hour_write
        for key, rate in shown.items():
            print(f"  {key:14} {spell_exactly(round(rate * PER_MILLION), rules.currency)}")
    if price.web_search:
        print(f"For a web search: {spell_exactly(round(price.web_search), rules.currency)}")
