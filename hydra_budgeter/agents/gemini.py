"""Gemini CLI: `tmp/<project>/chats/session-<minute>-<id[:8]>.jsonl`, and `chats/<id>/`."""

import os
import re
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from hydra_budgeter.acp.shapes import list_at, texts_at
from hydra_budgeter.agents.common.agent import (
    HOOK_NAME,
    Agent,
    Environment,
    Hooks,
    LogLocation,
    Moment,
)
from hydra_budgeter.agents.common.files import Since, logs_under, names_in, stamp_of
from hydra_budgeter.agents.common.jsonl import Count, JsonlLog, Parser, Shape, first_row
from hydra_budgeter.agents.common.settings_layers import Layer, decided_as, read_layer
from hydra_budgeter.core.budgets.scopes import is_within
from hydra_budgeter.core.metering.calls import Call, LogCursor
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.periods import from_iso
from hydra_budgeter.core.prices import CallUsage, Tokens
from hydra_budgeter.home import real_folder

SYSTEM_FOLDER = Path(
    "/Library/Application Support/GeminiCli" if sys.platform == "darwin" else "/etc/gemini-cli"
)
"""Where an administrator keeps settings for all users."""
_MAX_PATH_BYTES = 4096
_ATTEMPTS = 12
"""Gemini tries a call up to ten times, and may then fall back to another model."""
_ATTEMPTS_SECONDS = 3600
_NO_ANSWERS = ("user", "info", "warning", "error")
# The states of a file: a call is under way, or its last answer had no token counts to read.
_ASKED, _UNREAD = "asked", "unread"


class Counts(Shape):
    """`input` includes `cached`. Thoughts are billed as output, and tools' prompts as input."""

    input: Count = 0
    output: Count = None
    cached: Count = 0
    thoughts: Count = 0
    tool: Count = 0
    total: Count = 0


class Row(Shape):
    """A line of the log. A message is written again whenever one of its tools moves on."""

    session: str | None = msgspec.field(name="sessionId", default=None)
    id: str | None = None
    type: str | None = None
    timestamp: str | None = None
    model: str | None = None
    tokens: Counts | None = None


class Chat(Parser[Row]):
    """Parses the file of a session, or of one subagent."""

    shape = Row

    def __init__(self, subagent: str, state: str = "") -> None:
        self._subagent, self._state = subagent, state

    @property
    def notes(self) -> tuple[str, ...]:
        return (self._state,)

    def calls_in(self, row: Row) -> Iterable[Call]:
        if (counts := row.tokens) is None:
            if row.type == "user":
                self._state = self._state or _ASKED
            elif row.id and row.type not in _NO_ANSWERS and self._state:
                self._state = _UNREAD
            return ()
        cached = counts.cached or 0
        fresh = max(0, (counts.input or 0) - cached) + (counts.tool or 0)
        tokens = Tokens(fresh, (counts.output or 0) + (counts.thoughts or 0), 0, cached)
        call_id, at_ms = f"gemini:{row.id or row.timestamp}", from_iso(row.timestamp)
        is_partial = counts.output is None and (counts.total or 0) > sum(tokens)
        self._state = _UNREAD if is_partial else ""
        call = Call(call_id, at_ms, row.model or "", CallUsage(tokens), self._subagent)
        return (call._replace(is_partial=is_partial),)


