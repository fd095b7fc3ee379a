"""How a running guard is, and its word on that to the log, to `status` and to sessions."""

import logging

from hydra_budgeter.core.ledger.ledger import Ledger
from hydra_budgeter.core.ledger.rows import ALL_BUDGETS, Entry
from hydra_budgeter.core.money import spell
from hydra_budgeter.core.session.context import FrontEnd
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.guard.problems import Problems
from hydra_budgeter.home import Home
from hydra_budgeter.store.runs import GuardReport, RunFile
from hydra_budgeter.store.store import Outcome

log = logging.getLogger(__name__)


class Health:
    """Gathers a guard's problems, and keeps its run file up with them."""

    def __init__(self, home: Home, ledger: Ledger, front_end: FrontEnd) -> None:
        """A guard that makes no entries has no run file, and `status` doesn't know of it."""
        self._ledger, self._front_end = ledger, front_end
        self._run_file = RunFile(home, ledger.writer) if front_end.makes_entries else None
        self.problems = Problems()
        self.is_connected = False
        self._has_saved = False
        self.save_failure: Message | None = None
        self._outcome = Outcome()
        self._report = GuardReport()
        self._cleared_reset: int | None = None

    def note(self, outcome: Outcome) -> None:
        """Take in how an exchange with the store went."""
        # One lost race for the lock is no news.
        is_first_lost_race = outcome.is_locked_out and not self._outcome.failure
        self.save_failure = None if is_first_lost_race and self._has_saved else outcome.failure
        self._has_saved |= outcome.failure is None
        self._outcome = outcome
        for incident in outcome.incidents:
            if incident.kind != "reset":
                self.problems.tell(Message(incident.fact, incident.advice))
        reset_number = self._ledger.facts.last_reset(ALL_BUDGETS).reset_number
        is_newly_reset = self._cleared_reset is not None and reset_number > self._cleared_reset
        if is_newly_reset and not outcome.incidents:
            log.info("reset: spend starts again at zero.")
        self._cleared_reset = reset_number

    def update(self, problems: list[Message], refusing: Message | None) -> bool:
        """Takes the problems of the guard's other parts. Says whether its report has changed."""
        found = [*problems, *self._outcome.problems]
        if self.save_failure:
            fact, advice = self.save_failure
            carries_on = Message(fact, f"{advice} Until then, limits hold here from memory.")
            found.append(self.obstacle() or carries_on)
        self.problems.update(found)
        rules, before = self._ledger.rules, self._report
        self._report = GuardReport(
            rules,
            getattr(rules.zone, "key", None) or "",
            self.is_connected,
            refusing.text if refusing else "",
            self.problems.current,
            is_saving=self.save_failure is None,
            policy_zone_name=str(rules.policy_zone or ""),
        )
        return self._report != before

    @property
    def last_failure(self) -> Message:
        return self.save_failure or Message("It has not answered.")

    def obstacle(self) -> Message | None:
        """Why the state of the store allows no prompt, if it doesn't."""
        failure = self.last_failure
        if not self._front_end.refuses_when_unable:
            return None
        if not self._ledger.budgets:
            lack = "read its ledger"
        elif self._front_end.must_record and not self._has_saved:
            lack = "record their cost"
        else:
            return None
        return Message(
            f"The budgeter refuses prompts, as it can't {lack}. {failure.fact}", failure.advice
        )

    def give_sign_of_life(self) -> None:
        """Blocks."""
        if self._run_file:
            self._run_file.publish(self._report)

    def report_unsaved(self) -> None:
        entries = [row for row in self._ledger.unwritten.values() if isinstance(row, Entry)]
        currency = self._ledger.rules.currency
        if lost := sum(entry.micro_cents for entry in entries if entry.currency == currency):
            reason = f" {self._outcome.failure.fact}" if self._outcome.failure else ""
            log.error("%s of spend could not be saved.%s", spell(lost, currency), reason)

    def leave(self) -> None:
        run_file, self._run_file = self._run_file, None
        if run_file:
            run_file.release()
