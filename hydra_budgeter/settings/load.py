"""Checks the entries against the model, and says where each fault is."""

import getpass
import os
import re
from collections.abc import Mapping
from difflib import get_close_matches
from typing import NamedTuple, TypeVar

from pydantic import ValidationError

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import MICRO_CENTS, exact
from hydra_budgeter.core.rules import TOTAL, Budget, OwnPrice, Rules
from hydra_budgeter.core.scopes import SCOPES
from hydra_budgeter.core.text import clipped
from hydra_budgeter.home import Home
from hydra_budgeter.settings import values
from hydra_budgeter.settings.lines import PREFIX, Conf, Entry, Section, read_conf
from hydra_budgeter.settings.model import BudgetKeys, InCurrency, PriceKeys, TopKeys

DEFAULT_SOFT_MICRO_CENTS = 5 * MICRO_CENTS
DEFAULT_HARD_MICRO_CENTS = 10 * MICRO_CENTS
MAX_SECTIONS = 1000
MAX_WARNINGS = 20

Keys = TypeVar("Keys", bound=InCurrency)


class Settings(NamedTuple):
    """The core's rules, and the keys that only the guard's other parts need."""

    rules: Rules = Rules()
    debug: bool = False
    feed: str = "auto"
    stop_reason: str = "refusal"
    warnings: tuple[str, ...] = ()
    estimate: bool | None = None
    """ESTIMATE as it was set. The rules have its default under hydra."""
    team_url: str = ""
    refuses_offline: bool = False
    on_alert: tuple[str, ...] = ()
    notify: tuple[str, ...] = ()
    metrics_address: tuple[str, int] | None = None
    keep_days: int | None = None
    """None folds nothing, and so stands while the settings can't be read."""


def load(home: Home) -> Settings:
    """Raises UserError, naming the file, the line and the key."""
    return settings_from(read_conf(home), home.environment)


def settings_from(conf: Conf, environment: Mapping[str, str]) -> Settings:
    """The environment's HYDRA_ACP_BUDGETER_ variables beat the keys above the first section."""
    if conf.unreadable:
        raise UserError(conf.unreadable[0])
    if len(conf.sections) > MAX_SECTIONS + 1:
        raise UserError(f"{conf.path} has over {MAX_SECTIONS} sections.")
    warnings = _unknown_variables(environment)
    top = _Block(conf, environment, conf.sections[0], TopKeys, warnings)
    keys = top.parsed(TopKeys)
    budgets = [top.budget(TOTAL, _with_default_limits(keys), keys)]
    prices = []
    lines = {TOTAL: "the keys above the first section"}
    for section in conf.sections[1:]:
        name, where = section.name or "", conf.where(section.line)
        if earlier := lines.get(name.lower()):
            raise UserError(f"{where}: [{clipped(name)}] is also the name of {earlier}. Rename it.")
        lines[name.lower()] = f"the section on line {section.line}"
        if priced := re.fullmatch(r"(?i)prices?\s*:\s*(.+)", name):
            block = _Block(conf, environment, section, PriceKeys, warnings)
            prices.append(block.price(priced[1], block.parsed(PriceKeys, currency=keys.currency)))
            continue
        if not re.fullmatch(r"\w[\w .:/@+&-]{0,63}", name):
            raise UserError(
                f"{where}: [{clipped(name)}] is not a budget's name. Use up to 64 letters, "
                "digits, spaces and dashes."
            )
        block = _Block(conf, environment, section, BudgetKeys, warnings)
        budget = block.budget(name, block.parsed(BudgetKeys, currency=keys.currency), keys)
        if (budget.soft_micro_cents, budget.hard_micro_cents, budget.turns) == (None, None, None):
            raise UserError(f"{where}: [{name}] has no limit. Give it SOFT, HARD or TURNS.")
        budgets.append(budget)
    refuses_uncounted = keys.uncounted == "refuse"
    limits_turns = keys.strict or any(budget.scope.ends_with_turn for budget in budgets)
    rules = Rules(
        tuple(budgets),
        keys.currency,
        keys.timezone or values.zone(""),
        keys.strict,
        keys.reserve,
        (limits_turns or refuses_uncounted) if keys.estimate is None else keys.estimate,
        keys.unmetered,
        tuple(prices),
        keys.team,
        keys.member or (_login_name() if keys.team_url else ""),
        values.place_of(keys.team_url),
        refuses_uncounted=refuses_uncounted,
    )
    return Settings(
        rules,
        _debug(keys, environment),
        keys.feed,
        keys.stop_reason,
        tuple(warnings),
        keys.estimate,
        keys.team_url,
        keys.team_offline == "refuse",
        keys.on_alert,
        keys.notify,
        (keys.metrics_host, keys.metrics_port) if keys.metrics_port else None,
        keys.keep,
    )


