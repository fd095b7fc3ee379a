"""Keeps this home and the server on the team's newest policy."""

import json
from collections.abc import Awaitable, Callable
from contextlib import suppress

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import Home
from hydra_budgeter.settings.policy import Policy, all_remembered, remembered
from hydra_budgeter.store import files
from hydra_budgeter.team.server import Server

Adopt = Callable[[Policy], Awaitable[None]]
"""Checks a policy, remembers it and puts it in force. Raises UserError for a bad one."""


class PolicySync:
    """Takes a newer policy from the server, and gives an emptied server the one it knows."""

    def __init__(self, known: Policy | None, adopt: Adopt) -> None:
        self.known, self._adopt = known, adopt
        self._refused_ms = 0
        self.problem: Message | None = None

    def is_behind(self, policy_ms: int, rules: Rules) -> bool:
        return policy_ms > max(rules.policy_ms, self._refused_ms)

    async def keep_up(self, server: Server, policy_ms: int, rules: Rules) -> None:
        """Compares with the server's policy, published at `policy_ms`. Raises ServerError."""
        if self.known and policy_ms < self.known.at_ms:
            await server.restore(self.known)
        if not self.is_behind(policy_ms, rules):
            return
        try:
            if policy := await server.policy():
                await self._adopt(policy)
                self.known, self.problem = policy, None
        except UserError as error:
            self._refused_ms = policy_ms
            self.problem = Message(
                f"The team's newest policy can't be used here, so it is not in force. {error}",
                "Upgrade hydra-budgeter, or have the policy published again.",
            )


def remember(home: Home, team_place: str, policy: Policy) -> None:
    """Saves a policy in the home, and blocks. If that fails, the next process fetches it."""
    from filelock import FileLock

    with suppress(OSError):
        files.make_folder(home.own)
        with FileLock(home.policy_lock, 1, mode=0o600):
            known = remembered(home, team_place)
            if known is None or known.at_ms < policy.at_ms:
                policies = all_remembered(home) | {team_place: policy._asdict()}
                files.replace(home.policy, json.dumps(policies).encode(), durable=True)
