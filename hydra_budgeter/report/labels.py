"""The group that a piece of spend belongs to, for each value of `--by`."""

import os
from collections.abc import Callable
from functools import lru_cache

from hydra_budgeter.core.budgets.scopes import is_within, project_key
from hydra_budgeter.core.identity import NO_PROJECT, SpendLabels
from hydra_budgeter.report.pieces import Piece, Spending
from hydra_budgeter.report.query import Query

UNKNOWN = "(unknown)"
MAIN_AGENT = "(main agent)"


class Labels:
    """Gives pieces the keys of their groups. The key of a session or a turn is its id."""

    def __init__(self, query: Query) -> None:
        self._query, self._home = query, os.path.realpath(os.path.expanduser("~"))
        self._spellings: dict[str, str] = {}
        folder_of = lru_cache(maxsize=4096)(self._folder)
        ways: dict[str, Callable[[Spending, Piece], str]] = {
            "dir": lambda _, piece: folder_of(piece.labels) or UNKNOWN,
            "session": lambda spending, _: spending.id or UNKNOWN,
            "model": lambda _, piece: piece.labels.model or UNKNOWN,
            "agent": lambda _, piece: piece.labels.agent or UNKNOWN,
            "turn": lambda _, piece: piece.turn,
            "subagent": lambda _, piece: piece.subagent or MAIN_AGENT,
            "project": lambda _, piece: self._project(piece.labels.project),
            "branch": lambda _, piece: piece.branch or UNKNOWN,
            "source": lambda spending, _: spending.source or UNKNOWN,
            "cause": lambda _, piece: piece.cause,
            "member": lambda _, piece: piece.member,
        }
        self._ways = [ways[name] for name in query.by]

    def divide(self, spending: Spending, pieces: list[Piece]) -> dict[tuple[str, ...], list[Piece]]:
        """Divides a session's pieces by their keys. The part with the latest piece is last."""
        parts: dict[tuple[str, ...], list[Piece]] = {}
        for piece in pieces:
            keys = tuple([way(spending, piece) for way in self._ways])
            parts[keys] = part = parts.pop(keys, [])
            part.append(piece)
        return parts

    def _project(self, project: str) -> str:
        """A project is spelled as the first of its clones that the report meets."""
        return self._spellings.setdefault(project_key(project), project or NO_PROJECT)

    def _folder(self, labels: SpendLabels) -> str:
        root = next(iter(self._query.selection.folders), self._home)
        folder = next((each for each in labels.folders if is_within(each, root)), None)
        if folder is None:
            return labels.folders[0]
        below = [part for part in folder.removeprefix(root).split("/") if part][: self._query.depth]
        is_at_home = is_within(root, self._home)
        return "/".join(below) or ("~" + root.removeprefix(self._home) if is_at_home else root)
