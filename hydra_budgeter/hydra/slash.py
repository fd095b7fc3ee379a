"""`/hydra budgeter …` inside a session. These don't pass the gate, so they work over a limit."""

import argparse
import asyncio
import shlex
from typing import NoReturn

from hydra_budgeter.commands.choosing import GUARD_RAIL
from hydra_budgeter.commands.orders import Order
from hydra_budgeter.commands.setting import set_keys
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.hydra.live_sessions import Followed
from hydra_budgeter.report import status, status_forms
from hydra_budgeter.settings.lines import key_of

VERBS = [
    {"verb": "status", "description": "Show each budget's spend and limits"},
    {
        "verb": "reset",
        "argsHint": "[NAME] [--member NAME]",
        "description": "Clear one budget, or all of them",
    },
    {
        "verb": "grant",
        "argsHint": "AMOUNT|--revoke [--budget NAME] [--member NAME]",
        "description": "Raise a hard limit, or take that back",
    },
    {"verb": "set", "argsHint": "KEY VALUE [--budget NAME]", "description": "Change a setting"},
]


_NOT_FROM_A_SESSION = ("ON_ALERT", "NOTIFY", "TEAM_URL", "METRICS_HOST")
"""These keys name a program to run or a host to reach, and a session's clients may be remote."""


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
        either = parser.add_mutually_exclusive_group(required=True)
        either.add_argument("amount", metavar="AMOUNT", nargs="?")
        either.add_argument("--revoke", action="store_true")
    if verb == "set":
        parser.add_argument("key", metavar="KEY")
        parser.add_argument("value", metavar="VALUE")
    if verb in ("reset", "grant"):
        parser.add_argument("--member", default="")
    if verb in ("grant", "set"):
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
        if verb == "set":
            return await _set(guard, arguments.key, arguments.value, arguments.budget)
        order = Order(arguments.budget, member=arguments.member)
        if verb == "grant":
            order = Order(arguments.budget, arguments.amount, arguments.revoke, arguments.member)
        return await guard.obey(order, followed.key)
    except UserError as error:
        return str(error)


async def _set(guard: Guard, key: str, value: str, budget: str) -> str:
    if key_of(key.strip()) in _NOT_FROM_A_SESSION:
        raise UserError(f"{key_of(key)} can be set only from a shell, with `budgeter set`.")
    return "\n".join(await asyncio.to_thread(set_keys, guard.home, {key: value}, budget))
