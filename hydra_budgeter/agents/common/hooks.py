"""Describes an agent's hooks: when they run, what they are told, and which answers it obeys."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from hydra_budgeter.agents.common.answers import Answer, in_json
from hydra_budgeter.agents.common.log import Environment, LogLocation
from hydra_budgeter.core.metering.calls import Call
from hydra_budgeter.core.metering.proofs import Sign

HOOK_NAME = "budgeter"


class Moment(Enum):
    """Where a session stands when a hook runs."""

    OPENING = auto()
    """It has opened, or has been given another model."""
    PROMPT = auto()
    COMPACTION = auto()
    """The user has asked for one. It is refused as a prompt is, and starts no turn."""
    CALL_AHEAD = auto()
    """It is between two calls. The hook proves a call, and can stop the turn."""
    REQUEST = auto()
    """A request is about to be sent. The hook can stop the turn, but proves no call."""
    RESPONSE = auto()
    """A request is over. The hook counts its call, if the session has no log."""
    ANSWER = auto()
    INTERRUPTION = auto()
    """The turn is over without an answer."""
    CLOSING = auto()


class InstalledHook(NamedTuple):
    """One of the budgeter's hooks, and its position in the agent's settings."""

    event: str
    group: int
    number: int
    body: dict[str, Any]

    @property
    def path(self) -> tuple[str | int, ...]:
        return "hooks", self.event, self.group, "hooks", self.number


class Approval(NamedTuple):
    """Describes an agent that skips a hook until its user has reviewed it."""

    unapproved: Callable[[Path, Sequence[InstalledHook]], list[str]]
    """Given the file of hooks and those in it, gives the events whose hooks it would skip."""
    advice: str
    """Tells the user how to approve them."""


class HookContext(NamedTuple):
    """What an adapter is shown of one hook, and of the agent that has run it."""

    hook_input: object
    """The hook's JSON, without its lists and long texts."""
    environment: Environment
    command_line: Sequence[str]


class Hooks(NamedTuple):
    """How an agent calls the budgeter, and what it does with the answers."""

    folder: Callable[[LogLocation], str]
    """Gives the folder of the user's settings for this agent."""
    file: str
    """The file in that folder that `setup --terminal` writes the hooks to."""
    moments: Mapping[str, Moment]
    """The agent's names for its events, and what each one means."""
    sign: Sign
    """What a hook at `Moment.CALL_AHEAD` proves about the agent's calls."""

    # How its hooks' input is read. Each of these is given that input, as in `HookContext`.
    moment_of: Callable[[Moment, object], Moment | None] = lambda usual, hook_input: usual
    """Corrects the moment of an event that has several meanings. None passes the hook over."""
    call_in: Callable[[object], Call | None] = lambda hook_input: None
    """The call that a hook at `Moment.RESPONSE` tells of. None if the request has failed."""
    next_model: Callable[[HookContext], str] | None = None
    """The model that the session will call, where the input has no `model`. Empty if unknown."""
    is_unasked: Callable[[object], bool] | None = None
    """Whether a hook at `Moment.REQUEST` is of a turn without a prompt. This may read files."""
    subagent_in: Callable[[object], str] | None = None
    """The subagent that a hook is from, for an agent whose `agent_id` can't be taken as it is."""
    session_of: Callable[[object, Environment], str] | None = None
    """Finds the session of a subagent whose hooks give its own id as the session's."""
    marker: str = ""
    """For an agent that also runs other agents' hooks: a variable that it sets only for hooks."""

    # How the agent behaves in a session.
    output_for: Callable[[Answer], str] = in_json
    """Words an answer as the agent reads it. It is not asked where there is nothing to say."""
    shown_at: tuple[Moment, ...] = (Moment.OPENING, Moment.PROMPT, Moment.CALL_AHEAD, Moment.ANSWER)
    """Where its user sees a warning. One also goes with any refusal, and any stop that it obeys."""
    log_lag_seconds: float = 0
    """How long after a hook has begun the call before it may still reach the log."""
    own_prompts: tuple[str, ...] = ()
    """The openings of the prompts that the agent sends to itself."""
    can_stop: bool = True
    """False if no answer ends a turn. The hook then interrupts an agent that `is_headless`, or
    else tries `end_turn`, or else pauses the turn by not answering."""
    end_turn: Callable[[HookContext], bool] | None = None
    """Ends a turn, with its subagents, from inside a hook. It gives False if it could not."""
    hold_seconds: Callable[[HookContext], float] = lambda hook: math.inf
    """How long a hook may pause a turn. It then denies the tool, and tells the model to end.
    This is asked again and again during the pause."""
    can_wait: bool = False
    """True if a prompt may wait for room in its hook: the agent makes no call meanwhile, and its
    user can get out of the wait."""
    was_cancelled: Callable[[object, int], bool] = lambda hook_input, since_ms: False
    """Whether the user has cancelled the waiting prompt, for an agent that lets its hook run on."""
    shows_status_message: bool = False
    """True if it shows a hook's `statusMessage` for as long as the hook runs."""
    shows_output_at_once: bool = False
    """True if it shows what a hook prints while that still runs, such as the reason for a pause."""
    limit_of_stop: str = ""
    """For `doctor`: a sentence on where a stop is less than the end of the turn."""
    stops_in_silence: bool = False
    """True if no hook reports the end of a turn that the budgeter has stopped."""
    is_headless: Callable[[Sequence[str]], bool] = lambda command_line: False
    """Whether the agent's process is a single run that prints none of a hook's answers."""
    lacks_screen: Callable[[Sequence[str]], bool] = lambda command_line: False
    """Whether it is any other single run, which prints a refusal, but not why a prompt waits."""
    has_side_threads: bool = False
    """True if a hook whose transcript_path is null comes from a thread beside the session, such
    as one that writes a title. This does not apply while the agent is headless."""

    # The form of its settings.
    plugin: Path | None = None
    """For an agent that has plugins and no hooks: what follows `plugin_head.js` in `file`."""
    timeout_units: int = 1
    """How many of the units in which it reads a hook's timeout make a second."""
    longest_timeout_seconds: int = 2**31
    takes_comments: bool = False
    takes_last_commas: bool = False
    """True if it allows a comma after the last item of an object or a list."""
    takes_byte_order_mark: bool = False
    first_versions: Mapping[str, str] = {}
    """The events that older versions lack, each with the first version that has it."""
    objects_to_unknown_events: bool = False
    """True if it makes its user confirm such an event. Without a version, none is installed."""
    shows_names: bool = False
    """True if it shows a hook's name beside a message, and the whole command if there is none."""

    # What can keep it from running hooks that are installed. `switches` and `trusts` are given
    # the file of hooks, the folder that the agent starts in, and its environment.
    switches: Callable[[Path, Path, Environment], Iterable[str]] = lambda *_: ()
    """Names each setting that turns the hooks off, and says where it is."""
    trusts: Callable[[Path, Path, Environment], bool] | None = None
    """Whether the folder is trusted, for an agent that skips hooks in other folders."""
    approval: Approval | None = None

    @property
    def gates_calls(self) -> bool:
        """Whether it has a hook between calls. Without one, a turn can't be stopped."""
        return Moment.CALL_AHEAD in self.moments.values()

    def may_wait(self, moment: Moment) -> bool:
        """Whether a hook at this moment may keep a prompt waiting."""
        return moment is Moment.PROMPT and self.can_wait

    def may_hold(self, moment: Moment) -> bool:
        """Whether a hook at this moment may pause a turn by not answering."""
        return moment in (Moment.CALL_AHEAD, Moment.REQUEST) and not self.can_stop
