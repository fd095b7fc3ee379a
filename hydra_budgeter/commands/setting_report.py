"""What a `set` says to its user, and what it leaves in the log."""

import re
import shlex
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from hydra_budgeter.core.budgets.rules import TOTAL, Budget, Rules
from hydra_budgeter.core.money import PERCENT, spell
from hydra_budgeter.core.wording import budget_wording
from hydra_budgeter.core.wording.remedies import Audience, higher_cap_command
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.settings import load, selectors, values
from hydra_budgeter.settings.editing import value_in
from hydra_budgeter.settings.lines import PREFIX, Section
from hydra_budgeter.settings.load import Settings
from hydra_budgeter.settings.model import BudgetKeys

_SECRET_KEYS = ("TEAM_URL", "NOTIFY", "ON_ALERT")
"""Their values are never shown. The arguments of ON_ALERT's command may hold a token."""
_LONGEST_LOGGED = 2000


class Edit(NamedTuple):
    """The changes to one section, and the settings that they have led to."""

    before: Section
    is_new: bool
    asked: dict[str, str]
    implied: dict[str, str]
    """The window that a new section inherits, or else a SOFT that was lowered."""
    settings: Settings
    sections: list[Section]
    """All that the file has now."""

    @property
    def changed(self) -> dict[str, str]:
        changes = self.asked | self.implied
        return {key: new for key, new in changes.items() if new != value_in(self.before, key)}

    @property
    def budget(self) -> Budget | None:
        """None for a price, and for keys such as STRICT, which are no budget's."""
        name = self.before.name or TOTAL
        budget_keys = BudgetKeys.model_fields.keys() - {"currency"}
        if not any(key.lower() in budget_keys for key in self.asked):
            return None
        return next((each for each in self.settings.rules.budgets if each.name == name), None)


def logged(edit: Edit) -> str:
    """It has no secret's value, and no password from a project's URL."""
    name, sentences = edit.before.name, []
    for key, new in edit.changed.items():
        old = value_in(edit.before, key) or "not set"
        earlier = "" if key in _SECRET_KEYS else f" (it was {old})"
        where = f" in [{name}]" if name else ""
        sentences.append(f"{'Set' if new else 'Unset'} {_shown(key, new)}{where}{earlier}.")
    text = f"Added [{name}], with {_listed(edit.changed)}." if edit.is_new else " ".join(sentences)
    return clipped(re.sub(r"://\S*@", "://", text), _LONGEST_LOGGED)


def said(
    edit: Edit, path: str, environment: Mapping[str, str], is_dry: bool, command: str
) -> Iterator[str]:
    """`command` is what the user types before a command's name."""
    yield from _about_new(edit, path, is_dry) if edit.is_new else _about_keys(edit, path, is_dry)
    is_reshaped = edit.is_new or any(key in selectors.KEYS for key in edit.changed)
    if is_reshaped and (budget := edit.budget) and budget.has_limit and not is_dry:
        yield _about_budget(budget, edit.settings)
        if edit.is_new:
            yield from _about_caps(budget, edit.settings.rules, command)
    if "HARD" in edit.changed and not is_dry:
        yield from _about_shares(edit)
    if edit.before.name is None:
        yield from _about_no_hard(edit, command)
        for key in edit.asked | edit.implied:
            if environment.get(PREFIX + key, "").strip():
                yield f"Warning: the environment variable {PREFIX}{key} beats it."
    yield from (f"Warning: {each}" for each in edit.settings.warnings)


def _shown(key: str, value: str) -> str:
    return key if key in _SECRET_KEYS or not value else f"{key}={value}"


def _listed(changes: Mapping[str, str]) -> str:
    return ", ".join(_shown(key, value) for key, value in changes.items() if value)


def _about_new(edit: Edit, path: str, is_dry: bool) -> Iterator[str]:
    verb = "Would add" if is_dry else "Added"
    yield f"{verb} [{edit.before.name}] to {path}, with {_listed(edit.asked)}."
    if edit.implied:
        yield f"It also has {_listed(edit.implied)}, copied from the main budget."


