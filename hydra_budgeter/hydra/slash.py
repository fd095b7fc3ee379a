"""`/hydra budgeter …` inside a session. These don't pass the gate, so they work over a limit."""

import argparse
import asyncio
import shlex
from typing import NoReturn

from hydra_budgeter.commands.choosing import GUARD_RAIL
from hydra_budgeter.commands.orders import Order
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.text import clipped, inert
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.hydra.roster import Followed
from hydra_budgeter.report import status, status_forms

VERBS = [
    {"verb": "status", "description": "Show each budget's spend and limits"},
    {"verb": "reset", "argsHint": "[NAME]", "description": "Clear one budget, or all of them"},
    {"verb": "grant", "argsHint": "AMOUNT [--budget NAME]", "description": "Raise a hard limit"},
]


class _Parser(argparse.ArgumentParser):
    """Raises its errors, where argparse would exit."""

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{inert(message)}. Usage: {self.prog} {self.usage}")


def _parse(verb: str, text: str) -> argparse.Namespace:
    hints = {each["verb"]: each.get("argsHint", "") for each in VERBS}
    if verb not in hints:
        raise UserError(f'There is no command "{clipped(verb)}". There are: {", ".join(hints)}.')
    parser = _Parser(prog=verb, usage=hints[verb], add_help=False)
    parser.add_argument("--force", action="store_true")
    if verb == "reset":
        parser.add_argument("budget", metavar="NAME", nargs="?", default="")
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
        if verb == "status":
            await guard.sync()
            found = await asyncio.to_thread(status.gather, guard.home, unsaved=guard.unsaved_rows)
            return f"```\n{status_forms.as_text(found)}\n```"
        # An agent reaches the slash commands through `hydra cat`.
        if followed.is_for_script and not arguments.force:
            raise UserError(GUARD_RAIL)
        order = Order(arguments.budget, arguments.amount if verb == "grant" else None)
        return await guard.obey(order, followed.key)
    except UserError as error:
        return str(error)
