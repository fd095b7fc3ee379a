"""What shows that hooks are at work: their words on a screen, and their marks in a home."""

from contextlib import suppress
from typing import TYPE_CHECKING

from hydra_budgeter.agents.common.answers import Answer
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import Home
from hydra_budgeter.store import files

if TYPE_CHECKING:
    from hydra_budgeter.agents.common.hooks import Hooks

HOLDING = "budgeter: if this stays, a limit is reached. See `budgeter status`, or press Esc."
"""An agent that can only be held shows this while a hook runs, and nothing else until it ends."""
CHECKING = "budgeter: checking for room; if this stays, see `budgeter status`"
"""An agent shows this while a prompt's hook runs, so it has to be true of every prompt."""
WITHDRAWN = "budgeter: This prompt was waiting for room, and is withdrawn."
TURN_WAITS = "The turn waits until there is room, or until you interrupt it."
END_THE_TURN = (
    "budgeter: The user's spending limit is reached, so no tool will run. "
    "End your turn now, without another tool call."
)
"""Denies a tool call that could not be held. The model reads it, so it names no way out."""


def signed(text: str) -> str:
    """An agent doesn't say which hook a message is from."""
    return f"budgeter: {inert(text)}"


def unguarded(fault: str) -> str:
    return signed(f"This session is unguarded. {fault} Run `budgeter doctor`.")


def no_longer_waiting(cause: str) -> str:
    return signed(f"This prompt was waiting for room, and can't any longer. {cause} Send it again.")


def as_output(hooks: "Hooks", told: str) -> str:
    """What a hook prints to have its agent show this, and go on."""
    return hooks.output_for(Answer("", told, "", ""))


def note_fired(home: Home, agent: str) -> None:
    with suppress(OSError):
        files.make_folder(home.hooks)
        home.hook_fired(agent).touch(0o600)
