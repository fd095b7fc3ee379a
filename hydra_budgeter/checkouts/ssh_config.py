"""The host that ssh would connect to for a name. This reads ssh's files, and runs nothing."""

import glob
import os
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import lru_cache

from hydra_budgeter.checkouts.files import ConfigFiles, with_home

_CONFIGS = ("~/.ssh/config", "/etc/ssh/ssh_config")
_WANTED_LINE = re.compile(r'(?im)^[ \t]*+"?(hostname|host|match|include)"?[ \t=]++(.*)')
_WORD = re.compile(r"""#.*|((?:[^\s"'\\]++|\\.?|"[^"]*+"|'[^']*+')++)""")
_QUOTING = re.compile(r"""\\([ "'\\])|"([^"]*)"|'([^']*)'""")


def host_name(alias: str) -> str:
    """Blocks. The first `HostName` that applies, or else the alias itself."""
    files = ConfigFiles()
    for path in map(with_home, _CONFIGS):
        for name in _host_names(alias, path, os.path.dirname(path), files):
            return name.replace("%h", alias)
    return alias


def _host_names(
    alias: str, path: str, base_folder: str, files: ConfigFiles, depth: int = 0
) -> Iterator[str]:
    """A relative `Include` starts from `base_folder`, whichever file it stands in."""
    applies = True
    for keyword, words in _parsed(files.text_of(path, depth)):
        if keyword == "host":
            applies = _fits(alias, words)
        elif keyword == "match":
            applies = _is_matched(alias, words)
        elif applies and keyword == "hostname":
            yield from words[:1]
        elif applies:
            for included in _included(words, base_folder, files):
                yield from _host_names(alias, included, base_folder, files, depth + 1)


def _included(patterns: list[str], base_folder: str, files: ConfigFiles) -> Iterator[str]:
    for pattern in patterns:
        if files.has_room and "\0" not in pattern:
            root = os.path.expanduser("~") if pattern.startswith("~/") else base_folder
            found = glob.glob(pattern.removeprefix("~/"), root_dir=root)
            yield from (os.path.join(root, each) for each in sorted(found))


@lru_cache(maxsize=32)
def _parsed(text: str) -> list[tuple[str, list[str]]]:
    return [(keyword.lower(), _words(rest)) for keyword, rest in _WANTED_LINE.findall(text)]


def _words(text: str) -> list[str]:
    return [_QUOTING.sub(r"\1\2\3", word) for word in _WORD.findall(text) if word]


def _fits(alias: str, patterns: list[str]) -> bool:
    """One pattern has to fit, and none that has a `!`. Only `*` and `?` are wildcards."""
    fitting = [
        each for each in patterns if fnmatchcase(alias, each.removeprefix("!").replace("[", "[[]"))
    ]
    return bool(fitting) and not any(each.startswith("!") for each in fitting)


def _is_matched(alias: str, words: list[str]) -> bool:
    """A `Match` that depends on more than the host's name, such as `exec`, is passed over."""
    criteria = " ".join(words).lower().replace("=", " ").split()
    if criteria == ["all"]:
        return True
    if len(criteria) % 2:
        return False
    return all(
        criterion.removeprefix("!") in ("host", "originalhost")
        and _fits(alias.lower(), patterns.split(",")) != criterion.startswith("!")
        for criterion, patterns in zip(criteria[::2], criteria[1::2], strict=True)
    )
