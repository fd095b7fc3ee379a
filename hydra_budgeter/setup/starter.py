"""The first budgeter.conf, and the limits that `setup` is given for one that exists."""

from collections.abc import Mapping
from contextlib import suppress

from hydra_budgeter.commands.setting import set_keys
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import MICRO_CENTS, exact, spell
from hydra_budgeter.home import Home
from hydra_budgeter.settings import lines
from hydra_budgeter.settings.load import DEFAULT_HARD_MICRO_CENTS, load, settings_from
from hydra_budgeter.setup.limit_phrases import hard_limit, listed
from hydra_budgeter.setup.registration import guards_environment
from hydra_budgeter.setup.steps import Remarks, ToDo
from hydra_budgeter.store import files
from hydra_budgeter.store.database import NewerError
from hydra_budgeter.store.migrations.old_state import OldState
from hydra_budgeter.store.state_file import state_file

_ASK_MICRO_CENTS = 5 * MICRO_CENTS
_COPIED_KEYS = ("HARD", "SOFT", "PERIOD", "WINDOW", "QUOTA", "CURRENCY", "RATE")
"""These are copied from the environment, so that a guard without it has the same limits."""
_STARTER = """\
# The budgeter's settings. A change applies as soon as you save it.
# `budgeter doctor` checks this file, and `budgeter set hard 30` edits it for you.

# Prompts are refused once HARD is spent. The count starts again every PERIOD.
# You are warned at SOFT, which is an amount or a share of HARD.
{limits}

# Also stop a turn that is running when the limit is reached.
STRICT=true

# If there will be room this soon, a prompt waits for it and is not refused.
# This works under hydra, through `budgeter wrap`, and in a terminal if the agent can wait.
WAIT=10m

# At the limit, a dialog asks you whether to allow this much more. Only hydra and
# `budgeter wrap` can show it. In a terminal the prompt is refused; see `budgeter grant`.
ASK={ask}

# Each [section] is one more budget, and has the lines below its name.
# So put any other setting above this comment.

# One turn, which is a prompt and all the work that answers it, may spend half of
# the HARD above. An agent that is stuck in a loop then leaves you the other half.
[runaway]
PER=turn
HARD=50%
"""


def write_limits(home: Home, limits: dict[str, str], is_dry: bool) -> Remarks:
    """Raises UserError for a bad limit, and has then changed nothing."""
    if not (home.conf.exists() or home.conf.is_symlink()):
        yield from _write_starter(home, limits, is_dry)
    elif limits:
        yield from set_keys(home, limits, "", guards_environment(home), is_dry)
    else:
        yield f"Kept your settings in {home.conf}."
        try:
            load(home)
        except UserError as error:
            yield ToDo(f"Fix the settings, as no limit can be applied until then. {error}")


def _write_starter(home: Home, limits: dict[str, str], is_dry: bool) -> Remarks:
    variables = {**home.environment, **guards_environment(home)}
    copied = _filled({key: variables.get(lines.PREFIX + key, "") for key in _COPIED_KEYS})
    keys = copied | _filled(limits)
    data = _starter(keys).encode()
    rules = settings_from(lines.parse(data, home.conf), {}).rules
    if not is_dry:
        files.make_folder(home.conf.parent)
        files.replace(home.conf, data)
    yield f"{'Would write' if is_dry else 'Wrote'} {home.conf}: {_described(rules)}."
    for key in (key for key in copied if copied[key] != keys[key]):
        yield ToDo(f"Unset the variable {lines.PREFIX}{key}, as it overrides --{key.lower()}.")
    if rules.budgets[0].period and _has_npm_spend(home):
        yield "Spend counted by the npm package falls in no period. PERIOD=none keeps it."


def _filled(keys: Mapping[str, str]) -> dict[str, str]:
    """Those that have a value, each on one line."""
    return {key: " ".join(value.split()) for key, value in keys.items() if value.strip()}


def _starter(chosen: dict[str, str]) -> str:
    period = "none" if chosen.keys() & {"WINDOW", "QUOTA"} else "day"
    keys = {"HARD": exact(DEFAULT_HARD_MICRO_CENTS), "SOFT": "80%", "PERIOD": period} | chosen
    if "QUOTA" in chosen and "SOFT" not in chosen:
        # Beside QUOTA, 80% would be a share of the quota, and could be above HARD.
        keys["SOFT"] = "none"
    # These are checked by themselves first, so that an error names no line of an unwritten file.
    entries = [lines.Entry(key, value, 0) for key, value in keys.items()]
    rules = settings_from(lines.Conf(None, [lines.Section(None, 0, entries)], []), {}).rules
    ask = rules.from_dollars(_ASK_MICRO_CENTS) if rules.takes_dollars else _ASK_MICRO_CENTS
    # One yes adds at most half the limit, so that it can't dwarf a small one.
    ask = min(ask, (rules.budgets[0].hard_micro_cents or 0) // 2) or ask
    limits = "\n".join(f"{key}={value}" for key, value in keys.items())
    return _STARTER.format(limits=limits, ask=exact(ask))


def _described(rules: Rules) -> str:
    main, *caps = rules.budgets
    if main.admits_nothing:
        return "a limit of zero, which refuses every prompt"
    phrases = ["no hard limit" if main.hard_micro_cents is None else hard_limit(main, rules)]
    if main.soft_micro_cents is not None:
        phrases.append(f"a warning at {spell(main.soft_micro_cents, main.unit(rules.currency))}")
    return listed([*phrases, *(f"at most {hard_limit(cap, rules)}" for cap in caps)])


def _has_npm_spend(home: Home) -> bool:
    with suppress(OSError, NewerError):
        state = state_file.read(home).content
        return isinstance(state, OldState) and state.version == 1 and bool(state.rows)
    return False
