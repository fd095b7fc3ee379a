"""Keeps prompts' text out of the titles that are stored.

Most agents at times put the start of a prompt where a title belongs, and don't mark it as such.
So each title is compared with the session's prompts, which are read for that purpose and not kept.
"""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress

from hydra_budgeter.agents.common import unreadable
from hydra_budgeter.agents.common.jsonl import JsonlLog
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.core.metering.calls import Call, LogCursor, remember

OPENING_LINES = 30
"""A session's first prompt is within this many lines of its log."""
_RETRIES = 5
"""A log whose prompts can't be recognised any more must not be searched again at every call."""
_COMPARED_LENGTH = 40
_LEAST_QUOTE_LENGTH = 16
"""A shorter title, such as `auth`, may be in a prompt by chance, so it must be a whole line."""
_FORK_MARK = re.compile(r"^(Fork: )+|\((fork|branch)?[ #\d]*\)$", re.IGNORECASE)
_NO_WORD = re.compile(r"\W+")
_TEXT_KEYS = ("text", "displayText", "content", "parts")


class TitleCheck:
    """Judges each of one session's titles once."""

    def __init__(self) -> None:
        self._verdicts: dict[str, bool | None] = {}
        """Whether each title is safe. None while the log has shown no prompt to compare it with."""
        self._retries_left = _RETRIES

    def passed(self, title: str, prompts: Iterable[str], has_new_calls: bool) -> str:
        """Gives the title, or else an empty text. `prompts` is only read if it is needed."""
        is_retry = self._verdicts.get(title, False) is None and has_new_calls
        self._retries_left -= is_retry
        if title and (title not in self._verdicts or (is_retry and self._retries_left >= 0)):
            remember(self._verdicts, title, _is_safe(title, prompts))
        # An agent may have cut the title in the middle of a character.
        return title.encode(errors="replace").decode() if self._verdicts.get(title) else ""


class TitledLog(JsonlLog):
    """A log whose title is taken once it has passed the check."""

    def __init__(self, location: LogLocation, cursors: Iterable[LogCursor]) -> None:
        super().__init__(location, cursors)
        self.logged_title = ""
        """The last title in the log's rows, which is not checked yet."""
        self._title_check = TitleCheck()

    def given_title(self) -> str:
        """An agent that keeps its title beside the log overrides this. It runs at each read."""
        return self.logged_title

    @abstractmethod
    def prompts(self) -> Iterator[str]:
        """Yields the text of each prompt that the title may have been cut from."""

    def read(self, is_thorough: bool) -> list[Call]:
        calls = super().read(is_thorough)
        if self.is_found:
            # A title that can't be read is no fault of the log, so nobody is told of it.
            with unreadable.noting():
                title = self._title_check.passed(self.given_title(), self.prompts(), bool(calls))
            self.title = title or self.title
        return calls


def texts_in(*messages: object) -> Iterator[str]:
    """Yields what these messages say, whether each is a text, a part or a list of parts."""
    waiting = list(messages)
    while waiting:
        match waiting.pop():
            case str(text):
                yield text
            case list(parts):
                waiting += parts
            case dict(part):
                waiting += map(part.get, _TEXT_KEYS)


def _is_safe(title: str, prompts: Iterable[str]) -> bool | None:
    bare_title = _FORK_MARK.sub("", title).strip()
    with suppress(OSError):
        quoted = [_is_cut_from(bare_title, prompt) for prompt in prompts]
        return not any(quoted) if quoted else None
    return None


def _is_cut_from(title: str, prompt: str) -> bool:
    """An editor may put its own text before the user's, so all of the prompt is searched."""
    if len(title) >= _LEAST_QUOTE_LENGTH or title.endswith(("...", "…")):
        return _words(title)[:_COMPARED_LENGTH] in _words(prompt)
    return _words(title) in map(_words, (prompt, *prompt.splitlines()))


def _words(text: str) -> str:
    """Leaves out what agents change in a title: line ends, quotes, markup and a last `...`."""
    return _NO_WORD.sub(" ", text).strip()
