"""What people are told, as values, so that nobody has to take a sentence apart."""

from typing import NamedTuple


class Message(NamedTuple):
    """A fact, and what to do about it. The advice can go out of date; the fact can't."""

    fact: str
    advice: str = ""

    @property
    def text(self) -> str:
        return f"{self.fact} {self.advice}" if self.advice else self.fact


class Question(NamedTuple):
    """A dialog at a hard limit, with the labels of its two answers."""

    text: str
    stop: str
    allow: str
