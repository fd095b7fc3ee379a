"""Terminal sessions whose logs may go on after their guard has gone.

An agent can write its last call after its last hook, and a guard can be killed with its agent. So
each session has a file while it is followed, and for a while after. Any later run looks at those.
"""

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from hydra_budgeter.core.metering.calls import LogCursor
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.store import claims, codec, files, runs
from hydra_budgeter.store.stored_names import pin

if TYPE_CHECKING:
    from hydra_budgeter.agents.common.agent import Log, LogLocation

KEPT_MS = 600_000
"""How long after its guard has let a session go its log may still grow, without another hook."""
TYING_SECONDS = 20.0


class LooseEnd(NamedTuple):
    """All that it takes to find one session's log again."""

    guard: str
    agent: str
    id: str
    folder: str
    variables: tuple[tuple[str, str], ...]
    files: tuple[str, ...]
    since_ms: int
    left_ms: int = 0
    """Zero while its guard follows it."""
    cursors: tuple[LogCursor, ...] = ()
    """How far the log had been charged when it was last left."""

    @property
    def location(self) -> "LogLocation":
        from hydra_budgeter.agents.common.agent import LogLocation

        return LogLocation(self.id, self.folder, dict(self.variables), self.since_ms, self.files)

    def read_on(self) -> "Log":
        """Its log, from its marks to the present end."""
        from hydra_budgeter import agents

        log = agents.named(self.agent).log(self.location, self.cursors)
        log.read(is_thorough=False)
        while log.has_more:
            log.read(is_thorough=False)
        return log


pin(LooseEnd, "LooseEnd", "guard agent id folder variables files since_ms left_ms marks=cursors")


def keep(home: Home, end: LooseEnd) -> None:
    with suppress(OSError):
        files.make_folder(home.loose_ends)
        files.replace(_path_of(home, end), codec.encode(end).encode())


def untied(home: Home) -> list[LooseEnd]:
    """Those whose logs may have more than is charged. The others are removed once they are old."""
    found = []
    for path in _paths(home):
        try:
            end = codec.decode(LooseEnd, path.read_bytes())
            if _may_have_more(home, end):
                found.append(end)
            elif end.left_ms and abs(now_ms() - end.left_ms) > KEPT_MS:
                path.unlink()
        except OSError:
            continue
        except (ValueError, LookupError, TypeError, AttributeError):
            with suppress(OSError):
                path.unlink()
    return found


def tie_up(home: Home, seconds: float = TYING_SECONDS) -> None:
    """Blocks for up to this long. A process of its own charges them, by the rules for hooks."""
    if untied(home):
        import subprocess

        command = [sys.executable, "-P", "-m", "hydra_budgeter.guard.tying", str(home.path)]
        silent = subprocess.DEVNULL
        with suppress(OSError, subprocess.TimeoutExpired):
            subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent).wait(seconds)


def _may_have_more(home: Home, end: LooseEnd) -> bool:
    if claims.is_claimed(home, end.id):
        # It goes on under hydra or `wrap`, whose next reading may cover the new calls.
        return False
    if not end.left_ms:
        return not runs.is_alive(home, end.guard)
    return set(end.read_on().cursors.values()) != set(end.cursors)


def _paths(home: Home) -> list[Path]:
    with suppress(OSError):
        return [path for path in home.loose_ends.iterdir() if path.suffix == ".json"]
    return []


def _path_of(home: Home, end: LooseEnd) -> Path:
    return home.loose_ends / f"{files.name_for(end.guard, end.agent, end.id)}.json"
