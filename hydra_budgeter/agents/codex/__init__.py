"""Codex: its hooks, its settings and its command line, as of version 0.177."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import msgspec

from hydra_budgeter.acp.shapes import count_at, member, text_at
from hydra_budgeter.agents.codex.control import end_turn
from hydra_budgeter.agents.codex.log import CodexLog, Usage, own_folder
from hydra_budgeter.agents.common import settings_layers
from hydra_budgeter.agents.common.agent import AcpExtensions, Agent
from hydra_budgeter.agents.common.answers import Answer, in_json
from hydra_budgeter.agents.common.hooks import Approval, Hooks, InstalledHook, Moment
from hydra_budgeter.agents.common.log import Environment
from hydra_budgeter.agents.common.settings_layers import decided_as, read_layer
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.prices import CallUsage
from hydra_budgeter.home import now_ms

SYSTEM_FOLDER = Path("/etc/codex")
"""Where an administrator keeps settings for all users."""
_REVIEW = (
    "Codex runs a hook only once you have reviewed it. Start `codex`, and trust the budgeter's "
    "hooks when it asks, or under /hooks. Until then it is unguarded, and `codex exec` won't "
    "say so."
)
_CONFIG = "config.toml"
_VALUE_FLAGS = {
    *("-a", "--ask-for-approval", "-c", "--config", "-C", "--cd", "-m", "--model"),
    *("-i", "--image", "-p", "--profile", "-s", "--sandbox", "--add-dir", "--enable", "--disable"),
    *("--local-provider", "--remote", "--remote-auth-token-env"),
}
_HEADLESS = {"exec", "e", "review"}


def _is_headless(command_line: Sequence[str]) -> bool:
    """`codex exec` is a single run. Any other Codex may be the server behind several screens."""
    arguments = iter(command_line)
    # The program may be a script, which comes after its interpreter and that one's flags.
    programs = islice((word for word in arguments if not word.startswith("-")), 2)
    if not any(map(_is_codex, programs)):
        return False
    for word in arguments:
        if word in _VALUE_FLAGS:
            next(arguments, None)
        elif word == "--" or not word.startswith("-"):
            return word in _HEADLESS
    return False


def _is_codex(program: str) -> bool:
    return re.fullmatch(r"codex(-[\w-]+|\.\w+)?", os.path.basename(program)) is not None


def _moment_of(usual: Moment, hook_input: object) -> Moment | None:
    """Only a compaction that the user has asked for is judged, and at PreCompact alone."""
    is_compacting = usual is Moment.REQUEST and text_at(hook_input, "kind").endswith("compaction")
    return None if is_compacting or text_at(hook_input, "trigger") == "auto" else usual


def _call_in(hook_input: object) -> Call | None:
    """It goes by Codex's own id for the request, as a relay may give all its answers one id."""
    if text_at(hook_input, "status") != "completed":
        return None
    usage = Usage()
    with suppress(msgspec.ValidationError):
        usage = msgspec.convert(member(hook_input, "token_usage"), Usage)
    name = f"request:{text_at(hook_input, 'request_id')}:{count_at(hook_input, 'attempt_number')}"
    model, subagent = text_at(hook_input, "model"), text_at(hook_input, "agent_id")
    return Call(f"codex:{name}", now_ms(), model, CallUsage(usage.tokens()), subagent)


def _output_for(answer: Answer) -> str:
    """A compaction is refused by the answer that stops other agents' turns."""
    if answer.event == "PreCompact":
        answer = answer._replace(refusal="", stop=answer.refusal)
    return in_json(answer)


def _unapproved(own_path: Path, hooks: Sequence[InstalledHook]) -> list[str]:
    """Names the events whose hooks the user has not trusted in their present form."""
    states = member(read_layer(own_path.with_name(_CONFIG)).value, "hooks", "state")
    paths = {own_path, own_path.parent.resolve() / own_path.name}

    def is_trusted(hook: InstalledHook) -> bool:
        event = re.sub(r"(?<!^)(?=[A-Z])", "_", hook.event).lower()
        found = (member(states, f"{path}:{event}:{hook.group}:{hook.number}") for path in paths)
        return any(
            text_at(state, "trusted_hash") == _hash_of(event, hook)
            and member(state, "enabled") is not False
            for state in found
        )

    return [hook.event for hook in hooks if not is_trusted(hook)]


