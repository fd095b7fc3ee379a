"""What the rows of a report are called: for people, and for programs."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import tzinfo

from hydra_budgeter.core.periods import local
from hydra_budgeter.core.wording.text import TITLE_LENGTH, clipped
from hydra_budgeter.report import naming
from hydra_budgeter.report.groups import Group, Turn
from hydra_budgeter.report.labels import UNKNOWN
from hydra_budgeter.report.pieces import Spending
from hydra_budgeter.report.query import Query


def for_people(query: Query, groups: Sequence[Group]) -> list[tuple[str, ...]]:
    """Each group's name in each grouping, with its session's label in place of any id."""
    found = []
    all_names = _with_turns_named(query, groups, lambda each: f"· {label_of(each, query.zone)}")
    for group, keys in zip(groups, all_names, strict=True):
        names = dict(zip(query.by, keys, strict=True))
        if group.session and "session" in names:
            names["session"] = label_of(group.session, query.zone)
        elif group.session and "turn" not in names:
            names["subagent"] += f"  {label_of(group.session, query.zone)}"
        found.append(tuple(names.values()))
    return found


def for_programs(query: Query, groups: Sequence[Group]) -> list[tuple[str, ...]]:
    """Each group's name in each grouping. A session's is its id."""
    return _with_turns_named(
        query, groups, lambda session: clipped(session.title or session.id, TITLE_LENGTH)
    )


def label_of(session: Spending, zone: tzinfo) -> str:
    if not session.id:
        return UNKNOWN
    label = naming.session_label(session.title, session.pieces[-1].labels, session.start_ms, zone)
    return label or clipped(session.id)


def short_ids(sessions: Iterable[Spending | None]) -> dict[str, str]:
    return naming.short_ids(session.id for session in sessions if session)


def _with_turns_named(
    query: Query, groups: Sequence[Group], name_of: Callable[[Spending], str]
) -> list[tuple[str, ...]]:
    """Gives each turn a name of its own, even if two began in the same second."""
    if "turn" not in query.by:
        return [group.keys for group in groups]
    names, taken = dict[Turn, str](), Counter[str]()
    sessions = {group.turn: group.session for group in groups if group.session}
    for turn in sorted(sessions):
        when = "(other spend)"
        if turn.id:
            when = f"{local(turn.began_ms, query.zone):%Y-%m-%d %H:%M:%S}"
        name = f"{when} {name_of(sessions[turn])}".strip()
        taken[name] += 1
        names[turn] = name if taken[name] == 1 else f"{name} ({taken[name]})"
    place = query.by.index("turn")
    return [(*each.keys[:place], names[each.turn], *each.keys[place + 1 :]) for each in groups]
