"""Checks the entries against the model, and says where each fault is."""

import getpass
import os
import re
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from itertools import islice
from typing import NamedTuple, TypeVar

from pydantic import ValidationError
from pydantic_settings import InitSettingsSource

from hydra_budgeter.core.budgets.rules import TOTAL, Budget, OwnPrice, Rules
from hydra_budgeter.core.budgets.scopes import SCOPES
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.money import DOLLARS, MICRO_CENTS, exact
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home
from hydra_budgeter.settings import layering, selectors, team_url, unreachable, values
from hydra_budgeter.settings.lines import PREFIX, Conf, Entry, Section, read_conf
from hydra_budgeter.settings.model import (
    BudgetKeys,
    EnvironmentSource,
    InCurrency,
    PriceKeys,
    TopKeys,
)
from hydra_budgeter.settings.policy import Policy, remembered
from hydra_budgeter.settings.values import Share

DEFAULT_SOFT_MICRO_CENTS = 5 * MICRO_CENTS
DEFAULT_HARD_MICRO_CENTS = 10 * MICRO_CENTS
MAX_SECTIONS = 1000
MAX_WARNINGS = 20

_MEANS_A_LIMIT = re.compile("LIMIT|MAX|BUDGET|CAP|COST|SPEND|AMOUNT|USD|DOLLAR").search
_PRICED = re.compile(r"(?i)prices?\s*:\s*(.+)").fullmatch
_MISPLACED_SHARE = (
    "a share needs QUOTA=5h or QUOTA=week beside it, or a section with PER=turn. "
    "Otherwise write an amount"
)
_Resolver = Callable[[str, Mapping[str, str]], tuple[str, ...]]
Keys = TypeVar("Keys", bound=InCurrency)


class Settings(NamedTuple):
    """The core's rules, and the keys that only the guard's other parts need."""

    rules: Rules = Rules()
    debug: bool = False
    feed: str = "auto"
    stop_reason: str = "refusal"
    warnings: tuple[str, ...] = ()
    team_url: str = ""
    refuses_offline: bool = False
    on_alert: tuple[str, ...] = ()
    notify: tuple[str, ...] = ()
    metrics_address: tuple[str, int] | None = None
    keep_days: int | None = None
    """None folds nothing, and so stands while the settings can't be read."""
    policy: Policy | None = None


def load(home: Home) -> Settings:
    """Raises UserError, naming the file, the line and the key."""
    return with_policy(read_conf(home), home, {})


def with_policy(conf: Conf, home: Home, heard: Mapping[str, Policy]) -> Settings:
    """With the team's newest policy that the home remembers, or that is `heard` from its place."""
    own = settings_from(conf, home.environment)
    place = own.rules.team_place
    known = (remembered(home, place), heard.get(place)) if own.team_url else ()
    policy = max(filter(None, known), key=lambda each: each.at_ms, default=None)
    if policy is None:
        return own
    try:
        published = rules_of(policy, home.environment)
    except UserError as error:
        return own._replace(warnings=(*own.warnings, f"{home.policy} is passed over. {error}"))
    settings = settings_from(conf, home.environment, published) if published.budgets else own
    return settings._replace(rules=settings.rules._replace(policy_ms=policy.at_ms), policy=policy)


def rules_of(policy: Policy, environment: Mapping[str, str]) -> Rules:
    """Its budgets, currency and zone. Raises UserError. Of this machine, it sees only `~`."""
    rules = settings_from(policy.as_conf(), {"HOME": environment.get("HOME", "")}).rules
    budgets = [each._replace(is_of_policy=True) for each in rules.budgets if each.is_shared]
    return rules._replace(budgets=tuple(budgets))


