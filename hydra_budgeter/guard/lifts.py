"""The commands that may need the team's server: `reset NAME`, `grant` and `status`."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.facts import Facts
from hydra_budgeter.core.ledger import Ledger
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.rules import Rules, Who
from hydra_budgeter.guard import commands
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store.events import Event
from hydra_budgeter.store.state import StateFile
from hydra_budgeter.store.team.heard import read_heard, write_heard

if TYPE_CHECKING:
    from hydra_budgeter.guard.team import Team


class Lift(NamedTuple):
    budget: str
    session: str
    amount: str | None = None
    """Of a grant. None is a reset."""


async def lift(
    ledger: Ledger, team: "Team | None", asked: Lift, save: Callable[[], Awaitable[None]]
) -> Event:
    micro_cents = (
        None if asked.amount is None else commands.grant_of(asked.amount, ledger.rules.currency)
    )
    is_local = asked.budget and not commands.find_book(ledger, asked.budget).budget.is_shared
    failure = (
        "" if is_local else await _failure_of(team.beat()) if team else "TEAM_URL is not set here"
    )
    if micro_cents is None:
        account = commands.find_book(ledger, asked.budget).account_of("", Who())
    else:
        account = commands.to_raise(ledger, asked.budget, asked.session)
    budget = account.budget
    if budget.is_shared and failure:
        raise UserError(f"Nothing was changed, as the team's server can't be used: {failure}.")
    if micro_cents is not None:
        event = commands.grant(ledger, micro_cents, account, asked.session)
    elif budget.is_shared and team:
        event = await _reset_shared(ledger, team, budget.name, asked.session)
    else:
        event = commands.reset_budget(ledger, asked.budget, asked.session)
    await save()
    if budget.is_shared and team and await _failure_of(team.beat()):
        return event._replace(text=f"{event.text} The team gets it when its server is back.")
    return event


async def lift_stored(home: Home, rules: Rules, asked: Lift) -> Event:
    """From outside the running guards, which adopt the change."""
    store = StateFile(home)
    ledger = Ledger(rules, store.sync(Facts()).facts or Facts(), now_ms(), read_heard(home))

    async def save() -> None:
        if failure := store.sync(ledger.take_pending()).failure:
            raise UserError(f"Nothing was changed here. {failure.partition('. ')[0]}.")

    team = team_for(home, ledger)
    try:
        return await lift(ledger, team, asked, save)
    finally:
        if team:
            write_heard(home, ledger.heard, now_ms())
            await team.server.close()


def survey(home: Home, ledger: Ledger) -> tuple[dict[str, dict[str, int]], list[str]]:
    """Blocks. Brings shared accounts up to date; returns members' parts, and what is amiss."""

    async def ask() -> tuple[dict[str, dict[str, int]], list[str]]:
        if (team := team_for(home, ledger)) is None:
            return {}, ["TEAM_URL is not set here, so shared budgets show their last known totals."]
        from hydra_budgeter.store.team.server import ServerError

        try:
            await team.beat()
            write_heard(home, ledger.heard, now_ms())
            return await team.survey()
        except ServerError as error:
            return {}, [f"The team's server can't be used: {error}."]
        finally:
            await team.server.close()

    return asyncio.run(ask())


def team_for(home: Home, ledger: Ledger) -> "Team | None":
    """For a command, which reads TEAM_URL itself: the run file must not hold its password."""
    from hydra_budgeter.settings import lines, values

    if any(budget.is_shared for budget in ledger.rules.budgets):
        with suppress(ValueError):
            url = values.team_url(lines.peek(home, "TEAM_URL"))
            from hydra_budgeter.guard.team import Team

            return Team(url, ledger, lambda effects: None)
    return None


async def _reset_shared(ledger: Ledger, team: "Team", name: str, session: str) -> Event:
    from hydra_budgeter.store.team.server import ServerError

    try:
        spent = sum((await team.survey())[0][name].values())
        await team.reset(name)
    except ServerError as error:
        raise UserError(f"The team's server did not confirm the reset: {error}.") from None
    text = (
        f'Cleared {spell(spent, ledger.rules.currency)} from budget "{name}", for the whole team.'
    )
    return Event(now_ms(), "reset", text, session, name)


async def _failure_of(work: Awaitable[None]) -> str:
    from hydra_budgeter.store.team.server import ServerError

    try:
        await work
    except ServerError as error:
        return str(error)
    return ""
