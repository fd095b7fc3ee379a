"""Each alert is a child process with a time limit, so none delays a prompt."""

import hashlib
import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from hydra_budgeter.core.budgets.accounts import Account
from hydra_budgeter.core.budgets.rules import Rules
from hydra_budgeter.core.ledger.rows import Incident
from hydra_budgeter.core.money import optional_units, units
from hydra_budgeter.core.periods import DAY_MS, iso
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.home import Home, now_ms
from hydra_budgeter.settings import values
from hydra_budgeter.settings.lines import peek
from hydra_budgeter.store import files

OUTAGE = ("offline", "online")
KINDS = ("soft", "hard", "cutoff", "reset", "grant", "pause", *OUTAGE)
LIMIT_SECONDS = 10.0
_CLAIM_MS = 35 * DAY_MS
"""Longer than any period."""
_SECRETS = ("HYDRA_ACP_TOKEN", "HYDRA_ACP_BUDGETER_TEAM_URL", "HYDRA_ACP_BUDGETER_NOTIFY")


class Target(NamedTuple):
    """Somewhere that alerts go."""

    label: str
    """For the log. Never a whole URL, which holds a secret."""
    command: tuple[str, ...]
    url: str = ""

    @property
    def destination(self) -> str:
        """The same on every machine that sends to it, and no secret."""
        where = json.dumps(self.url or self.command)
        return hashlib.sha256(where.encode()).hexdigest()[:8]


def targets(on_alert: tuple[str, ...], notify: tuple[str, ...]) -> list[Target]:
    sender = (sys.executable, "-P", "-m", "hydra_budgeter.alerts.notify")
    found = [Target("ON_ALERT", on_alert)] if on_alert else []
    for number, url in enumerate(notify, 1):
        found.append(Target(f"NOTIFY {number} ({url.partition(':')[0]})", sender, url))
    return found


def body_of(event: Incident, rules: Rules, account: Account | None = None) -> dict[str, object]:
    limit = None
    if account and event.kind == "soft":
        limit = account.budget.soft_micro_cents
    elif account:
        limit = account.hard_micro_cents
    return {
        "event": event.kind,
        "at": iso(event.at_ms),
        "message": event.text,
        "budget": event.budget or None,
        "session": event.session or None,
        "spent": units(account.spent_micro_cents) if account else None,
        "limit": optional_units(limit),
        "currency": account.budget.unit(rules.currency) if account else rules.currency,
        "member": rules.member or None,
        "host": socket.gethostname(),
    }


def deliver(target: Target, body: dict[str, object], seconds: float = LIMIT_SECONDS) -> str:
    """Blocks. Returns what went wrong, if anything."""
    message = {"url": target.url, **body} if target.url else body
    try:
        child = subprocess.Popen(
            target.command,
            stdin=subprocess.PIPE,
            # Under `wrap`, this process's stdout is the protocol, so it is never handed on.
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            env={name: value for name, value in os.environ.items() if name not in _SECRETS},
            start_new_session=True,
        )
    except (OSError, ValueError) as error:
        return f"{target.label} can't be started: {getattr(error, 'strerror', error)}."
    try:
        said = child.communicate(json.dumps(message).encode() + b"\n", seconds)[1]
    except subprocess.TimeoutExpired:
        with suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()
        return f"{target.label} was ended after {seconds:g} s."
    if child.returncode == 0:
        return ""
    last_line = clipped(said.decode(errors="replace").strip().rpartition("\n")[2], 200)
    return f"{target.label} failed with code {child.returncode}. {last_line}".strip()


def targets_in(home: Home) -> tuple[list[Target], dict[str, str]]:
    """For a command, whatever state the other settings are in. Also gives each key's error."""
    results, given = {}, []
    for key, parse in ("ON_ALERT", values.command), ("NOTIFY", values.notify_urls):
        try:
            given.append(parse(text) if (text := peek(home, key)) else ())
        except ValueError as error:
            given.append(())
            results[key] = f"{key}: {error}."
    return targets(*given), results


def send_now(home: Home, event: Incident, rules: Rules) -> dict[str, str]:
    """For a command. Gives each target's failure."""
    (found, results), body = targets_in(home), body_of(event, rules)
    with ThreadPoolExecutor(8) as senders:
        sending = {target.label: senders.submit(deliver, target, body) for target in found}
    return results | {label: sent.result() for label, sent in sending.items()}


def claim_here(home: Home, what: str) -> bool:
    """True for the first of this home's processes to ask, and when in doubt."""
    folder, name = home.alerted, hashlib.sha256(what.encode(errors="replace")).hexdigest()[:24]
    try:
        files.make_folder(folder)
        (folder / name).touch(0o600, exist_ok=False)
    except OSError as error:
        return not isinstance(error, FileExistsError)
    files.remove_older(folder, now_ms() - _CLAIM_MS)
    return True
