"""Kilo, which is built on OpenCode 1. It has the same tables, and loads the same plugin."""

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.agents.opencode.hooks import hooks_of
from hydra_budgeter.agents.opencode.log import OpenCodeLog
from hydra_budgeter.agents.opencode.rows import VERSION_1, Row, Tables
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.money import reported

_LAST_STEP = """(
    SELECT data FROM part WHERE message_id = this.id AND data LIKE '%"type":"step-finish"%'
    ORDER BY id DESC LIMIT 1)"""


class KiloLog(OpenCodeLog):
    """A message's cost takes in that of the subagents it has started, but its step's does not."""

    program = "kilo"

    @classmethod
    def is_channels_database(cls, name: str, here: LogLocation) -> bool:
        # Older builds gave these OpenCode's name, which in any other folder is OpenCode's own.
        has_old_name = not here.data_folder and OpenCodeLog.is_channels_database(name, here)
        return has_old_name or super().is_channels_database(name, here)

    @classmethod
    def tables_among(cls, names: set[str]) -> list[Tables]:
        first = VERSION_1._replace(related=_LAST_STEP) if "part" in names else VERSION_1
        return [first if each == VERSION_1 else each for each in super().tables_among(names)]

    def call_of(self, row: Row) -> Call:
        call, step = row.call, row.related
        return call._replace(
            # A fork copies its subagents' sessions too, under new ids.
            id=":".join(map(str, ("kilo", call.began_ms, *call.call_usage.tokens))),
            # The step names the model that a router, such as `kilo-auto`, has chosen.
            model=(step and step.full_model_name) or call.model,
            reported_micro_cents=reported(step.cost) if step else None,
            is_in_readings=True,
        )


AGENT = Agent(
    "kilo",
    "Kilo",
    Dialect(
        reports_cost=True,
        total_is_sum_of_log=True,
        result_is_last_call=True,
        input_includes_cache=False,
    ),
    KiloLog,
    hooks_of("kilo"),
    log_variables=("XDG_DATA_HOME", "KILO_DB"),
    shell_marker="KILO",
    resume_command="kilo --session",
    rank=9,
    name_pattern=r"(?<![a-z])kilo(code)?(?![a-z])",
    is_known_by_command=False,
)
