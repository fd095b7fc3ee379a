"""What the guard says to clients."""

from uuid import uuid4

from hydra_budgeter.acp.shapes import Json
from hydra_budgeter.core.money import optional_units, units
from hydra_budgeter.core.periods import iso
from hydra_budgeter.core.session.effects import Ask, Refuse

CANCELLED: Json = {"stopReason": "cancelled"}


def chunk(text: str, is_thought: bool = False, lead: str = "\n\n") -> Json:
    kind = "agent_thought_chunk" if is_thought else "agent_message_chunk"
    return {"sessionUpdate": kind, "content": {"type": "text", "text": f"{lead}{text}\n"}}


def in_version(body: Json, version: int) -> Json:
    """Adds a message's id, which version 2 requires of chunks and of a prompt's result."""
    is_about_message = "content" in body or "sessionUpdate" not in body
    return {"messageId": str(uuid4())} | body if version >= 2 and is_about_message else body


def dialog(ask: Ask, version: int = 1) -> Json:
    """The params of a `session/request_permission`.

    A client that approves everything picks an option of an `allow` kind, or else the first. One
    with a key for each kind picks the first or the last of that kind. So the option that spends
    has no `allow` kind, and stands between two refusals of its own kind.
    """
    question = ask.question
    names = {"stop": question.stop, ask.ticket: question.allow, "cancel": "Cancel"}
    options = [{"optionId": key, "name": names[key], "kind": "reject_once"} for key in names]
    subject: Json = {"title": question.text}
    if version < 2:
        subject = {"toolCall": {"toolCallId": ask.ticket, "status": "pending", **subject}}
    return {"sessionId": ask.session.id, **subject, "options": options}


def refusal_result(refusal: Refuse, stop_reason: str, is_steering: bool = False) -> Json:
    details: Json = {"message": refusal.message.text}
    if account := refusal.account:
        details |= {
            "budget": account.budget.name,
            "spent": units(account.spent_micro_cents),
            "limit": optional_units(account.hard_micro_cents),
            "resetsAt": iso(reopens_ms) if (reopens_ms := account.reopens_ms) else None,
        }
    outcome: Json = {"outcome": "failed"} if is_steering else {"stopReason": stop_reason}
    return outcome | {"_meta": {"hydra-acp": {"budgeter": details}}}
