"""The budgeter's hooks among an agent's other settings, as `[[hooks]]` tables in TOML."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hydra_budgeter.acp.shapes import text_at
from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.hooks import InstalledHook
from hydra_budgeter.setup.hook_files.base import SettingsFile, shell_line, timeout_of

_TOKEN = re.compile(
    r"""
      "{3} (?:[^\\]|\\.)*? "{3,5} | '{3} .*? '{3,5}   # a string of several lines
    | " (?:[^"\\]|\\.)* "         | ' [^']* '         # a string
    | \#[^\r\n]*                                      # a comment
    | [^"'\#\[\]{}\n]+ | .
    """,
    re.VERBOSE | re.DOTALL,
)


class Statement(NamedTuple):
    """A table's header, or a key with its value, or a line that has neither."""

    text: str
    """All of it, with its line end."""
    code: str
    """Without comments, and without the space around it."""
    comment: str
    """The comment on its last line, with the line end. Empty if there is none."""


class TomlSettings(SettingsFile):
    """Hooks are known by their commands, as the agent may write the file anew in its own style."""

    def __init__(self, agent: Agent, path: Path) -> None:
        super().__init__(agent, path)
        try:
            tables = tomllib.loads(self.text).get("hooks", [])
        except (ValueError, RecursionError) as error:
            raise self._unusable(f"is not valid TOML ({error})") from None
        if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
            raise self._unusable("must have its hooks as [[hooks]] tables")
        self._tables: list[dict[str, Any]] = tables
        self.hooks = [
            InstalledHook(text_at(table, "event"), number, 0, table)
            for number, table in enumerate(tables)
            if self._hook_command(table)
        ]

    def with_hooks(self, command: list[str]) -> str:
        """Adds each table after a blank line. A file that lacks its last line end still does."""
        hooks = self.agent.hooks
        wanted = [
            {
                "event": event,
                "command": shell_line(command, hooks, moment),
                "timeout": timeout_of(hooks, moment),
            }
            for event, moment in hooks.moments.items()
        ]
        if [hook.body for hook in self.hooks] == wanted:
            return self.text
        text = self._without_own_tables()
        added = "".join(f"\n[[hooks]]\n{_keys_of(table)}" for table in wanted)
        if text and not text.endswith("\n"):
            added = "\n" + added.removesuffix("\n")
        return text + added.replace("\n", "\r\n" if "\r\n" in self.text else "\n")

    def without_own(self) -> str:
        return self._without_own_tables() if self.hooks else self.text

    def _without_own_tables(self) -> str:
        """Also drops the blank line before each, and a `hooks = []`, which no table may follow."""
        kept: list[Statement] = []
        own_numbers, headers, is_own = {hook.group for hook in self.hooks}, 0, False
        is_at_top = True
        for statement in _statements(self.text):
            if statement.code.startswith("["):
                is_at_top, is_hook = False, tomllib.loads(statement.code) == {"hooks": [{}]}
                is_own, headers = is_hook and headers in own_numbers, headers + is_hook
                if is_own and kept and not kept[-1].text.strip():
                    kept.pop()
            is_empty_list = is_at_top and tomllib.loads(statement.code) == {"hooks": []}
            if not (is_empty_list or (is_own and statement.code)):
                kept.append(statement)
            elif statement.comment:
                kept.append(Statement(statement.comment, "", statement.comment))
        if headers != len(self._tables):
            raise self._unusable("has its hooks in a list, and needs a [[hooks]] table for each")
        text = "".join(statement.text for statement in kept)
        return text if self.text.endswith("\n") else re.sub(r"\r?\n\Z", "", text)


def _keys_of(table: Mapping[str, object]) -> str:
    """TOML reads a text and a number as JSON writes them, if no character is split in two."""
    return "".join(f"{key} = {json.dumps(table[key], ensure_ascii=False)}\n" for key in table)


def _statements(text: str) -> Iterator[Statement]:
    """Splits valid TOML at the line ends that are outside all strings and brackets."""
    start, depth, code, comment_start = 0, 0, "", None
    for token in _TOKEN.finditer(text):
        word, end = token[0], token.end()
        depth += (word in ("[", "{")) - (word in ("]", "}"))
        if not word.startswith("#"):
            code += word
        elif not depth:
            comment_start = token.start()
        if (word == "\n" and not depth) or end == len(text):
            comment = "" if comment_start is None else text[comment_start:end]
            yield Statement(text[start:end], code.strip(), comment)
            start, code, comment_start = end, "", None
