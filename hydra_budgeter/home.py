"""Where things are, and what time it is. Every path that the budgeter uses is named here."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

NAME = "hydra-acp-budgeter"
"""The command, and the name that the transformer is registered under."""
DEFAULT_HOME = "~/.hydra-acp"
HYDRAS_AGENT, WRAPPED_AGENT = "HYDRA_ACP_SESSION", "HYDRA_BUDGETER_WRAPPED"
"""The variables that hydra and `wrap` set for the agents that they start."""


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def real_folder(cwd: str) -> str:
    """Blocks. With symlinks resolved, as DIR's are; unchanged if it is no path."""
    try:
        return os.path.realpath(cwd) if cwd else ""
    except ValueError:
        return cwd


class Home:
    """hydra's home folder, and the environment that settings are read with."""

    def __init__(self, path: Path, environment: Mapping[str, str]) -> None:
        self.path, self.environment = path, environment
        self.sessions = path / "sessions"
        self.hydra_config = path / "config.json"
        self.state = path / "budgeter-cost.json"
        self.own = path / "budgeter"
        self.ledger = self.own / "ledger.db"
        self.ledger_log = self.own / "ledger.db-wal"
        self.ledger_index = self.own / "ledger.db-shm"
        self.last_reset = self.own / "last-reset"
        self.setup_lock = self.own / "lock"
        self.gate_lock = self.own / "gate.lock"
        self.conf_lock = self.own / "conf.lock"
        self.import_lock = self.own / "import.lock"
        self.runs = self.own / "run"
        self.hydra_lock = self.runs / "hydra.lock"
        self.policy = self.own / "policy.json"
        self.policy_lock = self.own / "policy.lock"
        self.kept_prices = self.own / "prices.json"
        self.prices_lock = self.own / "prices.lock"
        self.repriced = self.own / "repriced"
        self.claims = self.own / "claims"
        self.hooks = self.own / "hooks"
        self.hooks_log = self.hooks / "guards.log"
        self.hook_sockets = self.hooks / "sockets"
        self.log_folders = self.hooks / "logs"
        self.listed_folders = self.own / "listed"
        self.kept_rules = self.own / "rules"
        self.setup_edits = self.own / "edits"
        self.alerted = self.own / "alerted"
        # The side files of state format 2, and where they go once they are migrated.
        self.old_last_good = self.own / "last-good.json"
        self.old_events = self.own / "events.jsonl"
        self.old_team = self.own / "team.json"
        self.old_installation = self.own / "installation"
        self.old_wrap_sessions = self.own / "sessions"
        self.old_meter_totals = self.own / "meter"
        self.migrated = self.own / "version-2"

    @classmethod
    def find(cls) -> "Home":
        named = os.environ.get("HYDRA_ACP_HOME") or DEFAULT_HOME
        return cls(Path(os.path.abspath(os.path.expanduser(named))), os.environ)

    def hook_installed(self, agent: str) -> Path:
        """Lists the agent's files that `setup --terminal` has put hooks in, with NULs between."""
        return self.hooks / f"{agent}.installed"

    def files_with_hooks(self, agent: str) -> list[Path]:
        """An agent can have several folders of settings, which a variable chooses among."""
        with suppress(OSError):
            names = self.hook_installed(agent).read_bytes().split(b"\0")
            return [Path(os.fsdecode(name)) for name in names if name]
        return []

    def hook_fired(self, agent: str) -> Path:
        """Its time is that of the agent's last hook."""
        return self.hooks / f"{agent}.fired"

    @property
    def hooked_agents(self) -> list[str]:
        return sorted(path.stem for path in self.hooks.glob(self.hook_installed("*").name))

    @property
    def has_seen_hydra(self) -> bool:
        """Whether the daemon has ever run here."""
        return any((self.path / name).exists() for name in ("auth-token", "daemon.pid", "sessions"))

    @property
    def has_hydra(self) -> bool:
        """Whether hydra is installed, or has run here. A user without it is never told of it.

        Neither this folder nor config.json proves it, as the budgeter makes both. Nor does a
        command called `hydra`, as other programs have that name.
        """
        from shutil import which

        return self.has_seen_hydra or bool(which("hydra-acp", path=self.environment.get("PATH")))

    @property
    def named_conf(self) -> str:
        return self.environment.get("HYDRA_ACP_BUDGETER_CONF", "").strip()

    @property
    def conf(self) -> Path:
        if named := self.named_conf:
            return Path(os.path.abspath(os.path.expanduser(named)))
        return self.path / "budgeter.conf"