def _hash_of(event: str, hook: InstalledHook) -> str:
    """Hashes a hook in the same way as Codex 0.172 to 0.177."""
    identity = {"event_name": event, "hooks": [{"async": False} | hook.body]}
    text = json.dumps(identity, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    return f"sha256:{hashlib.sha256(text.encode(errors='replace')).hexdigest()}"


def _marks_a_root(git_entry: Path) -> bool:
    """Codex passes over a `.git` folder with no HEAD, such as its own sandbox leaves behind."""
    return os.path.isfile(git_entry) or os.path.exists(git_entry / "HEAD")


def _switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    """Each trusted folder's config counts, from the repository's root down to this one."""
    system, user = SYSTEM_FOLDER, read_layer(own_path.with_name(_CONFIG))
    root = settings_layers.root_of(folder, _marks_a_root)
    main_root = settings_layers.main_root_of(root)

    def is_trusted(each: Path) -> bool:
        nearest_first = (each, root, main_root)
        levels = (text_at(user.value, "projects", str(at), "trust_level") for at in nearest_first)
        return next(filter(None, levels), "") == "trusted"

    downwards = [each for each in (*reversed(folder.parents), folder) if each.is_relative_to(root)]
    requirements = read_layer(system / "requirements.toml")
    layers = [
        read_layer(system / _CONFIG),
        user,
        *(read_layer(each / ".codex" / _CONFIG) for each in downwards if is_trusted(each)),
        read_layer(system / "managed_config.toml"),
        requirements,
    ]
    yield from decided_as(False, ["features.hooks", "features.codex_hooks"], layers)
    yield from decided_as(True, ["allow_managed_hooks_only"], [requirements])


_HOOKS = Hooks(
    own_folder,
    "hooks.json",
    {
        "SessionStart": Moment.OPENING,
        "UserPromptSubmit": Moment.PROMPT,
        "PreCompact": Moment.COMPACTION,
        "PreModelRequest": Moment.REQUEST,
        "PostModelRequest": Moment.RESPONSE,
        # Only this shows a message during a turn, and it is the only gate of older versions.
        "PreToolUse": Moment.CALL_AHEAD,
        "Stop": Moment.ANSWER,
        "Interrupt": Moment.INTERRUPTION,
        "SessionEnd": Moment.CLOSING,
    },
    Sign(),
    moment_of=_moment_of,
    call_in=_call_in,
    output_for=_output_for,
    first_versions={"PreModelRequest": "0.164.0", "PostModelRequest": "0.164.0"},
    shown_at=(Moment.PROMPT, Moment.CALL_AHEAD, Moment.ANSWER, Moment.INTERRUPTION),
    log_lag_seconds=0.15,
    can_stop=False,
    end_turn=end_turn,
    can_wait=True,
    shows_status_message=True,
    limit_of_stop="Outside `codex` and `codex exec`, as in an editor, a turn is only paused.",
    is_headless=_is_headless,
    has_side_threads=True,
    switches=_switches,
    approval=Approval(_unapproved, _REVIEW),
)
AGENT = Agent(
    "codex",
    "Codex",
    Dialect(
        reports_cost=False,
        repeats_on_cancel=True,
        subagents_outlive_cancel=True,
        input_includes_cache=False,
        output_includes_thoughts=True,
    ),
    CodexLog,
    _HOOKS,
    AcpExtensions(
        goal_methods=("_codex/session/goal_control",),
        subagent_separator=":subagent:",
        # Codex ends a turn whose model it could not reach with `end_turn`, and says so only here.
        failure_path=("_meta", "codex", "threadStatus", "type"),
        failure_word="systemError",
    ),
    log_variables=("CODEX_HOME",),
    shell_marker="CODEX_THREAD_ID",
    logs_quota=True,
    resume_command="codex resume",
    rank=3,
)
