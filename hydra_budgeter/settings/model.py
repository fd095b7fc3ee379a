"""The keys, their defaults and their types. The environment beats the file."""

from collections.abc import Callable
from datetime import tzinfo
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationInfo
from pydantic_settings import BaseSettings, PydanticBaseSettingsSource, SettingsConfigDict

from hydra_budgeter.settings import values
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


Flag = Annotated[bool, _from(lambda text: values.choice(text, values.BOOLEANS))]
Words = Annotated[tuple[str, ...], _from(values.words)]


class InCurrency(BaseModel):
    model_config = ConfigDict(defer_build=True)

    # First, because amounts are checked against it. A section gets it from the top level.
    currency: Annotated[str, _from(values.currency)] = "USD"


class BudgetKeys(InCurrency):
    soft: Annotated[int | None, _money(*values.NONE)] = None
    hard: Annotated[int | None, _money(*values.NONE)] = None
    turns: Annotated[
        int | None, _from(lambda text: None if values.is_none(text) else values.count(text))
    ] = None
    period: Annotated[str | None, _from(lambda text: values.choice(text, values.PERIODS))] = None
    per: Annotated[str | None, _from(lambda text: values.choice(text, values.SCOPES))] = None
    agent: Words = ()
    model: Words = ()
    dir: Annotated[tuple[str, ...], _from(values.folders)] = ()
    shared: Flag = False


class PriceKeys(InCurrency):
    input: Annotated[int | None, _money(is_rate=True)] = None
    output: Annotated[int | None, _money(is_rate=True)] = None
    cache_write: Annotated[int | None, _money(is_rate=True)] = None
    cache_read: Annotated[int | None, _money(is_rate=True)] = None


class TopKeys(BaseSettings, BudgetKeys):
    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, enable_decoding=False, validate_default=False
    )

    timezone: Annotated[tzinfo | None, _from(values.zone)] = None
    strict: Flag = False
    reserve: Annotated[int | None, _money("auto")] = None
    estimate: Annotated[
        bool | None, _from(lambda text: values.choice(text, {"auto": None} | values.BOOLEANS))
    ] = None
    unmetered: Words = ()
    team_url: Annotated[str, _from(values.team_url)] = ""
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

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        """budgeter.conf's entries come in as the arguments, ranked under the environment."""
        return _WithoutBlanks(env_settings), init_settings


class _WithoutBlanks(PydanticBaseSettingsSource):
    """A variable that holds only spaces is as unset as an empty one."""

    def __init__(self, source: PydanticBaseSettingsSource) -> None:
        super().__init__(source.settings_cls)
        self._source = source

    def get_field_value(self, field: Any, field_name: str) -> tuple[Any, str, bool]:
        return self._source.get_field_value(field, field_name)

    def __call__(self) -> dict[str, Any]:
        return {key: text.strip() for key, text in self._source().items() if text.strip()}
