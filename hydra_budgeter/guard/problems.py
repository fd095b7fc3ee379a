"""What is amiss with a running guard, so that it never fails open in silence."""

import logging

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.wording.messages import Message

log = logging.getLogger(__name__)

_NO_CANCEL = Message(
    "The intercept feed can't see a turn end or cancel it, so STRICT is off and PER=turn "
    "budgets only warn.",
    "Use FEED=auto, with a daemon that offers session/attach.",
)
_MAX_UNTOLD = 30


def without_cancel(rules: Rules) -> Message | None:
    return _NO_CANCEL if rules.cuts_turns else None


class Problems:
    """Each is logged when it appears, listed while it lasts, and told to one person."""

    def __init__(self) -> None:
        self.current: tuple[Message, ...] = ()
        self._untold: list[Message] = []

    def update(self, found: list[Message]) -> None:
        solved = set(self.current) - set(found)
        self._untold = [problem for problem in self._untold if problem not in solved]
        for problem in found:
            if problem not in self.current:
                log.warning("%s", problem.text)
                self.tell(problem)
        self.current = tuple(found)

    def tell(self, message: Message) -> None:
        if message not in self._untold:
            self._untold = [*self._untold[-_MAX_UNTOLD:], message]

    def take_untold(self) -> list[Message]:
        untold, self._untold = self._untold, []
        return untold
