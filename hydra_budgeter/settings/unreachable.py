"""Warns of a section whose limit another budget always refuses first, and shows how to mend it."""

import shlex
from collections.abc import Iterator, Mapping

from hydra_budgeter.core.budgets import overlap
from hydra_budgeter.core.budgets.exclusions import NOT, excluded, included
from hydra_budgeter.core.budgets.rules import TOTAL, Budget, Rules
from hydra_budgeter.core.money import PERCENT, exact, rounded_up
from hydra_budgeter.core.periods import LAST_MS
from hydra_budgeter.core.wording.budget_wording import allowance, title
from hydra_budgeter.core.wording.remedies import SHELL_COMMAND
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.settings.selectors import KEYS

MAX_COMPARISONS = 10_000
"""Of one selector's word with another. In a huge file, only the widest budgets get their turn."""


def warnings(rules: Rules, wheres: Mapping[str, str]) -> Iterator[str]:
    """`wheres` has the place of each budget in the file."""
    widest_first = sorted(
        (budget for budget in rules.budgets if budget.can_refuse),
        key=lambda budget: sum(bool(included(words)) for words in budget.selection),
    )
    for section in rules.budgets[1:]:
        comparisons_left = MAX_COMPARISONS // len(rules.budgets)
        for other in widest_first:
            comparisons_left -= _word_count(other) * _word_count(section)
            if comparisons_left < 0:
                break
            if other is not section and (needed := _limits_needed(other, section, rules)):
                yield inert(_warning(other, section, needed, rules, wheres))
                break


def _word_count(budget: Budget) -> int:
    return sum(map(len, budget.selection)) or 1


def _limits_needed(other: Budget, section: Budget, rules: Rules) -> dict[str, int]:
    """What the limits of `other` must be for the section to be reached. Empty if it can be."""
    if not _can_hold_back(other, section, rules):
        return {}
    has_one_zone = other.is_shared == section.is_shared or rules.zone == rules.team_zone
    windows = overlap.windows_in_one(other, section, has_one_zone)
    if windows is None and not other.admits_nothing:
        return {}
    amount = section.hard_micro_cents if section.can_refuse else section.soft_micro_cents
    limits = {"hard": (amount, other.hard_micro_cents), "turns": (section.turns, other.turns)}
    needed = {}
    for key, (wanted, allowed) in limits.items():
        if wanted is not None:
            needed[key] = -(-wanted // (windows or 1))
            if allowed is None or allowed >= needed[key]:
                return {}
    return needed if overlap.counts_all_of(other, section) else {}


def _can_hold_back(other: Budget, section: Budget, rules: Rules) -> bool:
    if other.unit(rules.currency) != section.unit(rules.currency):
        return False
    # Other members can fill a team's budget. Still, nobody has chosen to stop at the default.
    if section.is_shared and not (other.is_shared or other.has_default_hard):
        return False
    # Without STRICT, most budgets are checked between turns, and so don't bound one.
    bounds_turns = rules.strict or other.scope.ends_with_turn
    return bounds_turns or not section.scope.ends_with_turn


def _warning(
    other: Budget, section: Budget, needed: dict[str, int], rules: Rules, wheres: Mapping[str, str]
) -> str:
    where = "The team's policy" if section.is_of_policy else wheres[section.name]
    name = title(other.name)
    default = ", as its HARD is not set" if other.has_default_hard and "hard" in needed else ""
    return (
        f"{where}: [{section.name}] can never be reached: {name} also covers its sessions, and "
        f"allows only {allowance(other, rules.currency)}{default}. {_mend(other, section, needed)}"
    )


def _mend(other: Budget, section: Budget, needed: dict[str, int]) -> str:
    if other.is_of_policy:
        return "Only a new `budgeter team publish` can raise that limit."

    def command(*words: str) -> str:
        budget = () if other.name == TOTAL else ("--budget", other.name)
        return f"`{SHELL_COMMAND} set {shlex.join((*words, *budget))}`"

    if exclusion := _exclusion(other, section):
        return f"To leave them to [{section.name}], run {command(*exclusion)} in a terminal."
    if other.is_ban:
        return f"To make an exception to that ban, exclude these sessions from it with a `{NOT}`."
    if other.has_default_hard and "hard" in needed and other.window.length_ms is None:
        mend = f"To do without that limit, run {command('hard', 'none')} in a terminal."
    else:
        raised = (word for key in needed for word in (key, _spelled(key, needed[key], other)))
        mend = f"To raise that limit, run {command(*raised)} in a terminal."
    if not (any(section.selection) or section.per or section.is_shared):
        mend += f" If [{section.name}] is meant for one project, give it a PROJECT instead."
    return mend


def _spelled(key: str, limit: int, budget: Budget) -> str:
    if key == "turns":
        return str(limit)
    return exact(rounded_up(limit)) + (PERCENT if budget.quota else "")


def _exclusion(other: Budget, section: Budget) -> tuple[str, str] | None:
    """The key and value that leave the section's sessions out of `other`, and no further ones.

    None if those sessions would then lack a limit of the same kind, or `other` would cover none.
    """
    keeps_amount = section.hard_micro_cents is not None or other.hard_micro_cents is None
    keeps_sum = section.per == other.per or not section.scope.is_per_session
    # With a shorter window, the section could be filled many times while `other` is filled once.
    own_ms, others_ms = (each.window.length_ms or LAST_MS for each in (section, other))
    keeps_pace = other.is_ban or own_ms >= others_ms
    parts = [each for each in zip(KEYS, section.selection, other.selection, strict=True) if each[1]]
    if len(parts) != 1 or not (keeps_amount and keeps_sum and keeps_pace):
        return None
    key, words, others_words = parts[0]
    is_all_it_covers = included(others_words) and set(included(others_words)) <= set(words)
    if excluded(words) or "*" in words or is_all_it_covers:
        return None
    return key.lower(), ", ".join((*others_words, *(NOT + word for word in words)))
