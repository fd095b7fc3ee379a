"""Whether one budget surely counts all that another counts. In doubt, the answer is no."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from hydra_budgeter.core.budgets.exclusions import excluded, included
from hydra_budgeter.core.budgets.rules import Budget, is_project_of, matches
from hydra_budgeter.core.budgets.scopes import is_within
from hydra_budgeter.core.identity import NO_PROJECT

_Test = Callable[[str, str], bool]


def counts_all_of(outer: Budget, inner: Budget) -> bool:
    """Whether all that goes to one account of `inner` also goes to one account of `outer`."""
    return (
        _has_wider_accounts(outer, inner)
        and _holds(outer.agents, inner.agents, _is_name_within, _may_be_same_name)
        and _holds(outer.models, inner.models, _is_name_within, _may_be_same_name)
        and _holds(outer.folders, inner.folders, is_within, _may_be_same_folder)
        and _holds(outer.projects, inner.projects, _is_project_within, _may_be_same_project)
    )


def windows_in_one(outer: Budget, inner: Budget, has_one_zone: bool) -> int | None:
    """How many times `outer` can be filled while `inner` is filled once. None if without end."""
    if outer.quota or inner.quota:
        return 1 if outer.quota == inner.quota else None
    outer_ms, inner_ms = outer.window.length_ms, inner.window.length_ms
    if outer_ms is None or outer.scope.ends_with_turn:
        return 1
    if inner_ms is None:
        return None
    # Days fit into weeks and months without a remainder, and hours into days.
    periods = {outer.period, inner.period}
    has_same_days = "day" in periods and outer.starts.minute == inner.starts.minute
    has_whole_hours = inner.period == "hour" and outer.starts.minute % 60 == 0
    is_aligned = outer.window == inner.window or has_whole_hours
    is_aligned |= has_same_days and periods <= {"day", "week", "month"}
    straddles = not (outer.rolling_ms or (has_one_zone and is_aligned))
    return -(-inner_ms // outer_ms) + straddles


def _has_wider_accounts(outer: Budget, inner: Budget) -> bool:
    match outer.per:
        case None:
            return True
        case "member":
            return inner.per == "member" or not inner.is_shared
        case "session":
            return inner.scope.is_per_session
        case "agent":
            return inner.per == "agent" or _names_one(inner.agents)
        case "project":
            # A project that is given by its folder has its name beside it.
            names = [word for word in inner.projects if not word.startswith("/")]
            return inner.per == "project" or _names_one(names or inner.projects)
        case "dir":
            roots = included(outer.folders)
            if inner.per == "dir" and roots == included(inner.folders):
                return True
            return _names_one(inner.folders) and _is_in_one_root(included(inner.folders)[0], roots)
    return inner.per == outer.per


def _is_in_one_root(folder: str, roots: list[str]) -> bool:
    return bool(roots) and not any(root != folder and is_within(root, folder) for root in roots)


def _names_one(words: Sequence[str]) -> bool:
    wanted = included(words)
    return len(wanted) == 1 and not _has_wildcard(wanted[0])


def _holds(outer: Sequence[str], inner: Sequence[str], is_in: _Test, may_meet: _Test) -> bool:
    """Whether one list of a selection selects all that another does."""
    if not outer:
        return True
    wanted = included(inner)
    if allowed := included(outer):
        are_allowed = (any(is_in(word, each) for each in allowed) for word in wanted)
        if not (wanted and all(are_allowed)):
            return False
    return all(
        any(is_in(left_out, each) for each in excluded(inner))
        or (wanted and not any(may_meet(word, left_out) for word in wanted))
        for left_out in excluded(outer)
    )


def _has_wildcard(glob: str) -> bool:
    return "*" in glob or "?" in glob


def _is_name_within(glob: str, wider: str) -> bool:
    """A `*` in the narrower glob is taken as a letter, which only another `*` fits."""
    return matches(glob, [wider]) and not ("*" in glob and "?" in wider)


def _is_project_within(glob: str, wider: str) -> bool:
    name = "" if glob == NO_PROJECT else glob
    return is_project_of(name, [wider]) and not ("*" in glob and "?" in wider)


def _may_be_same_name(one: str, other: str) -> bool:
    are_both_globs = _has_wildcard(one) and _has_wildcard(other)
    return are_both_globs or matches(one, [other]) or matches(other, [one])


def _may_be_same_folder(one: str, other: str) -> bool:
    return is_within(one, other) or is_within(other, one)


def _may_be_same_project(one: str, other: str) -> bool:
    """Compares their last parts, as either may leave out the host or the owner."""
    if _is_project_within(one, other) or _is_project_within(other, one):
        return True
    return all(
        fnmatchcase(part, others)
        or fnmatchcase(others, part)
        or (_has_wildcard(part) and _has_wildcard(others))
        for part, others in zip(_last_parts(one), _last_parts(other), strict=False)
    )


def _last_parts(project: str) -> list[str]:
    """From the end, and without a host."""
    first, *rest = project.lower().split("/")
    return (rest if rest and "." in first else [first, *rest])[::-1]