def settings_from(
    conf: Conf, environment: Mapping[str, str], policy: Rules | None = None
) -> Settings:
    """The environment's HYDRA_ACP_BUDGETER_ variables beat the keys above the first section."""
    if conf.unreadable:
        raise UserError(conf.unreadable[0])
    if len(conf.sections) > MAX_SECTIONS + 1:
        raise UserError(f"{conf.path} has over {MAX_SECTIONS} sections.")
    warnings = _unknown_variables(environment)
    top = _Block(conf, environment, conf.sections[0], warnings)
    keys = top.parsed(TopKeys)
    total = top.budget(TOTAL, _with_default_limits(keys), keys)
    has_default_hard = total.hard_micro_cents is not None and keys.hard is None
    budgets = [total._replace(has_default_hard=has_default_hard)]
    prices = []
    lines = {TOTAL: "the keys above the first section"}
    wheres = {TOTAL: conf.where(1)}
    for section in conf.sections[1:]:
        name, where = section.name or "", conf.where(section.line)
        if earlier := lines.get(name.lower()):
            raise UserError(f"{where}: [{clipped(name)}] is also the name of {earlier}. Rename it.")
        lines[name.lower()] = f"the section on line {section.line}"
        if priced := _PRICED(name):
            block = _Block(conf, environment, section, warnings)
            prices.append(block.price(priced[1], block.parsed(PriceKeys, currency=keys.currency)))
            continue
        if not re.fullmatch(r"\w[\w .:/@+&-]{0,63}", name):
            raise UserError(
                f"{where}: [{clipped(name)}] is not a budget's name. Use up to 64 letters, "
                "digits, spaces and dashes."
            )
        block = _Block(conf, environment, section, warnings)
        own = block.parsed(BudgetKeys, currency=keys.currency)
        budget = block.budget(name, own, keys)
        # A share limits nothing while the HARD that it is of is none, and that is no error.
        has_share = isinstance(own.hard, Share) or ("hard" in own.model_fields_set and own.soft)
        if budget.has_limit:
            budgets.append(budget)
            wheres[name] = where
        elif not has_share:
            raise UserError(
                f"{where}: [{name}] has no limit. Give it HARD, TURNS or a SOFT amount."
            )
    currency = keys.currency
    if policy:
        warnings += layering.overruled(budgets, policy, wheres)[:MAX_WARNINGS]
        currency = layering.currency_under(policy, keys, budgets, prices)
        budgets = layering.budgets_under(policy, keys, budgets, currency)
        if currency != policy.currency:
            warnings.append(
                f"The team's policy is in {policy.currency}, and this machine counts in "
                f"{currency}. What is priced here in {currency} doesn't count toward the team's "
                f"budgets. Set CURRENCY={policy.currency}."
            )
    policys_rate = policy.rate_micro_cents if policy and currency == policy.currency else None
    if keys.rate and currency == DOLLARS:
        warnings.append(f"{top.where('RATE')}: RATE has no effect, as CURRENCY is {DOLLARS}.")
    rules = Rules(
        tuple(budgets),
        currency,
        keys.timezone or values.zone(""),
        keys.strict,
        keys.reserve,
        keys.estimate,
        keys.unmetered,
        tuple(prices),
        keys.team,
        keys.member or (_login_name() if keys.team_url else ""),
        team_url.place_of(keys.team_url),
        refuses_uncounted=keys.uncounted == "refuse",
        wait_ms=keys.wait or 0,
        ask_micro_cents=keys.ask or 0,
        policy_zone=policy.zone if policy else None,
        home_folder=values.home_folder(environment) if keys.team_url else "",
        rate_micro_cents=None if currency == DOLLARS else keys.rate or policys_rate,
        log_folders=top.resolved("LOGS", values.log_folders, keys.logs),
    )
    warnings += islice(unreachable.warnings(rules, wheres), max(0, MAX_WARNINGS - len(warnings)))
    return Settings(
        rules,
        _debug(keys, environment),
        keys.feed,
        keys.stop_reason,
        tuple(warnings),
        keys.team_url,
        keys.team_offline == "refuse",
        keys.on_alert,
        keys.notify,
        (keys.metrics_host, keys.metrics_port) if keys.metrics_port else None,
        keys.keep,
    )


