import json

import typer

from hydra_budgeter.cli import _options as options
from hydra_budgeter.cli._home import settled_home
from hydra_budgeter.cli._options import switch, text_option
from hydra_budgeter.core.errors import checked
from hydra_budgeter.home import now_ms

FOUND, IN_DOUBT = 1, 3


def command(
    since: str | None = options.SINCE,
    until: str | None = options.UNTIL,
    kinds: list[str] | None = text_option(
        "--kind",
        "KIND",
        "warning (which is soft and hard), wait, refusal, cutoff, grant, reset, pause, set, "
        "notice, edit, recovery, publish, offline or online. Repeat it for several.",
    ),
    session: str | None = options.SESSION,
    folder: str | None = options.FOLDER,
    zone: str | None = options.ZONE,
    as_json: bool = options.AS_JSON,
    check: bool = switch(
        "--check", "Exit 1 if any event matches, else 3 if the log may lack some."
    ),
) -> None:
    """List every warning, refusal and cut-off, and each change of a limit."""
    from hydra_budgeter.core.budgets.rules import Selection
    from hydra_budgeter.report import log, query
    from hydra_budgeter.report.events import KINDS
    from hydra_budgeter.report.remarks import Remarks
    from hydra_budgeter.report.session_names import terminal_columns
    from hydra_budgeter.settings import values
    from hydra_budgeter.settings.lines import peek

    home = settled_home()
    remarks = Remarks(home)
    in_zone = remarks.zone(zone)
    spellings: dict[str, tuple[str, ...]] = {"warning": ("soft", "hard")}
    spellings |= {kind: (kind,) for kind in KINDS} | {"cut_off": ("cutoff",)}

    def chosen_kinds() -> frozenset[str]:
        words = values.words(",".join(kinds)) if kinds else ()
        return frozenset(kind for word in words for kind in values.choice(word, spellings))

    search = log.Search(
        query.window_of(since, until, None, in_zone, now_ms()),
        checked("--kind", chosen_kinds),
        options.non_empty("--session", session),
        Selection(folders=() if folder is None else (values.folder(folder),)),
    )
    if peek(home, "TEAM_URL"):
        from hydra_budgeter.commands import team_access

        if failure := team_access.catch_up(home):
            remarks.add(f"The team's latest events may be missing: {failure}.")
    doubts: list[str] = []
    events, names = log.events(home, search, in_zone, doubts.append)
    if as_json:
        print(json.dumps([event.as_json() for event in events]))
    elif events:
        columns = terminal_columns()
        print("\n".join(line for each in events for line in each.as_lines(names, in_zone, columns)))
    elif not check:
        print("No event matches.")
    remarks.say(doubts)
    if check and (events or doubts):
        raise typer.Exit(FOUND if events else IN_DOUBT)
