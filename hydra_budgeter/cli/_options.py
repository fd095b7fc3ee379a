"""The options that several commands share, and the checks of their values."""

import os
from typing import Any

import typer

from hydra_budgeter import agents
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import HYDRAS_AGENT


def text_option(flag: str, metavar: str, help: str, default: str | None = None) -> Any:
    return typer.Option(default, flag, metavar=metavar, help=help, show_default=False)


def switch(flags: str, help: str, default: bool | None = False) -> Any:
    return typer.Option(default, flags, help=help, show_default=False)


SINCE = text_option(
    "--since",
    "WHEN",
    "24h, 7d, 2w, 6m, 1y, today, yesterday, this-week, last-week, this-month, last-month, or "
    "an ISO date or time.",
)
UNTIL = text_option("--until", "WHEN", "The same. A day, week or month is included whole.")
SESSION = text_option("--session", "ID", "Only this session: its id, or a unique part of it.")
FOLDER = text_option("--dir", "PATH", "Only this folder, those under it, and its worktrees.")
ZONE = text_option("--tz", "ZONE", "Default: the TIMEZONE setting, else this machine's.")
AS_JSON = switch("--json", "For programs.")
FORCE = switch("--force", "Needed inside an agent's session.")
SESSION_ID = text_option(
    "--session",
    "ID",
    "For a budget with PER: only the account that this session spends from.",
    default="",
)
MEMBER = text_option(
    "--member", "NAME", "For a team's budget with PER=member: only this member's account."
)


def non_empty(flag: str, text: str | None) -> str | None:
    """An empty value, as from a script's unset variable, must not be taken to mean all."""
    if text is not None and not text.strip():
        raise UserError(f"{flag}: it is empty.")
    return text and text.strip()


def member_from(text: str | None, session: str) -> str:
    if (member := non_empty("--member", text)) and session:
        raise typer.BadParameter("--member and --session each name an account; choose one.")
    return member or ""


def listed_agents() -> str:
    *others, last = agents.names()
    return f"{', '.join(others)} and {last}"


def shell_markers() -> list[str]:
    """The variables that show that a command is being run by a model."""
    return [HYDRAS_AGENT, *(agent.shell_marker for agent in agents.every() if agent.shell_marker)]


def check_guard_rail(force: bool) -> None:
    from hydra_budgeter.commands.choosing import GUARD_RAIL

    for variable in () if force else shell_markers():
        if os.environ.get(variable):
            raise UserError(f"{variable} is set. {GUARD_RAIL}")