def keys_for(section: Section) -> set[str]:
    """Those that can stand in it."""
    if section.name is None:
        return {name.upper() for name in TopKeys.model_fields}
    model = PriceKeys if _PRICED(section.name) else BudgetKeys
    return {name.upper() for name in model.model_fields} - {"CURRENCY"}


class _Block:
    """The entries of one section."""

    def __init__(
        self, conf: Conf, environment: Mapping[str, str], section: Section, warnings: list[str]
    ) -> None:
        self._conf, self._environment, self._section = conf, environment, section
        self._variables = EnvironmentSource(TopKeys, environment) if section.name is None else None
        self._entries: dict[str, Entry] = {}
        known = keys_for(section)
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
                warnings.append(f"{where}: {unknown_key(entry.key, known)}")

    def where(self, key: str) -> str:
        if self._variables and key.lower() in self._variables():
            return f"the environment variable {PREFIX}{key}"
        if entry := self._entries.get(key):
            return self._conf.where(entry.line)
        return "the default" if self._section.name is None else self._conf.where(self._section.line)

    def parsed(self, model: type[Keys], **inherited: str) -> Keys:
        """The first source that has a key wins. The library's own sources are never built."""
        in_file = {key.lower(): entry.value for key, entry in self._entries.items()}
        of_file = InitSettingsSource(model, in_file | inherited)
        sources = (self._variables, of_file) if self._variables else (of_file,)
        try:
            return model(_build_sources=(sources, inherited))  # type: ignore[call-arg]
        except ValidationError as error:
            first = error.errors()[0]
            reason = first.get("ctx", {}).get("error", first["msg"])
            raise self._bad_value(str(first["loc"][0]).upper(), reason) from None

    def resolved(self, key: str, resolve: _Resolver, typed: str) -> tuple[str, ...]:
        try:
            return resolve(typed, self._environment) if typed else ()
        except ValueError as error:
            raise self._bad_value(key, error) from None

    def _bad_value(self, key: str, reason: object) -> UserError:
        return UserError(f"{self.where(key)}: {key}: {reason}.")

    def price(self, glob: str, keys: PriceKeys) -> OwnPrice:
        if keys.input is None or keys.output is None:
            missing = "INPUT" if keys.input is None else "OUTPUT"
            raise UserError(f"{self.where(missing)}: [price:{clipped(glob)}] needs {missing}.")
        cache_rates = keys.cache_write, keys.cache_read, keys.cache_write_1h
        return OwnPrice(glob, keys.input, keys.output, *cache_rates)

    def _soft_and_hard(self, keys: BudgetKeys, top: TopKeys) -> tuple[int | None, int | None]:
        """The two limits, with each share worked out."""
        hard = keys.hard
        if isinstance(hard, Share):
            if self._section.name is None or not SCOPES[keys.per].ends_with_turn:
                raise self._bad_value("HARD", _MISPLACED_SHARE)
            hard = hard.of(_amount_to_share(top))
        soft = keys.soft.of(hard) if isinstance(keys.soft, Share) else keys.soft
        if soft is None or hard is None or soft <= hard:
            return soft, hard
        if isinstance(keys.hard, Share):
            # Lowering the top level's HARD must not make this section an error.
            return hard, hard
        unit = "%" if keys.quota else ""
        raise UserError(
            f"{self.where('SOFT')}: SOFT={exact(soft)}{unit} is above HARD={exact(hard)}{unit} "
            f"({self.where('HARD')}). Lower SOFT or raise HARD."
        )

    def budget(self, name: str, keys: BudgetKeys, top: TopKeys) -> Budget:
        limits = *self._soft_and_hard(keys, top), keys.turns
        self._check_window(keys)
        if SCOPES[keys.per].ends_with_turn and keys.turns is not None:
            raise UserError(f"{self.where('TURNS')}: TURNS can't limit a PER=turn budget.")
        if keys.shared and not top.team_url:
            raise UserError(f"{self.where('SHARED')}: SHARED needs TEAM_URL, at the top level.")
        if keys.shared and SCOPES[keys.per].is_per_session:
            raise UserError(f"{self.where('PER')}: PER={keys.per} is one machine's. Remove SHARED.")
        if SCOPES[keys.per].is_per_member and not keys.shared:
            raise UserError(f"{self.where('PER')}: PER=member needs SHARED=true.")
        chosen = keys.agent, keys.model, self.resolved("DIR", selectors.folders, keys.dir)
        projects = self.resolved("PROJECT", selectors.projects, keys.project)
        per = "agent" if keys.quota else keys.per
        budget = Budget(name, *limits, keys.period, per, *chosen, keys.shared, projects)
        if keys.shared and keys.dir:
            budget = budget._replace(
                folder_names=selectors.folder_names(keys.dir, self._environment)
            )
        return budget._replace(starts=keys.starts, rolling_ms=keys.window, quota=keys.quota)

    def _check_window(self, keys: BudgetKeys) -> None:
        windows = {"PERIOD": keys.period, "WINDOW": keys.window, "QUOTA": keys.quota}
        given = [key for key, value in windows.items() if value]
        if len(given) > 1:
            raise UserError(
                f"{self.where(given[1])}: {given[1]} takes the place of {given[0]} "
                f"({self.where(given[0])}). Set one of them to none."
            )
        clashes = {
            "WINDOW": {"PER": SCOPES[keys.per].ends_with_turn},
            "QUOTA": {
                "SHARED": keys.shared,
                "PER": keys.per not in (None, "agent"),
                "TURNS": keys.turns is not None,
            },
        }
        for window in given:
            for key, is_clash in clashes.get(window, {}).items():
                if is_clash:
                    named = f"PER={keys.per}" if key == "PER" else key
                    raise UserError(f"{self.where(key)}: {named} can't be used with {window}.")
        if keys.quota and keys.soft is None and keys.hard is None:
            raise UserError(f"{self.where('QUOTA')}: QUOTA needs a limit, such as HARD=80%.")


