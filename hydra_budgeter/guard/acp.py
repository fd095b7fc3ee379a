"""The parts of ACP that both front ends read and write."""

from hydra_budgeter.core.counting import member, text_at
from hydra_budgeter.core.decisions import Refuse
from hydra_budgeter.core.money import optional_units, units
from hydra_budgeter.core.periods import iso

Json = dict[str, object]

STEERING = "_session/steering"
"""A prompt that is put into a running turn."""


def chunk(text: str, is_thought: bool = False, lead: str = "\n\n") -> Json:
    kind = "agent_thought_chunk" if is_thought else "agent_message_chunk"
    return {"sessionUpdate": kind, "content": {"type": "text", "text": f"{lead}{text}\n"}}


def refusal_result(refusal: Refuse, stop_reason: str, is_steering: bool = False) -> Json:
    details: Json = {"message": refusal.message}
    if account := refusal.account:
        details |= {
            "budget": account.budget.name,
            "spent": units(account.spent_micro_cents),
            "limit": optional_units(account.hard_micro_cents),
            "resetsAt": iso(account.closes_ms) if account.closes_ms else None,
        }
    outcome: Json = {"outcome": "failed"} if is_steering else {"stopReason": stop_reason}
    return outcome | {"_meta": {"hydra-acp": {"budgeter": details}}}


def model_in(body: object) -> str:
    """The selected model in an update or a result, by any of the protocol's spellings."""
    options = member(body, "configOptions")
    for option in options if isinstance(options, list) else ():
        if "model" in (member(option, "category"), member(option, "id")):
            return text_at(option, "currentValue")
    return (
        text_at(body, "models", "currentModelId")
        or text_at(body, "currentModelId")
        or text_at(body, "currentModel")
    )
