"""Checks that a cancel has worked."""

from enum import Enum, auto

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.identity import AccountKey
from hydra_budgeter.core.metering.calls import Call

DELIVERY_MS = 250
"""A call that ended this soon after a cancel may have ended before the cancel arrived."""
UPDATE_LAG_MS = 500
"""Updates carry no time, and may have waited this long in a pipe."""
IN_FLIGHT_MS = 5000
"""A cancel that works leaves no call running for this long."""


class Verdict(Enum):
    """What a call after a cancel comes to."""

    WAS_IN_FLIGHT = auto()
    CANCEL_AGAIN = auto()
    END_AGENT = auto()


class SentCancel:
    """One cancel, and the calls that have come since. A call that was in flight may finish."""

    def __init__(self, at_ms: int, cause: AccountKey | None) -> None:
        self._at_ms, self._cause = at_ms, cause
        self._last_call_ms: dict[str, int] = {}
        """When each thread's last call ended. A thread makes one call at a time."""
        self._is_defied = False
        self._quiet_until_ms = at_ms + DELIVERY_MS
        """Calls that end before this are no evidence."""

    def holds_for(self, account: Account) -> bool:
        """Whether an account is still a reason to stop. Used-up TURNS count only in its cause."""
        return account.level == "hard" or (account.key == self._cause and account.is_exhausted)

    def judge(self, calls: list[Call], misses_subagents: bool, now_ms: int) -> set[Verdict]:
        # A clock that is set back must not make every call look older than the cancel.
        if now_ms < self._at_ms:
            self._at_ms, self._quiet_until_ms = now_ms, now_ms
            self._last_call_ms.clear()
        return {self._after_call(call, misses_subagents) for call in calls}

    def _after_call(self, call: Call, misses_subagents: bool) -> Verdict:
        """Where cancels are known to miss a caller, a second one is no use.

        Nor is it then any use to wait for a call that is sure to follow.
        """
        is_beyond_cancel = call.outlives_cancel or (misses_subagents and bool(call.subagent))
        began_ms = max(call.began_ms, self._last_call_ms.get(call.subagent, 0))
        self._last_call_ms[call.subagent] = call.at_ms
        is_new = began_ms > self._at_ms or call.at_ms > self._at_ms + IN_FLIGHT_MS
        is_defiant = is_new or (is_beyond_cancel and call.goes_on)
        # It makes no difference when a cancel arrives that is sure to miss the caller.
        is_evidence = call.at_ms > self._quiet_until_ms or (
            call.outlives_cancel and not self._is_defied
        )
        if not (is_defiant and is_evidence):
            return Verdict.WAS_IN_FLIGHT
        was_defied, self._is_defied = self._is_defied, True
        if not (was_defied or is_beyond_cancel):
            return Verdict.CANCEL_AGAIN
        # If the calls still go on after this, the ending has failed, and is tried again.
        self._quiet_until_ms = call.at_ms + IN_FLIGHT_MS
        return Verdict.END_AGENT