def _about_keys(edit: Edit, path: str, is_dry: bool) -> Iterator[str]:
    where = f"[{edit.before.name}] of {path}" if edit.before.name else path
    for key, new in edit.asked.items():
        old, verb = value_in(edit.before, key), "set" if new else "unset"
        if old == new:
            yield f"{_shown(key, new)} is {'already' if new else 'not set'} in {where}."
        elif is_dry:
            yield f"Would {verb} {_shown(key, new)} in {where}."
        else:
            earlier = f" It was {old}." if old and key not in _SECRET_KEYS else ""
            yield f"{verb.title()} {_shown(key, new)} in {where}.{earlier}"
    if soft := edit.implied.get("SOFT"):
        whole = "the quota" if edit.budget and edit.budget.quota else "HARD"
        yield (
            f"{'Would lower' if is_dry else 'Lowered'} SOFT from {value_in(edit.before, 'SOFT')} "
            f"to {soft} of {whole}, so that the warning still comes before the limit."
        )


def _about_budget(budget: Budget, settings: Settings) -> str:
    main = "The budget" if settings.rules.is_nameless(TOTAL) else "The main budget"
    name = main if budget.name == TOTAL else f'Budget "{budget.name}"'
    verb = "allow" if budget.can_refuse else "warn at"
    amount = budget_wording.allowance(budget, settings.rules.currency)
    sessions = budget_wording.sessions(budget.selection)
    ending = f" {sessions}" if sessions else ", and covers all sessions"
    return f"{name} is set to {verb} {amount}{ending}."


def _about_caps(budget: Budget, rules: Rules, command: str) -> Iterator[str]:
    """Someone who makes more room would otherwise be surprised by a cap that stays as it was."""
    main_hard, hard = rules.budgets[0].hard_micro_cents, budget.hard_micro_cents
    is_roomier = main_hard and hard and hard > main_hard and any(budget.selection)
    for cap in rules.budgets[1:] if is_roomier and budget.scope.is_stored else ():
        if cap.scope.ends_with_turn and cap.hard_micro_cents and not any(cap.selection):
            yield (
                f"[{cap.name}] still allows only {budget_wording.allowance(cap, rules.currency)}, "
                "here as elsewhere. To raise that: "
                f"{higher_cap_command(cap, Audience(rules, command=command))}"
            )


def _about_shares(edit: Edit) -> Iterator[str]:
    """Names the caps on a turn that have followed the main HARD, or that have none to follow."""
    rules, edited = edit.settings.rules, edit.before.name
    for section in edit.sections[1:]:
        share = value_in(section, "HARD")
        budget = next((each for each in rules.budgets if each.name == section.name), None)
        is_share = share.endswith(PERCENT) and not (budget and budget.quota)
        if not (is_share and edited in (None, section.name)):
            continue
        if budget is None or budget.hard_micro_cents is None:
            state = "zero" if rules.budgets[0].is_ban else "off"
            yield (
                f"[{section.name}] caps no turn, as its {share} is a share of a limit that is "
                f"{state}. For a cap of its own, give it an amount."
            )
        elif edited is None:
            amount = budget_wording.allowance(budget, rules.currency)
            yield f"[{section.name}] follows it, and now allows {amount}."


def _about_no_hard(edit: Edit, command: str) -> Iterator[str]:
    rules, hard = edit.settings.rules, edit.asked.get("HARD")
    if hard == "" and rules.budgets[0].has_default_hard:
        default = spell(load.DEFAULT_HARD_MICRO_CENTS, rules.currency)
        yield f"The default of {default} applies. For no limit: {command} set hard none"
    if hard and values.is_none(hard) and rules.budgets[0].hard_micro_cents is None:
        old = value_in(edit.before, "HARD")
        had_limit = old and not values.is_none(old)
        back = f" with `{command} set hard {shlex.quote(old)}`" if had_limit else ""
        yield (
            f"This limit is now off until you set it again{back}. "
            f"For a break that ends by itself, use `{command} pause 1h` instead."
        )
