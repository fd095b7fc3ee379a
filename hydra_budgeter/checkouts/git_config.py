"""The two things that git's settings say of a project: its origin, and how URLs are rewritten."""

import os
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

from hydra_budgeter.checkouts.files import ConfigFiles, with_home
from hydra_budgeter.home import real_folder

_IN_QUOTES = r'(?:[^"\\\n]++|\\.)*+'
_ITEM = re.compile(
    rf"""\[(?P<section>[\w.-]++)(?:[ \t]++"(?P<subsection>{_IN_QUOTES})")?\]
    | (?P<key>[\w-]++)[ \t]*+=(?P<value>(?:[^"\\\n#;]++|\\.|"{_IN_QUOTES}")*+)
    | \S[^\n]*+  # A comment, a key without a value, or a line that git would reject.""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPES = {"\n": "", "n": "\n", "t": "\t", "b": "\b"}
_WANTED = {("remote", "url"), ("url", "insteadof"), ("include", "path"), ("includeif", "path")}


class _Setting(NamedTuple):
    """`[section "subsection"] key = value`, for a section's one key that is wanted."""

    section: str
    subsection: str
    value: str


def origin_url(git_folder: str) -> str:
    """Blocks. The URL as it is written, or empty if there is none."""
    settings = _settings_in(f"{git_folder}/config", git_folder, ConfigFiles())
    return next((each.value for each in settings if each[:2] == ("remote", "origin")), "")


def rewritten(url: str, git_folder: str) -> str:
    """Blocks. Applies the longest `insteadOf` that fits. `git_folder` may be empty."""
    files = ConfigFiles()
    fitting = (
        each
        for path in _config_paths(git_folder)
        for each in _settings_in(path, git_folder, files)
        if each.section == "url" and url.startswith(each.value)
    )
    longest = max(fitting, key=lambda each: len(each.value), default=None)
    return longest.subsection + url.removeprefix(longest.value) if longest else url


def _config_paths(git_folder: str) -> Iterator[str]:
    """In the order in which git reads them."""
    if os.environ.get("GIT_CONFIG_NOSYSTEM", "").lower() in ("", "0", "false", "no", "off"):
        yield os.environ.get("GIT_CONFIG_SYSTEM", "/etc/gitconfig")
    if "GIT_CONFIG_GLOBAL" in os.environ:
        yield os.environ["GIT_CONFIG_GLOBAL"]
    else:
        yield f"{os.environ.get('XDG_CONFIG_HOME') or with_home('~/.config')}/git/config"
        yield with_home("~/.gitconfig")
    if git_folder:
        yield f"{git_folder}/config"


def _settings_in(
    path: str, git_folder: str, files: ConfigFiles, depth: int = 0
) -> Iterator[_Setting]:
    """Those of an included file come in the place of its `include`."""
    for each in _parsed(files.text_of(path, depth)):
        if each.section in ("remote", "url"):
            yield each
        elif files.has_room and (
            each.section == "include" or _holds(each.subsection, path, git_folder)
        ):
            included = os.path.join(os.path.dirname(path), with_home(each.value))
            yield from _settings_in(included, git_folder, files, depth + 1)


@lru_cache(maxsize=32)
def _parsed(text: str) -> tuple[_Setting, ...]:
    found, section, subsection = [], "", ""
    for item in _ITEM.finditer(text):
        if item["section"]:
            # `[remote.origin]` is the old way to write `[remote "origin"]`.
            section, _, subsection = item["section"].lower().partition(".")
            subsection = re.sub(r"\\(.)", r"\1", item["subsection"] or subsection)
        elif item["key"] and (section, item["key"].lower()) in _WANTED:
            found.append(_Setting(section, subsection, _unquoted(item["value"])))
    return tuple(found)


def _unquoted(value: str) -> str:
    def meaning(found: re.Match[str]) -> str:
        return _ESCAPES.get(found[1], found[1]) if found[1] else ""

    return re.sub(r'(?s)\\(.)|"', meaning, value).strip()


def _holds(condition: str, config_path: str, git_folder: str) -> bool:
    """Only `gitdir` conditions of `includeIf` can hold. A name must not change with the branch."""
    kind, _, pattern = condition.partition(":")
    if kind not in ("gitdir", "gitdir/i") or not git_folder:
        return False
    # A pattern that ends in `/` or `/**` fits all that is inside a folder, but not that folder.
    pattern = re.sub(r"/(?:\*\*)?$", "/**/*", with_home(pattern))
    if pattern.startswith("./"):
        pattern = os.path.join(os.path.dirname(real_folder(config_path)), pattern)
    pattern = real_folder(pattern) if os.path.isabs(pattern) else f"**/{pattern}"
    folder = real_folder(git_folder)
    return _fits(folder.lower(), pattern.lower()) if kind == "gitdir/i" else _fits(folder, pattern)


def _fits(path: str, pattern: str) -> bool:
    """`*` stays within one part of the path, and `**` stands for any number of parts."""
    parts = path.split("/")
    # How many of the path's parts the pattern so far can stand for.
    counts = {0}
    for glob in pattern.split("/"):
        if glob == "**" and counts:
            counts = set(range(min(counts), len(parts) + 1))
        else:
            counts = {n + 1 for n in counts if n < len(parts) and fnmatchcase(parts[n], glob)}
    return len(parts) in counts
