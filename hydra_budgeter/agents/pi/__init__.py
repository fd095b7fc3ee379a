"""pi: its extension, and how pi-acp reports."""

from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from hydra_budgeter.acp.shapes import count_at, list_at, member, text_at
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.hooks import Hooks, Moment
from hydra_budgeter.agents.common.log import Environment
from hydra_budgeter.agents.common.settings_layers import read_layer
from hydra_budgeter.agents.pi.log import PiLog, own_folder
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.money import reported
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.home import now_ms

_FILE = "extensions/hydra-budgeter.js"


def _call_in(hook_input: object) -> Call | None:
    """The extension tells of each call of a session that has no log, as with `--no-session`."""
    kinds = "input", "output", "cacheWrite", "cacheRead"
    tokens = Tokens(*(count_at(hook_input, "usage", kind) for kind in kinds))
    if not any(tokens):
        return None
    return Call(
        f"pi:{text_at(hook_input, 'call_id')}",
        now_ms(),
        text_at(hook_input, "answered_by"),
        CallUsage(tokens, count_at(hook_input, "usage", "cacheWrite1h")),
        reported_micro_cents=reported(member(hook_input, "cost")),
    )


def _switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    """`-path` turns an extension off, and so does `!pattern` unless there is a `+path`."""
    settings = read_layer(own_path.parent.with_name("settings.json"))
    entries = [each for each in list_at(settings.value, "extensions") if isinstance(each, str)]
    paths = _FILE, f"./{_FILE}", str(own_path)
    is_forced_on = any(f"+{path}" in entries for path in paths)
    for entry in entries:
        mark, pattern = entry[:1], entry[1:]
        matches = any(fnmatchcase(name, pattern) for name in (*paths, own_path.name))
        if (mark == "-" and pattern in paths) or (mark == "!" and matches and not is_forced_on):
            yield f"{entry} among the extensions in {settings.path}"


# pi has no hooks. An extension runs the hook command, and these are that extension's events.
_HOOKS = Hooks(
    own_folder,
    _FILE,
    {
        "session_start": Moment.OPENING,
        "input": Moment.PROMPT,
        "side_call": Moment.COMPACTION,
        "turn_start": Moment.CALL_AHEAD,
        "unlogged_request": Moment.REQUEST,
        "unlogged_response": Moment.RESPONSE,
        "answered": Moment.ANSWER,
        "interrupted": Moment.INTERRUPTION,
        "session_shutdown": Moment.CLOSING,
    },
    Sign(comes_before_call=True),
    call_in=_call_in,
    # It would show an opening hook's message above the session's history, where nobody looks.
    shown_at=(Moment.PROMPT, Moment.CALL_AHEAD, Moment.ANSWER),
    own_prompts=("<extension>",),
    can_wait=True,
    plugin=Path(__file__).with_name("plugin.js"),
    switches=_switches,
)
AGENT = Agent(
    "pi",
    "pi",
    Dialect(reports_cost=False, input_includes_cache=False, output_includes_thoughts=True),
    PiLog,
    _HOOKS,
    log_variables=("PI_CODING_AGENT_DIR", "PI_CODING_AGENT_SESSION_DIR"),
    shell_marker="PI_CODING_AGENT",
    resume_command="pi --session",
    rank=5,
    # A whole word, but neither the fork oh-my-pi, which has its own folders, nor `ssh pi@host`.
    name_pattern=r"(?<![a-z0-9])(?<!oh-my-)pi(?![a-z0-9]|@(?!latest$|\d+(\.\d+){0,2}$))",
    is_known_by_command=False,
)