class GeminiLog(JsonlLog):
    """A Gemini session's log. Its name is guessed first, as one folder has a project's chats."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self._projects = self.root(location)
        project = os.path.basename(location.folder).lower()
        self._slug = re.sub(r"[^a-z0-9]+", "-", project).strip("-")
        self._chats = f"{self._projects}/{self._slug or 'project'}/chats"
        self._ending = f"-{location.id[:8]}.jsonl"
        self._names = [name for name in self.cursors if name.endswith(self._ending)]
        for chats, name in map(os.path.split, location.files):
            if not (location.is_listed or name in self._names):
                self._chats, self._names = chats, [*self._names, name]

    @classmethod
    def root(cls, here: LogLocation) -> str:
        return os.path.join(_folder(here), "tmp")

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        projects = cls.root(here)
        for project in (f"{projects}/{name}" for name in names_in(projects)):
            chats, own = f"{project}/chats", dict[str, list[str]]()
            for name in names_in(chats):
                path = f"{chats}/{name}"
                if not name.endswith(".jsonl"):
                    own.setdefault(name, [])
                elif since.includes(path) and (header := first_row(path, Row)):
                    own.setdefault(header.session or name.removesuffix(".jsonl"), []).append(path)
            for session, paths in own.items():
                if files := (*paths, *filter(since.includes, logs_under(f"{chats}/{session}"))):
                    folder = _project_root(project)
                    yield here._replace(id=session, folder=folder, files=files, is_listed=True)

    def paths(self, is_thorough: bool) -> Iterator[str]:
        # A session that is loaded may go on in a new file, which is named for that minute.
        opened = self.location.opened_ms // 1000
        for seconds in {opened - 60, opened, int(time.time())}:
            minute = time.strftime("%Y-%m-%dT%H-%M", time.gmtime(max(0, seconds)))
            self._consider(self._chats, f"session-{minute}{self._ending}")
        is_missing = is_thorough and not any(stamp_of(f"{self._chats}/{n}") for n in self._names)
        # While nobody looked, Gemini may have begun a file in any minute.
        if is_missing or (is_thorough and not self.is_found):
            self._search()
        self.own_files = len(self._names)
        yield from (f"{self._chats}/{name}" for name in self._names)
        yield from logs_under(f"{self._chats}/{self.location.id}")

    def parser(self, path: str, cursor: LogCursor) -> Chat:
        name = os.path.basename(path)
        is_own = name in self._names or name.startswith("session-")
        return Chat("" if is_own else name.removesuffix(".jsonl"), *cursor.notes)

    def repeats(self, subagent: str) -> int:
        """Gemini's hooks don't name their thread, so this counts all threads together."""
        cursors = self.active_files(_ATTEMPTS_SECONDS)
        return _ATTEMPTS * sum(cursor.notes == (_ASKED,) for cursor in cursors)

    def _search(self) -> None:
        """Projects with the same name get a number after it, so those are tried first."""
        self._names = []
        for project in sorted(names_in(self._projects), key=lambda each: self._slug not in each):
            chats = f"{self._projects}/{project}/chats"
            for name in names_in(chats):
                if name.endswith(self._ending):
                    self._consider(chats, name)
            if self._names:
                return

    def _consider(self, chats: str, name: str) -> None:
        """Takes a file if its first row has this session's id. Its name has only the id's start."""
        header = None if name in self._names else first_row(f"{chats}/{name}", Row)
        if header and header.session in (None, self.location.id):
            self._chats = chats
            self._names.append(name)


def _folder(location: LogLocation) -> str:
    return os.path.join(location.path("GEMINI_CLI_HOME"), ".gemini")


def _project_root(project: str) -> str:
    """The folder that a project's sessions ran in. Older versions don't note it."""
    path = f"{project}/.project_root"
    with suppress(OSError):
        if stamp_of(path):
            with open(path, "rb") as file:
                return os.fsdecode(file.read(_MAX_PATH_BYTES)).strip()
    return ""


def _switches(own_path: Path, folder: Path, environment: Environment) -> Iterator[str]:
    """The lists of disabled hooks add up, so no later file can take a name off."""
    defaults, user, system = _layers(own_path, environment)
    layers = [defaults, user, system]
    if _trusts(own_path, folder, environment):
        workspace = read_layer(folder / ".gemini/settings.json", takes_comments=True)
        layers = [defaults, user, workspace, system]
    yield from decided_as(False, ["hooksConfig.enabled"], layers)
    for layer in layers:
        if HOOK_NAME in list_at(layer.value, "hooksConfig", "disabled"):
            yield f"hooksConfig.disabled in {layer.path}"


def _layers(own_path: Path, environment: Environment) -> list[Layer]:
    """The system's defaults, the user's settings and the system's overrides."""
    named_system = environment.get("GEMINI_CLI_SYSTEM_SETTINGS_PATH")
    system = Path(named_system or SYSTEM_FOLDER / "settings.json")
    named_defaults = environment.get("GEMINI_CLI_SYSTEM_DEFAULTS_PATH")
    defaults = Path(named_defaults or system.parent / "system-defaults.json")
    return [read_layer(path, takes_comments=True) for path in (defaults, own_path, system)]


def _trusts(own_path: Path, folder: Path, environment: Environment) -> bool:
    """Of the rules in trustedFolders.json that cover the folder, the longest decides."""
    if environment.get("GEMINI_RESTRICTED_MODE") == "true":
        return False
    if (forced := environment.get("GEMINI_CLI_TRUST_WORKSPACE")) in ("true", "false"):
        return forced == "true"
    layers = _layers(own_path, environment)
    if any(decided_as(False, ["security.folderTrust.enabled"], layers)):
        return True
    named = environment.get("GEMINI_CLI_TRUSTED_FOLDERS_PATH")
    rules_path = Path(named or own_path.with_name("trustedFolders.json"))
    rules = texts_at(read_layer(rules_path, takes_comments=True).value)
    for path in sorted(rules, key=len, reverse=True):
        covered = os.path.dirname(path) if rules[path] == "TRUST_PARENT" else path
        if covered and is_within(str(folder), real_folder(covered)):
            return rules[path] in ("TRUST_FOLDER", "TRUST_PARENT")
    return False


_HOOKS = Hooks(
    _folder,
    "settings.json",
    {
        "SessionStart": Moment.OPENING,
        "BeforeAgent": Moment.PROMPT,
        "BeforeModel": Moment.CALL_AHEAD,
        "AfterAgent": Moment.ANSWER,
        "SessionEnd": Moment.CLOSING,
    },
    Sign(comes_before_call=True, names_subagent=False),
    timeout_units=1000,
    takes_comments=True,
    shows_names=True,
    switches=_switches,
    trusts=_trusts,
)
AGENT = Agent(
    "gemini",
    "Gemini CLI",
    Dialect(reports_cost=False, input_includes_cache=True, output_includes_thoughts=False),
    GeminiLog,
    _HOOKS,
    log_variables=("GEMINI_CLI_HOME",),
    shell_marker="GEMINI_CLI",
    rank=4,
)
