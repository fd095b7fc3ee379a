"""The settings in force, kept up with budgeter.conf."""

import time
from contextlib import suppress

from hydra_budgeter.core.context import FrontEnd
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.messages import Message
from hydra_budgeter.core.rules import Rules, max_cost_budget
from hydra_budgeter.home import Home
from hydra_budgeter.settings.load import Settings, load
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
        return rules._replace(budgets=(), strict=False, estimate=True, refuses_uncounted=False)
    if front_end.sees_results and settings.estimate is None:
        rules = rules._replace(estimate=True)
    if max_cost_micro_cents is not None:
        budgets = max_cost_budget(max_cost_micro_cents), *rules.budgets
        rules = rules._replace(budgets=budgets, refuses_uncounted=True)
    if not can_cancel:
        rules = rules._replace(strict=False, can_cancel=False)
    return rules


class LiveSettings:
    """The last good settings, and the error in the file if it has one."""

    def __init__(self, home: Home) -> None:
        self._home, self._path = home, home.conf
        self._signature: files.Signature = None
        self.current = Settings(rules_without_limits(home))
        self.error = ""
        self.were_ever_good = False
        self.accept(self.read(is_reload=False))

    def has_changed(self) -> bool:
        return self._look() != self._signature

    def read(self, is_reload: bool = True) -> tuple[files.Signature, Settings | UserError]:
        """Blocks. Nothing changes until `accept`."""
        signature = self._look()
        if is_reload and not (signature and signature[2]):
            time.sleep(_SAVE_SECONDS)
            signature = self._look()
        try:
            return signature, load(self._home)
        except UserError as error:
            return signature, error
        except Exception as error:
            # Exiting would leave every session unguarded.
            return signature, UserError(f"Can't read {self._path}: {type(error).__name__}.")

    def accept(self, result: tuple[files.Signature, Settings | UserError]) -> None:
        self._signature, settings = result
        if isinstance(settings, UserError):
            self.error = str(settings)
        else:
            self.current, self.error, self.were_ever_good = settings, "", True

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
