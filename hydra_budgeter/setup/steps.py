"""Installing and removing are lists of steps. Each says what it has done, or would do."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import inert


class ToDo(NamedTuple):
    """What a step leaves to the user. These are shown together, at the end."""

    text: str


Remarks = Iterator[str | ToDo]


class Step(NamedTuple):
    """One part of the work, which can fail without stopping the others."""

    title: str
    run: Callable[[bool], Remarks]
    """It is told whether this is a dry run. Raises UserError or OSError."""


class Outcome(NamedTuple):
    """What has come of some steps."""

    to_dos: list[ToDo]
    has_failed: bool
    is_empty: bool
    """True if no step has had anything to say."""


def run_all(steps: Iterable[Step], is_dry: bool) -> Outcome:
    """Prints what each step says as it goes, and why any has failed."""
    to_dos, has_said_something, has_failed = [], False, False
    for step in steps:
        try:
            for remark in step.run(is_dry):
                if isinstance(remark, ToDo):
                    to_dos.append(remark)
                else:
                    say(remark)
                    has_said_something = True
        except (UserError, OSError) as error:
            print(inert(f"budgeter: {step.title}: {error}"), file=sys.stderr, flush=True)
            to_dos.append(ToDo(f"{step.title} failed. Fix the error above, and run this again."))
            has_failed = True
    return Outcome(to_dos, has_failed, not (has_said_something or has_failed))


def say(line: str) -> None:
    print(inert(line), flush=True)
