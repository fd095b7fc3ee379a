"""Splits the proxy in two: a supervisor, which the client started, and a worker.

A script may send SIGKILL the moment it has its result. That ends only the supervisor, and the
worker behind it still saves the turn's charge and ends the agent.
"""

import os
import signal
import sys
from contextlib import suppress
from typing import NoReturn

from hydra_budgeter.core.errors import UserError

PASSED_ON = (
    signal.SIGTERM,
    signal.SIGINT,
    signal.SIGHUP,
    signal.SIGQUIT,
    signal.SIGUSR1,
    signal.SIGUSR2,
)


def step_behind_supervisor() -> int:
    """Forks, and returns only in the worker. The pipe that it gives closes with the supervisor."""
    if sys.stdin is None or sys.stdout is None:
        raise UserError("The proxy needs an open stdin and stdout.")
    supervisor_pipe, supervisors_end = os.pipe()
    signal.pthread_sigmask(signal.SIG_BLOCK, PASSED_ON)
    if worker := os.fork():
        _stand_in_for(worker)
    os.setsid()
    os.close(supervisors_end)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, PASSED_ON)
    return supervisor_pipe


def _stand_in_for(worker: int) -> NoReturn:
    def pass_on(number: int, _: object) -> None:
        with suppress(ProcessLookupError):
            os.kill(worker, number)

    for number in PASSED_ON:
        signal.signal(number, pass_on)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, PASSED_ON)
    os.closerange(0, 2)
    exit_as(os.waitstatus_to_exitcode(os.waitpid(worker, 0)[1]))


def exit_as(code: int) -> NoReturn:
    """Exits with this code. A negative one is a signal, raised here unless it would dump core."""
    if -code in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGKILL):
        with suppress(OSError):
            signal.signal(-code, signal.SIG_DFL)
        os.kill(os.getpid(), -code)
    # A normal exit would wait for the thread that may still be blocked on stdin.
    os._exit(code if code >= 0 else 128 - code)
