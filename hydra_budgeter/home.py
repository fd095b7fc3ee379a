"""Where things are, and what time it is."""

import os
import time
from pathlib import Path
from typing import NamedTuple

NAME = "hydra-acp-budgeter"
"""The command, and the name that the transformer is registered under."""


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def real_folder(cwd: str) -> str:
    """Blocks. With symlinks resolved, as DIR's are; unchanged if it is no path."""
    try:
        return os.path.realpath(cwd) if cwd else ""
    except ValueError:
        return cwd


class Home(NamedTuple):
    """hydra's home folder."""

    path: Path

    @classmethod
    def find(cls) -> "Home":
        named = os.environ.get("HYDRA_ACP_HOME") or "~/.hydra-acp"
        return cls(Path(os.path.abspath(os.path.expanduser(named))))

    @property
    def state(self) -> Path:
        return self.path / "budgeter-cost.json"

    @property
    def own(self) -> Path:
        """What must outlive a reset."""
        return self.path / "budgeter"

    @property
    def sessions(self) -> Path:
        return self.path / "sessions"

    @property
    def wrapped(self) -> Path:
        """The records of sessions that ran through `wrap`."""
        return self.own / "sessions"

    @property
    def hydra_config(self) -> Path:
        return self.path / "config.json"

    @property
    def named_conf(self) -> str:
        return os.environ.get("HYDRA_ACP_BUDGETER_CONF", "").strip()

    @property
    def conf(self) -> Path:
        named = os.path.expanduser(self.named_conf)
        return Path(os.path.abspath(named)) if named else self.path / "budgeter.conf"
