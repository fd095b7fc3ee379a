"""`/hydra budgeter …` inside a session. These don't pass the gate, so they work over a limit."""

import argparse
import asyncio
import shlex
from typing import NoReturn

from hydra_budgeter.commands import pausing, setting_changes
from hydra_budgeter.commands.choosing import GUARD_RAIL
from hydra_budgeter.commands.orders import Order
from hydra_budgeter.commands.setting import set_keys
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.remedies import SHELL_COMMAND, Audience
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.guard.guard import Guard
from hydra_budgeter.home import Home
from hydra_budgeter.hydra.live_sessions import Followed
from hydra_budgeter.report import status, status_forms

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
    {
        "verb": "pause",
        "argsHint": "LENGTH|--end",
        "description": "Lift the limits for a while, such as 1h",
    },
    {
        "verb": "set",
        "argsHint": "KEY VALUE [KEY VALUE...] [--budget NAME] [--new]",
        "description": "Change a limit or another setting",
    },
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
    if verb == "pause":
        either = parser.add_mutually_exclusive_group(required=True)
        either.add_argument("length", metavar="LENGTH", nargs="?")
        either.add_argument("--end", action="store_true")
    if verb == "set":
        parser.add_argument("words", metavar="KEY VALUE", nargs="+")
        parser.add_argument("--new", action="store_true")
    if verb in ("reset", "grant"):
        parser.add_argument("--member", default="")
    if verb in ("grant", "set"):
        parser.add_argument("--budget", default="")
    try:
        # The words of `set` may stand on both sides of its options.
        parse = parser.parse_intermixed_args if verb == "set" else parser.parse_args
        return parse(shlex.split(text))
    except ValueError as error:
        parser.error(str(error))


async def invoke(
    guard: Guard, followed: Followed, verb: str, text: str, command: str = SHELL_COMMAND
) -> str:
    """`command` is what a suggested command starts with in this session."""
    try:
        arguments = _parse(verb, text)
        if verb == "status":
            await guard.sync()
            found = await asyncio.to_thread(status.gather, guard.home, unsaved=guard.unsaved_rows)
            return f"```\n{status_forms.as_text(found)}\n```"
        # An agent reaches the slash commands through `hydra cat`.
        ends_pause = verb == "pause" and arguments.end
        if followed.is_for_script and not (arguments.force or ends_pause):
            raise UserError(GUARD_RAIL)
        if verb == "set":
            reader = Audience(guard.settings.rules, followed.key, command)
            here = guard.view(followed.key).labels.folder
            return await asyncio.to_thread(_set, guard.home, reader, here, arguments)
        return await guard.obey(_order(verb, arguments), followed.key)
    except UserError as error:
        return str(error)


def _order(verb: str, arguments: argparse.Namespace) -> Order:
    if verb == "pause":
        return Order(pause_ms=0 if arguments.end else pausing.length_of(arguments.length))
    if verb == "grant":
        return Order(arguments.budget, arguments.amount, arguments.revoke, arguments.member)
    return Order(arguments.budget, member=arguments.member)


def _set(home: Home, reader: Audience, here: str, arguments: argparse.Namespace) -> str:
    """Blocks. `here` is the session's folder."""
    changes = setting_changes.typed(arguments.words)
    if barred := [key for key in changes if key in _NOT_FROM_A_SESSION]:
        raise UserError(f"{barred[0]} can be set only from a shell, with `budgeter set`.")
    said = set_keys(home, changes, arguments.budget, is_new=arguments.new, here=here, reader=reader)
    return "\n".join(said)
