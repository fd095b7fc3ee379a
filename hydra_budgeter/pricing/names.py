"""What a model's name says: who serves the model, its family and its version."""

import re
from typing import NamedTuple

_OPTIONS = re.compile(r"\s*[\[(].*|:\dm$")
"""What agents add to a name, as in `gpt-5[low]`, `claude-opus-4-6[1m]` and `claude-opus-4-6:1m`."""
_BEDROCK_ID = re.compile(r"(?P<region>[a-z-]+\.)?(?P<maker>[a-z]+\.)(?P<model>[a-z].*)")
_BEDROCK_REVISION = re.compile(r"(-v\d+(:\d+)?|-\d+:\d+)$")
_TAG_OR_DATE = re.compile(r"[@:].*|-20\d\d-\d\d-\d\d")
_SIZE_NUMBER_OR_WORD = re.compile(r"(?:\d+x)?\d+[bk]\b|\d+|[a-z]+")
_FILLERS = {"preview", "latest", "exp", "experimental", "beta", "v"}
_LONGEST_VERSION_NUMBER = 2
"""A number with more digits is a date or a build."""
_MISLEADING_VERSIONS = {"grok-4.20": "grok-4.2", "gpt-35": "gpt-3.5"}
"""These would sort after the models that have replaced them."""
_FAST_MARK = re.compile(r"-fast\b")
_LONGEST_NAME = 200


class Lineage(NamedTuple):
    """`claude-3-5-sonnet-20241022` is version (3, 5) of the family ("claude", "sonnet")."""

    family: tuple[str, ...]
    version: tuple[int, ...]


class BedrockId(NamedTuple):
    """`us.openai.gpt-5.5` is "us.", "openai." and "gpt-5.5". Other names have only a model."""

    region: str
    maker: str
    model: str


def tidy(name: str) -> str:
    """In lower case, and without an agent's options. The other functions take such a name."""
    return _OPTIONS.sub("", name[:_LONGEST_NAME].strip().lower())


def is_free(name: str) -> bool:
    return name.endswith((":free", "-free"))


def without_fast_mark(name: str) -> str:
    return _FAST_MARK.sub("", name)


def as_bedrock_id(name: str) -> BedrockId:
    if found := _BEDROCK_ID.fullmatch(name):
        model = _BEDROCK_REVISION.sub("", found["model"])
        return BedrockId(found["region"] or "", found["maker"], model)
    return BedrockId("", "", name)


def last_part(name: str) -> str:
    return name.lower().rpartition("/")[2]


def lineage_of(name: str) -> Lineage:
    """The family is the name's words, and the version is its first run of short numbers."""
    model = _TAG_OR_DATE.sub("", as_bedrock_id(last_part(name)).model)
    for written, meant in _MISLEADING_VERSIONS.items():
        model = model.replace(written, meant)
    family: list[str] = []
    version: list[int] = []
    has_version_ended = False
    for piece in _SIZE_NUMBER_OR_WORD.findall(model):
        if piece.isdigit() and len(piece) <= _LONGEST_VERSION_NUMBER:
            if not has_version_ended:
                version.append(int(piece))
            continue
        has_version_ended = bool(version)
        if not piece.isdigit() and piece not in _FILLERS:
            family.append(piece)
    while len(version) > 1 and version[-1] == 0:
        version.pop()
    return Lineage(tuple(family), tuple(version))