def _with_default_limits(keys: TopKeys) -> TopKeys:
    """The defaults are amounts, so a share of a quota has none."""
    if keys.quota:
        return keys
    given = keys.model_fields_set
    hard = keys.hard if "hard" in given else DEFAULT_HARD_MICRO_CENTS
    soft = keys.soft
    if "soft" not in given:
        soft = DEFAULT_SOFT_MICRO_CENTS
        if isinstance(hard, int) and hard < soft:
            soft = hard // 2
    return keys.model_copy(update={"soft": soft, "hard": hard})


def _amount_to_share(top: TopKeys) -> int | None:
    """The top level's HARD, if it is money. A ban isn't, or it would spread to every session."""
    hard = _with_default_limits(top).hard
    return hard if isinstance(hard, int) and hard and not top.quota else None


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


def unknown_key(
    key: str, known: set[str], fault: str = "is not a setting and has no effect"
) -> str:
    return f"{clipped(key)} {fault}. Did you mean {_meant_key(key[:64], sorted(known))}?"


def _meant_key(key: str, known: list[str]) -> str:
    """Tries a close spelling, a word of it as in SOFT_LIMIT, HARD, and last any spelling."""
    best_first = (
        *get_close_matches(key, known),
        *key.split("_"),
        "HARD" if _MEANS_A_LIMIT(key) else "",
        *get_close_matches(key, known, cutoff=0),
    )
    return next(each for each in best_first if each in known)


def _unknown_variables(environment: Mapping[str, str]) -> list[str]:
    known = {name.upper() for name in TopKeys.model_fields} | {"CONF"}
    keys = [name.removeprefix(PREFIX) for name in environment if name.startswith(PREFIX)]
    return [
        f"the environment variable {clipped(PREFIX + key)}: {unknown_key(key, known)}"
        for key in sorted(set(keys) - known)
    ]
