"""OpenCode 1 and 2, which have one command, one folder of data and one of settings."""

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.opencode.hooks import hooks_of
from hydra_budgeter.agents.opencode.log import OpenCodeLog
from hydra_budgeter.core.metering.dialects import Dialect

AGENT = Agent(
    "opencode",
    "OpenCode",
    # The last two hold only for version 1. Each of them keeps a charge from being made twice
    # there, and takes nothing from the calls in version 2's log.
    Dialect(
        reports_cost=True,
        total_is_sum_of_log=True,
        input_includes_cache=False,
        fork_keeps_total=True,
        result_is_last_call=True,
    ),
    OpenCodeLog,
    hooks_of("opencode"),
    log_variables=("XDG_DATA_HOME", "OPENCODE_DB"),
    shell_marker="OPENCODE",
    resume_command="opencode --session",
    rank=2,
)
