"""In AGENT, MODEL, DIR and PROJECT, a word with a `!` before it leaves sessions out.

`acme/*, !acme/api` is every project of acme but one, and `!acme/api` alone is everything else.
"""

from collections.abc import Callable, Sequence

NOT = "!"


def included(words: Sequence[str]) -> list[str]:
    return [word for word in words if not word.startswith(NOT)]


def excluded(words: Sequence[str]) -> list[str]:
    """Without their marks."""
    return [word.removeprefix(NOT) for word in words if word.startswith(NOT)]


def split_mark(word: str) -> tuple[str, str]:
    """Its `!`, if it has one, and the rest."""
    return NOT if word.startswith(NOT) else "", word.removeprefix(NOT)


def selects(words: Sequence[str], name: str, fits: Callable[[str, list[str]], bool]) -> bool:
    """Whether a list of globs selects a name. An exclusion wins, wherever it stands."""
    wanted = included(words)
    return (not wanted or fits(name, wanted)) and not fits(name, excluded(words))
