"""The keys that a `set` changes: those that were typed, and those that follow from them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import exact
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.settings import load, selectors, values
from hydra_budgeter.settings.editing import value_in
from hydra_budgeter.settings.lines import PREFIX, Conf, Section, key_of

LOWERED_SOFT_PERCENT = 80
_IN_FOLDER = {"DIR": selectors.folders_typed_in, "PROJECT": selectors.projects_typed_in}


def typed(words: Sequence[str]) -> dict[str, str]:
    """Reads `KEY VALUE KEY VALUE…`."""
    changes: dict[str, str] = {}
    for word, value in zip_longest(words[::2], words[1::2]):
        if word.startswith("-"):
            raise UserError(f"There is no option {clipped(word)}.")
        if value is None:
            raise UserError(
                f'"{clipped(word.partition("://")[0])}" has no value. Write a key, a space and a '
                "value, such as `hard 20`. Put a value with a space or a $ in single quotes."
            )
        if (key := key_of(word.strip())) in changes:
            raise UserError(f"{clipped(key)} is given twice.")
        changes[key] = value
    return changes


def as_written(key: str, value: str, here: str) -> str:
    """A value for the file, where `.` would mean nothing. `here` is the folder that it means."""
    try:
        return _IN_FOLDER[key](here, value) if value and key in _IN_FOLDER else value
    except ValueError as error:
        raise UserError(f"{key}: {error}.") from None


def inherited_window(
    changes: Mapping[str, str], top: Section, environment: Mapping[str, str]
) -> dict[str, str]:
    """For a new budget that names none: $50 beside $20 a day is meant as $50 a day."""
    is_per_session = values.plain(changes.get("PER", "")).lower() in ("turn", "session")
    if is_per_session or any(changes.get(key) for key in ("PERIOD", "WINDOW", "QUOTA")):
        return {}
    window = {key: _in_force(key, top, environment) for key in ("PERIOD", "STARTS", "WINDOW")}
    return {
        key: value
        for key, value in window.items()
        if value and not values.is_none(value) and key not in changes
    }


def lowered_soft(conf: Conf, section: Section, environment: Mapping[str, str]) -> dict[str, str]:
    """A SOFT to go with the HARD of a section, if the one that it has would never warn."""
    is_top = section.name is None
    currency = _in_force("CURRENCY", conf.sections[0], environment) or "USD"
    hard = value_in(section, "HARD") or (exact(load.DEFAULT_HARD_MICRO_CENTS) if is_top else "")
    quota = value_in(section, "QUOTA")
    has_quota = bool(quota) and not values.is_none(quota)

    def parsed(text: str) -> int:
        return values.share(text) if has_quota else values.amount(text, values.currency(currency))

    # Each of these fails for a limit that is a share or none, which is in nobody's way.
    if is_top and not environment.get(f"{PREFIX}HARD", "").strip():
        with suppress(ValueError):
            if parsed(soft := environment.get(f"{PREFIX}SOFT", "")) > parsed(hard):
                raise UserError(
                    f"HARD={hard} would be under the SOFT of {soft.strip()} in the environment "
                    f"variable {PREFIX}SOFT, which this command can't lower. Remove that variable, "
                    f"or set it to {LOWERED_SOFT_PERCENT}%, and try again."
                )
    with suppress(ValueError):
        if parsed(value_in(section, "SOFT")) >= max(1, parsed(hard)):
            # Beside QUOTA, a percentage is one of the quota and not of HARD.
            points = exact(parsed(hard) * LOWERED_SOFT_PERCENT // 100)
            return {"SOFT": f"{points if has_quota else LOWERED_SOFT_PERCENT}%"}
    return {}


def _in_force(key: str, top: Section, environment: Mapping[str, str]) -> str:
    return environment.get(PREFIX + key, "").strip() or value_in(top, key)
