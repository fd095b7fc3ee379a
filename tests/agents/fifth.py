"""A small agent, whose log is `~/.fifth/logs/<session>.jsonl`. A test copies it into agents/."""

from collections.abc import Iterable, Iterator

from hydra_budgeter.agents.common.agent import Agent
from hydra_budgeter.agents.common.files import Since, names_in
from hydra_budgeter.agents.common.hooks import Hooks, Moment
from hydra_budgeter.agents.common.jsonl import JsonlLog, Parser, Shape
from hydra_budgeter.agents.common.log import LogLocation
from hydra_budgeter.core.metering.calls import Call, LogCursor
from hydra_budgeter.core.metering.dialects import Dialect
from hydra_budgeter.core.metering.proofs import Sign
from hydra_budgeter.core.periods import from_iso
from hydra_budgeter.core.prices import CallUsage, Tokens


class Row(Shape):
    """A line of the log. Lines of any other shape are skipped."""

    id: str
    time: str
    model: str
    input: int
    output: int


class FifthParser(Parser[Row]):
    """Each row is one call."""

    shape = Row

    def calls_in(self, row: Row) -> Iterable[Call]:
        usage = CallUsage(Tokens(row.input, row.output))
        return [Call(f"fifth:{row.id}", from_iso(row.time), row.model, usage)]


class FifthLog(JsonlLog):
    """A session has one file, and no subagents."""

    @classmethod
    def root(cls, here: LogLocation) -> str:
        return f"{_folder(here)}/logs"

    @classmethod
    def find_all(cls, here: LogLocation, since: Since) -> Iterator[LogLocation]:
        for name in names_in(cls.root(here)):
            if since.includes(path := f"{cls.root(here)}/{name}"):
                yield here._replace(id=name.removesuffix(".jsonl"), files=(path,))

    def paths(self, is_thorough: bool) -> Iterable[str]:
        return [f"{self.root(self.location)}/{self.location.id}.jsonl"]

    def parser(self, path: str, cursor: LogCursor) -> FifthParser:
        return FifthParser()


def _folder(location: LogLocation) -> str:
    return location.path("FIFTH_HOME", ".fifth")


AGENT = Agent(
    "fifth",
    "The Fifth",
    Dialect(reports_cost=False),
    FifthLog,
    Hooks(
        _folder,
        "settings.json",
        {"Prompt": Moment.PROMPT, "BeforeCall": Moment.CALL_AHEAD, "Answer": Moment.ANSWER},
        Sign(comes_before_call=True),
    ),
    log_variables=("FIFTH_HOME",),
    shell_marker="FIFTH_SHELL",
)
