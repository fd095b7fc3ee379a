"""Reads the lists in AGENT, MODEL, DIR and PROJECT. Each parser raises ValueError with the fix."""

import os
import re
from collections.abc import Callable, Iterable, Mapping

from hydra_budgeter.core.budgets.exclusions import NOT, split_mark
from hydra_budgeter.core.budgets.scopes import under_tilde
from hydra_budgeter.core.wording.text import clipped
from hydra_budgeter.settings import values

KEYS = ("AGENT", "MODEL", "DIR", "PROJECT")
"""In the order of a `Selection`."""
_IS_RELATIVE = re.compile(r"\.\.?(/.*)?").fullmatch


def globs(text: str) -> tuple[str, ...]:
    return _each(text, lambda word: [word])


def folders(text: str, environment: Mapping[str, str]) -> tuple[str, ...]:
    def resolved(word: str) -> list[str]:
        path = values.full_path(word, environment, "A folder covers all that is under it")
        return [values.folder(path)]

    return _each(text, resolved)


def folder_names(text: str, environment: Mapping[str, str]) -> tuple[str, ...]:
    """Those of `folders` for a team. One under `~` stays so, wherever a symlink leads from it."""
    home = os.path.normpath(values.expanded("~", environment))

    def named(word: str) -> list[str]:
        path = os.path.normpath(values.expanded(word, environment))
        typed = under_tilde(path, home)
        return [typed if typed != path else under_tilde(values.folder(path), values.folder(home))]

    return _each(text, named)


def projects(text: str, environment: Mapping[str, str]) -> tuple[str, ...]:
    """Globs. A project may also be given by a folder in it, or by the URL it is cloned from."""
    from hydra_budgeter.checkouts.remotes import remote_at

    def named(word: str) -> Iterable[str]:
        if _IS_RELATIVE(word):
            raise ValueError(f'"{clipped(word)}" must be a name, or start with / or ~')
        path = values.expanded(word, environment)
        if os.path.isabs(path):
            folder = values.folder(path)
            return folder, _project_at(folder) or folder
        remote = remote_at(word)
        return [remote.written_name if remote else word.rstrip("/").removesuffix(".git")]

    words = _each(text, named)
    return tuple(dict.fromkeys(each for word in words for each in _with_usual_name(word)))


def _with_usual_name(word: str) -> list[str]:
    """`github-work/acme/app`, with an alias for a host, also selects `github.com/acme/app`.

    The word itself stays. Spend may be stored under it, and its first part may be an owner that
    an alias is named after.
    """
    from hydra_budgeter.checkouts.projects import renamed
    from hydra_budgeter.checkouts.remotes import PUBLIC_HOSTS

    mark, name = split_mark(word)
    usual = name if os.path.isabs(name) else renamed(name)
    host, _, path = usual.partition("/")
    is_whole_host = path.startswith("*")
    if is_whole_host and mark:
        # An alias may stand for only some of a host's repositories, so to exclude them all would
        # lift a limit.
        return [word]
    if is_whole_host and host in PUBLIC_HOSTS:
        # `acme/*` most likely means an owner, even if an alias has that name. `github-work/*` and
        # `acme.visualstudio.com/*` mean a host.
        company, is_domain = host.split(".")[-2], "." in name.partition("/")[0]
        if not (is_domain or company in name.lower()):
            return [word]
    return [word, mark + usual]


def folders_typed_in(here: str, text: str) -> str:
    """A command's DIR, with `.` and `../app` as the folders that they mean in `here`."""
    return _with_relative_words(text, lambda word: values.folder(os.path.join(here, word)))


def projects_typed_in(here: str, text: str) -> str:
    """A command's PROJECT, with `.` and `../app` as the projects that they mean in `here`."""

    def named(word: str) -> str:
        folder = values.folder(os.path.join(here, word))
        if not (project := _project_at(folder)):
            raise ValueError(f"{clipped(folder, 200)} is not a folder in a git repository")
        return project

    return _with_relative_words(text, named)


def _project_at(folder: str) -> str:
    from hydra_budgeter.checkouts import checkout_of

    return checkout_of(folder).project if os.path.isdir(folder) else ""


def _with_relative_words(text: str, resolve: Callable[[str], str]) -> str:
    """A list that has none stays as it was typed."""
    words = _each(text, lambda word: [resolve(word) if _IS_RELATIVE(word) else word])
    return text if words == globs(text) else ", ".join(words)


def _each(text: str, resolve: Callable[[str], Iterable[str]]) -> tuple[str, ...]:
    """Resolves each word without its `!`, and puts the `!` back on what comes of it."""
    # A shell leaves the backslash of "\!" in place.
    text = re.sub(r"(?<![^\s,\"'])\\!", NOT, text)
    # People leave out the comma before a `!`, but a folder's name may have " !" in it too.
    has_paths = text.lstrip("!\"' ").startswith(("/", "~", "$"))
    text = re.sub(r"\s(?=![/~$])" if has_paths else r"\s(?=!)", ",", text)
    found = []
    for word in values.words(text):
        mark, rest = split_mark(word)
        rest = rest.strip().strip("\"'")
        if mark and (not rest or rest.startswith((NOT, "="))):
            raise ValueError(f'"{clipped(word)}" excludes nothing. Write one ! and then a name')
        found += [mark + each for each in resolve(rest)]
    return tuple(found)
