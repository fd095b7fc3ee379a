"""Where pydantic-settings gets its values: a section of the file, and a handed-in environment."""

from collections.abc import Mapping

from pydantic.fields import FieldInfo
from pydantic_settings import BaseSettings, EnvSettingsSource, PydanticBaseSettingsSource

from hydra_budgeter.settings.lines import PREFIX, Entry


class SectionSource(PydanticBaseSettingsSource):
    """The entries that are in force in one section of the file, by their keys."""

    def __init__(self, model: type[BaseSettings], entries: Mapping[str, Entry]) -> None:
        super().__init__(model)
        self._entries = entries

    def get_field_value(self, field: FieldInfo, field_name: str) -> tuple[str | None, str, bool]:
        entry = self._entries.get(field_name.upper())
        return entry.value if entry else None, field_name, False

    def __call__(self) -> dict[str, str]:
        fields = self.settings_cls.model_fields
        found = (self.get_field_value(field, name) for name, field in fields.items())
        return {name: text for text, name, _ in found if text}


class EnvironmentSource(EnvSettingsSource):
    """The HYDRA_ACP_BUDGETER_ variables of the environment that it is given, not the process's."""

    def __init__(self, model: type[BaseSettings], environment: Mapping[str, str]) -> None:
        self._environment = environment
        super().__init__(model, env_prefix=PREFIX)

    def _load_env_vars(self) -> dict[str, str]:
        """A variable that holds only spaces is as unset as an empty one."""
        variables = self._environment.items()
        return {name.lower(): text.strip() for name, text in variables if text.strip()}
