import json
import os
import select
import time
from contextlib import suppress

from hydra_budgeter import agents
from hydra_budgeter.cli._home import settled_home
from hydra_budgeter.cli.hook import HOME, home_named
from hydra_budgeter.core.wording.text import clipped, inert
from hydra_budgeter.home import Home

CONTEXT = {"ignore_unknown_options": True, "allow_extra_args": True}
_INPUT_SECONDS = 1.0
_MAX_INPUT_BYTES = 64 * 2**20


def command(home: str = HOME) -> None:
    """Print an agent's status line: its session's cost, the nearest budget and the quota.

    The agent runs this itself, with JSON on stdin. `budgeter setup` offers to install it.
    """
    try:
        line = _line(home_named(home))
    except Exception as error:
        line = f"budgeter: no figures ({clipped(str(error), 80)}). Run `budgeter doctor`."
    print(inert(line))


def _line(home: Home) -> str:
    from hydra_budgeter.report.status_line import Redraw

    agent = next(each for each in map(agents.named, agents.names()) if each.status_line)
    assert agent.status_line is not None
    redraw = Redraw(home, agent, agent.status_line.read(_read_input()))
    if redraw.is_log_ahead():
        from hydra_budgeter.hooks import wire

        wire.settle(home)
        if redraw.is_log_ahead():
            settled_home()
    return redraw.line()


def _read_input() -> object:
    """None for what is no JSON. A terminal is not read, and an open pipe is not waited for long."""
    data, deadline = bytearray(), time.monotonic() + _INPUT_SECONDS
    with suppress(OSError):
        while not os.isatty(0) and len(data) < _MAX_INPUT_BYTES:
            seconds = deadline - time.monotonic()
            is_ready = seconds > 0 and select.select([0], [], [], seconds)[0]
            if not (is_ready and (more := os.read(0, 2**20))):
                break
            data += more
    with suppress(ValueError, RecursionError):
        return json.loads(data.decode("utf-8-sig", "replace"), strict=False)
    return None