class _Block:
    """The entries of one section."""

    def __init__(
        self,
        conf: Conf,
        environment: Mapping[str, str],
        section: Section,
        model: type[InCurrency],
        warnings: list[str],
    ) -> None:
        self._conf, self._environment, self._section = conf, environment, section
        self._variables = _variables(environment) if section.name is None else {}
        self._entries: dict[str, Entry] = {}
        known = {name.upper() for name in model.model_fields}
        if section.name is not None:
            known.discard("CURRENCY")
        for entry in section.entries:
            where = conf.where(entry.line)
            if entry.key in known:
                if entry.value is None:
                    raise UserError(f"{where}: {entry.key} has no value. Write {entry.key}=value.")
                if not entry.value:
                    continue
                if (earlier := self._entries.get(entry.key)) and len(warnings) < MAX_WARNINGS:
                    warnings.append(
                        f"{where}: {entry.key} replaces the one on line {earlier.line}."
                    )
                self._entries[entry.key] = entry
            elif entry.key.lower() in TopKeys.model_fields.keys() - BudgetKeys.model_fields or (
                entry.key == "CURRENCY"
            ):
                raise UserError(
                    f"{where}: {entry.key} is for the top level only. "
                    "Move it above the first [section]."
                )
            elif len(warnings) < MAX_WARNINGS:
                warnings.append(f"{where}: {_unknown(entry.key, known)}")

    def where(self, key: str) -> str:
        if key in self._variables:
            return f"the environment variable {PREFIX}{key}"
        if entry := self._entries.get(key):
            return self._conf.where(entry.line)
        return self._conf.where(self._section.line) if self._section.line else "the default"

    def parsed(self, model: type[Keys], **inherited: str) -> Keys:
        texts = {key.lower(): entry.value or "" for key, entry in self._entries.items()}
        texts |= {key.lower(): value for key, value in self._variables.items()}
        try:
            return model.model_validate(texts | inherited, context=self._environment)
        except ValidationError as error:
            first = error.errors()[0]
            key = str(first["loc"][0]).upper()
            reason = first.get("ctx", {}).get("error", first["msg"])
            raise UserError(f"{self.where(key)}: {key}: {reason}.") from None

    def price(self, glob: str, keys: PriceKeys) -> OwnPrice:
        if keys.input is None or keys.output is None:
            missing = "INPUT" if keys.input is None else "OUTPUT"
            raise UserError(f"{self.where(missing)}: [price:{clipped(glob)}] needs {missing}.")
        cache_rates = keys.cache_write, keys.cache_read, keys.cache_write_1h
        return OwnPrice(glob, keys.input, keys.output, *cache_rates)

    def budget(self, name: str, keys: BudgetKeys, top: TopKeys) -> Budget:
        if keys.soft is not None and keys.hard is not None and keys.soft > keys.hard:
            raise UserError(
                f"{self.where('SOFT')}: SOFT={exact(keys.soft)} is above HARD={exact(keys.hard)} "
                f"({self.where('HARD')}). Lower SOFT or raise HARD."
            )
        if SCOPES[keys.per].ends_with_turn and keys.turns is not None:
            raise UserError(f"{self.where('TURNS')}: TURNS can't limit a PER=turn budget.")
        if keys.shared and not top.team_url:
            raise UserError(f"{self.where('SHARED')}: SHARED needs TEAM_URL, at the top level.")
        if keys.shared and SCOPES[keys.per].is_per_session:
            raise UserError(f"{self.where('PER')}: PER={keys.per} is one machine's. Remove SHARED.")
        if SCOPES[keys.per].is_per_member and not keys.shared:
            raise UserError(f"{self.where('PER')}: PER=member needs SHARED=true.")
        limits = keys.soft, keys.hard, keys.turns
        selectors = keys.agent, keys.model, keys.dir
        return Budget(name, *limits, keys.period, keys.per, *selectors, keys.shared, keys.project)


def _with_default_limits(keys: TopKeys) -> TopKeys:
    given = keys.model_fields_set
    hard = keys.hard if "hard" in given else DEFAULT_HARD_MICRO_CENTS
    soft = keys.soft
    if "soft" not in given:
        is_low = hard is not None and hard < DEFAULT_SOFT_MICRO_CENTS
        soft = (hard or 0) // 2 if is_low else DEFAULT_SOFT_MICRO_CENTS
    return keys.model_copy(update={"soft": soft, "hard": hard})


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        # The user has no name, as in a container with a bare uid.
        return f"uid-{os.getuid()}"


def _debug(keys: TopKeys, environment: Mapping[str, str]) -> bool:
    """The bare DEBUG is other programs' too, so a value that isn't ours is no error."""
    bare = values.BOOLEANS.get(environment.get("DEBUG", "").strip().lower())
    return keys.debug if bare is None or environment.get(PREFIX + "DEBUG") else bare


def _unknown(key: str, known: set[str]) -> str:
    nearest = get_close_matches(key[:64], sorted(known), n=1, cutoff=0)[0]
    return f"{clipped(key)} is not a setting and has no effect. Did you mean {nearest}?"


def _variables(environment: Mapping[str, str]) -> dict[str, str]:
    """By their keys. One that holds only spaces is as unset as an empty one."""
    return {
        name.upper().removeprefix(PREFIX): value.strip()
        for name, value in environment.items()
        if name.upper().startswith(PREFIX) and value.strip()
    }


def _unknown_variables(environment: Mapping[str, str]) -> list[str]:
    known = {name.upper() for name in TopKeys.model_fields} | {"CONF"}
    keys = [name.removeprefix(PREFIX) for name in environment if name.startswith(PREFIX)]
    return [
        f"the environment variable {clipped(PREFIX + key)}: {_unknown(key, known)}"
        for key in sorted(set(keys) - known)
    ]
