"""The settings in force, kept up with budgeter.conf."""

import time
from contextlib import suppress
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import Rules, max_cost_budget
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.session.context import FrontEnd
from hydra_budgeter.core.wording.messages import Message
from hydra_budgeter.home import Home
from hydra_budgeter.settings.lines import Conf, read_conf
from hydra_budgeter.settings.load import Settings, with_policy
from hydra_budgeter.settings.policy import Policy
from hydra_budgeter.settings.unchecked import rules_without_limits
from hydra_budgeter.store import files

_SAVE_SECONDS = 0.05
"""How long an editor may leave the file empty or absent while it saves."""


def rules_for(
    front_end: FrontEnd, settings: Settings, max_cost_micro_cents: int | None, can_cancel: bool
) -> Rules:
    """The settings' rules, as one front end applies them."""
    rules = settings.rules
    if not front_end.makes_entries:
        return rules._replace(
            budgets=(), strict=False, estimate=True, refuses_uncounted=False, server=""
        )
    if not front_end.can_cancel:
        return rules._replace(can_cancel=False)
    if max_cost_micro_cents is not None:
        budgets = max_cost_budget(max_cost_micro_cents), *rules.budgets
        rules = rules._replace(budgets=budgets, refuses_uncounted=True)
    if not can_cancel:
        rules = rules._replace(strict=False, can_cancel=False)
    return rules


class Read(NamedTuple):
    """One reading of the settings."""

    signature: files.Signature
    policies: dict[str, Policy]
    conf: Conf | None = None
    settings: Settings | None = None
    """With an error, these two are the last good file under the newest policy."""
    error: str = ""


class LiveSettings:
    """The last good settings, and the error in the file if it has one."""

    def __init__(self, home: Home) -> None:
        self._home, self._path = home, home.conf
        self._last = Read(None, {})
        self._policies: dict[str, Policy] = {}
        self.current = Settings(rules_without_limits(home))
        self.error = ""
        self.were_ever_good = False
        self.accept(self.read(is_reload=False))

    def has_changed(self) -> bool:
        return self._look() != self._last.signature or self._policies != self._last.policies

    def hear(self, team_place: str, policy: Policy) -> None:
        """It is kept here too, so that it holds on a full disk."""
        self._policies = {team_place: policy}

    def read(self, is_reload: bool = True) -> Read:
        """Blocks. Nothing changes until `accept`."""
        signature = self._look()
        if is_reload and not (signature and signature[2]):
            time.sleep(_SAVE_SECONDS)
            signature = self._look()
        read, home = Read(signature, self._policies, self._last.conf), self._home
        try:
            conf = read_conf(home)
            return read._replace(conf=conf, settings=with_policy(conf, home, read.policies))
        except UserError as error:
            read = read._replace(error=str(error))
        except Exception as error:
            # Exiting would leave every session unguarded.
            read = read._replace(error=f"Can't read {self._path}: {type(error).__name__}.")
        if read.conf and read.policies != self._last.policies:
            with suppress(UserError):
                return read._replace(settings=with_policy(read.conf, home, read.policies))
        return read

    def accept(self, read: Read) -> None:
        self._last, self.error = read, read.error
        if read.settings:
            self.current, self.were_ever_good = read.settings, True

    @property
    def refusing(self) -> Message | None:
        """Why every prompt is refused; None once there have been good settings."""
        if self.were_ever_good:
            return None
        return Message(f"The budgeter refuses prompts until its settings are fixed. {self.error}")

    @property
    def problems(self) -> list[Message]:
        if self.error and self.were_ever_good:
            return [Message(f"{self.error} The last good settings stay in force.")]
        return [Message(warning) for warning in self.current.warnings]

    def _look(self) -> files.Signature:
        with suppress(OSError):
            return files.signature(self._path)
        return None
