"""`/hydra budgeter …` inside a session. These don't pass the gate, so they work over a limit."""

import argparse
import asyncio
import shlex
from typing import NoReturn

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.text import clipped, inert
from hydra_budgeter.guard import commands, status, status_forms
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.guard.lifts import Lift, lift
from hydra_budgeter.hydra.roster import Followed

VERBS = [
    {"verb": "status", "description": "Show each budget's spend and limits"},
    {"verb": "reset", "argsHint": "[NAME]", "description": "Clear one budget, or all of them"},
    {"verb": "grant", "argsHint": "AMOUNT [--budget NAME]", "description": "Raise a hard limit"},
]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{inert(message)}. Usage: {self.prog} {self.usage}")


def _parse(verb: str, text: str) -> argparse.Namespace:
    hints = {each["verb"]: each.get("argsHint", "") for each in VERBS}
    if verb not in hints:
        raise UserError(f'There is no command "{clipped(verb)}". There are: {", ".join(hints)}.')
    parser = _Parser(prog=verb, usage=hints[verb], add_help=False)
    parser.add_argument("--force", action="store_true")
    if verb == "reset":
        parser.add_argument("name", nargs="?", default="")
    if verb == "grant":
        parser.add_argument("amount", metavar="AMOUNT")
        parser.add_argument("--budget", default="")
    try:
        return parser.parse_args(shlex.split(text))
    except ValueError as error:
        parser.error(str(error))


async def invoke(guard: Guard, followed: Followed, verb: str, text: str) -> str:
    try:
        arguments = _parse(verb, text)
        await guard.sync()
        if verb == "status":
            own = guard.ledger.facts.copy(), guard.run()
            found = await asyncio.to_thread(status.gather, guard.home, own)
            return f"```\n{status_forms.as_text(found)}\n```"
        # An agent reaches the slash commands through `hydra cat`.
        if followed.is_for_script and not arguments.force:
            raise UserError(commands.GUARD_RAIL)
        return await _change(guard, followed.id, verb, arguments)
    except UserError as error:
        return str(error)


async def _change(guard: Guard, session: str, verb: str, arguments: argparse.Namespace) -> str:
    ledger, link = guard.ledger, guard.extras.link
    team = link.team if link else None
    if verb == "grant":
        event = await lift(
            ledger, team, Lift(arguments.budget, session, arguments.amount), guard.sync
        )
    elif arguments.name:
        is_own = commands.find_book(ledger, arguments.name).budget.per == "session"
        event = await lift(
            ledger, team, Lift(arguments.name, session if is_own else ""), guard.sync
        )
    else:
        event = await asyncio.to_thread(commands.reset_all, guard.home, ledger.rules.currency)
    guard.note(event._replace(session=session))
    await guard.sync()
    return event.text
