"""Keeps the rules as they were last loaded, as loading them takes longer than a redraw may."""

import os
import zlib
from contextlib import suppress
from pathlib import Path

from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home
from hydra_budgeter.settings import inputs, values
from hydra_budgeter.store import codec, files
from hydra_budgeter.store.runs import GuardReport
from hydra_budgeter.version import __version__


def report_on_settings(home: Home) -> GuardReport:
    """What a guard that started now would report of its rules. They are only for display."""
    # A checksum tells a user's few environments apart, and needs no slow import of hashlib.
    checksum = zlib.crc32(ascii((__version__, inputs.of_process(home))).encode())
    path = home.kept_rules / f"{checksum:08x}"
    stamp = str([*map(_state_of, (home.conf, home.policy, Path("/etc/localtime")))])
    with suppress(OSError, ValueError, LookupError, TypeError):
        kept_stamp, _, kept = path.read_text().partition("\n")
        if kept_stamp == stamp:
            return codec.decode(GuardReport, kept)
    report = _loaded(home)
    with suppress(OSError):
        if home.path.exists():
            files.make_folder(path.parent)
            files.replace(path, f"{stamp}\n{codec.encode(report)}".encode())
    return report


def _state_of(path: Path) -> object:
    """Changes with any edit, and with a change of who may read the file."""
    with suppress(OSError):
        found = os.stat(path)
        return found.st_ino, found.st_ctime_ns, found.st_size
    return None


def _loaded(home: Home) -> GuardReport:
    from hydra_budgeter.settings.load import load
    from hydra_budgeter.settings.unchecked import rules_without_limits

    try:
        rules, error = load(home).rules, ""
    except UserError as fault:
        rules, error = rules_without_limits(home), str(fault)
    return GuardReport(
        rules._replace(zone=None, policy_zone=None),  # type: ignore[arg-type]
        getattr(rules.zone, "key", None) or "",
        refusing=error,
        policy_zone_name=str(rules.policy_zone or ""),
    )


def rules_of(report: GuardReport) -> Rules:
    policy_zone = values.zone(report.policy_zone_name) if report.policy_zone_name else None
    return report.rules._replace(zone=values.zone(report.zone_name), policy_zone=policy_zone)
