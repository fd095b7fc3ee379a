"""The rows that a pause posts, and what it says. The caller has them written."""

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import Pause
from hydra_budgeter.core.periods import DAY_MS, duration
from hydra_budgeter.core.wording import limit_wording
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import now_ms
from hydra_budgeter.settings import times

LONGEST_MS = DAY_MS


def length_of(text: str) -> int:
    try:
        length_ms = times.length_ms(text)
    except ValueError:
        length_ms = None
    if length_ms is None or length_ms > LONGEST_MS:
        raise UserError(
            "A pause needs a length of up to a day, with its unit, such as 30m or 2h. "
            "To end one, use --end."
        )
    return length_ms


def begin(ledger: Ledger, length_ms: int, command: str) -> Message:
    """It takes the place of any pause that is in force, so the two don't add up."""
    had_pause = end(ledger)
    at_ms = now_ms()
    ledger.post(Pause(ledger.new_id(), at_ms, at_ms + length_ms))
    until = limit_wording.moment(at_ms + length_ms, ledger.rules)
    fact = f"Limits are paused for {duration(length_ms)}, until {until}. Spend is still counted."
    if had_pause:
        fact += " This replaces the earlier pause."
    if ledger.rules.has_shared_budget:
        fact += " The team's budgets are not paused."
    return Message(fact, f"To end it sooner: {command} pause --end")


def end(ledger: Ledger) -> bool:
    """Gives whether there was a pause."""
    ledger.advance(now_ms())
    pauses = list(ledger.facts.pauses.values())
    for pause in pauses:
        ledger.post(pause._replace(is_over=True))
    return bool(pauses)
