"""The keys, their defaults and their types."""

from collections.abc import Callable, Mapping
from datetime import tzinfo
from typing import Annotated

from pydantic import PlainValidator, ValidationInfo
from pydantic_settings import (
    BaseSettings,
    EnvSettingsSource,
    SettingsConfigDict,
)

from hydra_budgeter.core.periods import AT_MIDNIGHT, Starts
from hydra_budgeter.settings import selectors, times, values
from hydra_budgeter.settings import team_url as urls
from hydra_budgeter.settings.lines import PREFIX


def _from(parse: Callable[[str], object]) -> PlainValidator:
    return PlainValidator(lambda text: parse(text))


def _one_of(*names: str) -> PlainValidator:
    return _from(lambda text: values.choice(text, {name: name for name in names}))


def _money(*unset: str, is_rate: bool = False) -> PlainValidator:
    def parse(text: str, info: ValidationInfo) -> int | None:
        if text.strip().lower() in unset:
            return None
        return values.amount(text, info.data.get("currency", "USD"), is_rate)

    return PlainValidator(parse)


def _limit(text: str, info: ValidationInfo) -> int | values.Share | None:
    if text.strip().lower() in values.NONE:
        return None
    if info.data.get("quota"):
        return values.share(text)
    if values.is_percentage(text):
        return values.Share(values.share(text))
    return values.amount(text, info.data.get("currency", "USD"))


def _starts(text: str, info: ValidationInfo) -> Starts:
    return times.starts(text, info.data.get("period"))


Flag = Annotated[bool, _from(lambda text: values.choice(text, values.BOOLEANS))]
Length = Annotated[int | None, _from(times.length_ms)]
Globs = Annotated[tuple[str, ...], _from(selectors.globs)]


class InCurrency(BaseSettings):
    """Keys that hold amounts."""

    # Every value comes as text for its own parser, so none is JSON and no default is parsed.
    model_config = SettingsConfigDict(
        defer_build=True, enable_decoding=False, validate_default=False
    )

    # First, because amounts are checked against it. A section gets it from the top level.
    currency: Annotated[str, _from(values.currency)] = "USD"


class BudgetKeys(InCurrency):
    """The keys of a budget's section."""

    # Before the limits, which it makes percentages of itself, as PERIOD stands before STARTS.
    quota: Annotated[str | None, _from(lambda text: values.choice(text, values.QUOTAS))] = None
    soft: Annotated[int | values.Share | None, PlainValidator(_limit)] = None
    hard: Annotated[int | values.Share | None, PlainValidator(_limit)] = None
    turns: Annotated[
        int | None, _from(lambda text: None if values.is_none(text) else values.count(text))
    ] = None
    period: Annotated[str | None, _from(lambda text: values.choice(text, values.PERIODS))] = None
    starts: Annotated[Starts, PlainValidator(_starts)] = AT_MIDNIGHT
    window: Length = None
    per: Annotated[str | None, _from(lambda text: values.choice(text, values.SCOPES))] = None
    agent: Globs = ()
    model: Globs = ()
    # These two stay as typed, since their `~` and variables depend on the environment.
    dir: str = ""
    project: str = ""
    shared: Flag = False


class PriceKeys(InCurrency):
    """The keys of a [price:GLOB] section."""

    input: Annotated[int | None, _money(is_rate=True)] = None
    output: Annotated[int | None, _money(is_rate=True)] = None
    cache_write: Annotated[int | None, _money(is_rate=True)] = None
    cache_read: Annotated[int | None, _money(is_rate=True)] = None
    cache_write_1h: Annotated[int | None, _money(is_rate=True)] = None


class TopKeys(BudgetKeys):
    """The keys above the first section."""

    timezone: Annotated[tzinfo | None, _from(values.zone)] = None
    rate: Annotated[int | None, _from(values.exchange_rate)] = None
    strict: Flag = False
    reserve: Annotated[int | None, _money("auto")] = None
    wait: Length = None
    ask: Annotated[int | None, _money(*values.NONE, "false")] = None
    estimate: Annotated[
        bool, _from(lambda text: values.choice(text, values.BOOLEANS | {"auto": True}))
    ] = True
    unmetered: Annotated[tuple[str, ...], _from(values.words)] = ()
    # It stays as typed, as DIR does.
    logs: str = ""
    uncounted: Annotated[str, _one_of("warn", "refuse")] = "warn"
    keep: Annotated[int | None, _from(times.days)] = 400
    team_url: Annotated[str, _from(urls.checked)] = ""
    team: Annotated[str, _from(values.label)] = "default"
    member: Annotated[str, _from(values.label)] = ""
    team_offline: Annotated[str, _one_of("allow", "refuse")] = "allow"
    on_alert: Annotated[tuple[str, ...], _from(values.command)] = ()
    notify: Annotated[tuple[str, ...], _from(values.notify_urls)] = ()
    metrics_port: Annotated[int | None, _from(values.metrics_port)] = None
    metrics_host: str = "127.0.0.1"
    debug: Flag = False
    feed: Annotated[str, _one_of("auto", "intercept")] = "auto"
    stop_reason: Annotated[str, _one_of("refusal", "end_turn")] = "refusal"


class EnvironmentSource(EnvSettingsSource):
    """The HYDRA_ACP_BUDGETER_ variables of the environment that it is given, not the process's."""

    def __init__(self, model: type[BaseSettings], environment: Mapping[str, str]) -> None:
        self._environment = environment
        super().__init__(model, env_prefix=PREFIX)

    def _load_env_vars(self) -> dict[str, str]:
        """A variable that holds only spaces is as unset as an empty one."""
        variables = self._environment.items()
        return {name.lower(): text.strip() for name, text in variables if text.strip()}
