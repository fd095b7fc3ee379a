"""Carries out a reset, a grant or a pause from a shell. Running guards then take it in."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from hydra_budgeter.commands import local
from hydra_budgeter.commands.choosing import Spender
from hydra_budgeter.commands.local import Done
from hydra_budgeter.commands.orders import CommandRunner, Order
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.report.remarks import say
from hydra_budgeter.settings.lines import peek
from hydra_budgeter.store import spend, sums
from hydra_budgeter.store.ledger_sync import LedgerSync
from hydra_budgeter.store.runs import HydraLock

if TYPE_CHECKING:
    from hydra_budgeter.team.team import Team


def carry_out(
    home: Home, rules: Rules, order: Order, session_id: str, catch_up: Callable[[LedgerSync], bool]
) -> None:
    """`catch_up` enters what hydra's records have, and says whether it could read them all."""
    ledger_sync, hydra_lock = LedgerSync(home, rules), HydraLock(home)
    ledger_sync.ledger.see_all_sessions(True)
    with ledger_sync:
        for text in [each.text for each in ledger_sync.outcome.incidents if each.kind != "reset"]:
            say(text)
        try:
            # With hydra's lock, no guard can count the same records at the same time.
            is_caught_up = order.kind == "reset" and hydra_lock.claim() and catch_up(ledger_sync)
            if order == Order():
                done = _reset_all(ledger_sync, is_caught_up)
                incident = _noted(ledger_sync, order, done, "")
            else:
                done, incident = _carry_out(ledger_sync, order, session_id, is_caught_up)
        finally:
            hydra_lock.release()
        if not ledger_sync.outcome.failure:
            ledger_sync.sync()
        print("\n".join(filter(None, done.message)), flush=True)
        for problem in ledger_sync.outcome.problems:
            say(problem.text)
    if incident:
        alert(home, ledger_sync.ledger.rules, incident)


def _noted(ledger_sync: LedgerSync, order: Order, done: Done, session_id: str) -> Incident | None:
    if not done.has_changed:
        return None
    session = SessionKey("", session_id)
    return ledger_sync.ledger.note(order.kind, done.message, now_ms(), session, done.budget)


def _reset_all(ledger_sync: LedgerSync, is_caught_up: bool) -> Done:
    """This works on a full disk too, because removing the state file is a reset by itself."""
    done = local.reset_all(ledger_sync.ledger, is_caught_up)
    ledger_sync.sync()
    if ledger_sync.outcome.failure and ledger_sync.home.state.exists():
        raise UserError(f"Nothing was changed. {ledger_sync.outcome.failure.text}")
    if ledger_sync.outcome.failure and ledger_sync.outcome.has_neighbours:
        fact = f"{done.message.fact} Whatever running guards could not save is cleared too."
        return Done(Message(fact, done.message.advice))
    return done


def _carry_out(
    ledger_sync: LedgerSync, order: Order, session_id: str, is_caught_up: bool
) -> tuple[Done, Incident | None]:
    import asyncio

    from hydra_budgeter.team.one_shot import team_for_command

    session_id = session_id and _whole_id(ledger_sync, session_id)

    async def save() -> None:
        ledger_sync.sync()
        if failure := ledger_sync.outcome.failure:
            ledger_sync.ledger.unwritten.clear()
            raise UserError(f"Nothing was changed here. {failure.text}")

    async def with_team() -> tuple[Done, Incident | None]:
        find_spender = partial(_find_spender, ledger_sync, session_id) if session_id else None
        async with team_for_command(ledger_sync) as team:
            runner = CommandRunner(ledger_sync.ledger, team, save, find_spender, is_caught_up)
            done = await runner.carry_out(order)
            incident = _noted(ledger_sync, order, done, session_id)
            if team and incident and incident.member:
                await tell_team(ledger_sync.home, team, incident)
            return done, incident

    return asyncio.run(with_team())


def _whole_id(ledger_sync: LedgerSync, part: str) -> str:
    """`status` and `log` show only the end of an id. What ends no id, or several, is unchanged."""
    found = ledger_sync.look_up(partial(spend.session_ids, part=part))
    ending_so = [each for each in found if each.endswith(part)]
    return ending_so[0] if len(ending_so) == 1 else part


def _find_spender(ledger_sync: LedgerSync, session_id: str) -> Spender:
    for name in (session_id, f"hydra_session_{session_id}"):
        if found := ledger_sync.look_up(partial(sums.find_session, session_id=name)):
            return Spender(*found)
    raise UserError(
        f'There is no session "{clipped(session_id)}". Give its id as `budgeter log` shows it.'
    )


async def tell_team(home: Home, team: "Team", incident: Incident) -> None:
    """Sends an incident to the other members' logs and alerts. `alert` sends this home's own."""
    from hydra_budgeter.alerts import delivery
    from hydra_budgeter.team.connection import ServerError

    team.events.announce(incident, [each.destination for each in delivery.targets_in(home)[0]])
    try:
        await team.catch_up()
    except ServerError as error:
        say(f"The other members' logs won't show this, as the server can't be used: {error}.")


def alert(home: Home, rules: Rules, incident: Incident) -> None:
    """Sends the incident's alert from this process, because no guard may be running."""
    if peek(home, "ON_ALERT") or peek(home, "NOTIFY"):
        from hydra_budgeter.alerts import delivery

        for failure in filter(None, delivery.send_now(home, incident, rules).values()):
            say(f"An alert was not delivered. {failure}")
