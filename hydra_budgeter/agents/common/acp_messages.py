"""Reads the ACP messages that agents have added to, as each adapter's `AcpExtensions` describe.

Every adapter's additions are looked for in every message, as an agent may run under any name.
"""

from hydra_budgeter import agents
from hydra_budgeter.acp.incoming import standard_usage_from
from hydra_budgeter.acp.methods import GOAL, PROMPT, STEERING
from hydra_budgeter.acp.shapes import list_at, member, text_at
from hydra_budgeter.core.identity import SessionKey
from hydra_budgeter.core.session.events import UsageReported

_EXTENSIONS = [agent.acp for agent in agents.every()]
_GOALS = (GOAL, *(method for each in _EXTENSIONS for method in each.goal_methods))
GATED = (PROMPT, STEERING, *_GOALS)
"""The methods that can make a model be called."""
FAILURE_WORDS = tuple(each.failure_word for each in _EXTENSIONS if each.failure_word)


def starts_work(method: str, params: object) -> bool:
    """Whether a client's request can make a model be called, and so has to pass the gate."""
    if method in _GOALS:
        return member(params, "action") not in ("pause", "clear")
    has_prompt = bool(text_at(params, "sessionId") and list_at(params, "prompt"))
    return method in (PROMPT, STEERING) or (bool(method) and has_prompt)


def tells_of_failure(update: object) -> bool:
    return any(
        each.failure_word and text_at(update, *each.failure_path) == each.failure_word
        for each in _EXTENSIONS
    )


def usage_from(session: SessionKey, update: object, subagent: str = "") -> UsageReported:
    usage = standard_usage_from(session, update, subagent)
    for each in _EXTENSIONS:
        usage = each.read_usage(usage, member(update, "_meta"))
    return usage


def named_parent(session: str) -> str:
    """The session that a subagent's id is made from. Any other id comes back as it is."""
    for each in _EXTENSIONS:
        if each.subagent_separator and each.subagent_separator in session:
            return session.partition(each.subagent_separator)[0]
    return session
