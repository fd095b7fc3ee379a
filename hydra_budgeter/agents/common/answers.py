"""What a hook has to say to its agent, and the form that most agents read it in."""

import json
from typing import NamedTuple


class Answer(NamedTuple):
    """The guard's word on one hook. Each text is empty where it does not apply."""

    event: str
    told: str
    """For the user to read. The agent goes on."""
    refusal: str
    """Why the prompt or the tool that this hook is about must not run."""
    stop: str
    """Why the turn must end."""
    hook_input: object = None
    """The hook's JSON, without its lists and long texts. None if it could not be read."""


def in_json(answer: Answer) -> str:
    """Claude Code's form, which other agents and the budgeter's plugins have taken over."""
    body: dict[str, object] = {"systemMessage": answer.told} if answer.told else {}
    if answer.refusal:
        body |= {"decision": "block", "reason": answer.refusal}
    if answer.stop:
        body |= {"continue": False, "stopReason": answer.stop}
    return json.dumps(body)
