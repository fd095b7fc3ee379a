import json
import os
import shutil
import sys
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import typer

from hydra_budgeter.cli import _options as options
from hydra_budgeter.cli._home import priced_home, rules_here
from hydra_budgeter.cli._options import switch, text_option
from hydra_budgeter.core.errors import UserError, checked
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.home import Home, now_ms

if TYPE_CHECKING:
    from hydra_budgeter.core.budgets.rules import Rules
    from hydra_budgeter.report.query import Query
    from hydra_budgeter.report.remarks import Remarks
    from hydra_budgeter.report.totals import Answer

Globs = list[str] | None


def command(
    since: str | None = options.SINCE,
    until: str | None = options.UNTIL,
    month: str | None = text_option("--month", "MONTH", "One calendar month, such as 2026-11."),
    bucket: str | None = text_option(
        "--bucket",
        "SIZE",
        "hour, day, week or month. Without --since: the last 24 hours, 30 days, 6 months "
        "or 2 years.",
    ),
    by: list[str] | None = text_option(
        "--by",
        "WHAT",
        "Group by dir, project, branch, session, turn, subagent, model, agent, source "
        "or cause. With --team: member, project, model, agent or cause. Repeat it for a group "
        "of each combination. day, week, month and hour mean --bucket.",
    ),
    is_of_team: bool = switch(
        "--team", "All the members' spend, from the team's server, in whole days."
    ),
    depth: str = text_option(
        "--depth", "N", "With --by dir: folders below $HOME or --dir. Default: 1.", default="1"
    ),
    folder: str | None = options.FOLDER,
    session: str | None = options.SESSION,
    agents: Globs = text_option("--agent", "GLOB", "Only these agents."),
    models: Globs = text_option("--model", "GLOB", "Only these models."),
    projects: Globs = text_option(
        "--project", "GLOB", "Only these git repositories, such as 'acme/*' or '!acme/api'."
    ),
    interactive: bool | None = switch(
        "--interactive/--no-interactive", "Only one kind of session.", default=None
    ),
    host: str = text_option(
        "--host",
        "NAME",
        "local (the default) leaves out imported spend; all; or a machine.",
        default="local",
    ),
    minimum: str = text_option("--min", "N", "Only sessions above N, in the metric.", default="0"),
    metric: str = text_option(
        "--metric",
        "WHAT",
        "cost (the default) or tokens, which here are each session's context size and not "
        "billed tokens.",
        default="cost",
    ),
    histogram: bool | None = switch(
        "--histogram/--no-histogram", "Bars. Default: for buckets on a terminal.", default=None
    ),
    zone: str | None = options.ZONE,
    currency: str | None = text_option("--currency", "CODE", "Default: the CURRENCY setting."),
    as_json: bool = options.AS_JSON,
    as_csv: bool = switch("--csv", "For spreadsheets."),
    html: str | None = text_option("--html", "FILE", "Write one page to send on; - is stdout."),
    has_titles: bool = switch(
        "--titles", "With --html: show sessions' titles, which can be the start of a prompt."
    ),
) -> None:
    """Report where the money went (alias: cost).

    This reads the ledger, and so outlives resets and deleted sessions. hydra's records fill in
    what no guard saw.
    """
    from hydra_budgeter.core.budgets.rules import Selection
    from hydra_budgeter.report import query, totals
    from hydra_budgeter.report.remarks import Remarks
    from hydra_budgeter.settings import selectors, values

    if as_json + as_csv + (html is not None) > 1:
        raise typer.BadParameter("--json, --csv and --html are different forms; choose one.")
    if month is not None and (since, until) != (None, None):
        raise typer.BadParameter("--month is a whole window; leave out --since and --until.")
    home = priced_home()
    remarks = Remarks(home)

    def one_of(flag: str, text: str, *names: str) -> str:
        return checked(flag, lambda: values.choice(text, {name: name for name in names}))

    def words(
        flag: str, texts: Globs, parse: Callable[[str], tuple[str, ...]] = values.words
    ) -> tuple[str, ...]:
        return checked(flag, lambda: parse(",".join(texts))) if texts else ()

    def projects_in(text: str) -> tuple[str, ...]:
        return selectors.projects(selectors.projects_typed_in(".", text), os.environ)

    source = None
    if is_of_team:
        from hydra_budgeter.commands import team_access

        team_access.checked_url(home)  # This names a missing extra, which the next import needs.
        from hydra_budgeter.commands.team_usage import TeamSource

        source = TeamSource(home, remarks.add)
    configured = (source and source.currency) or remarks.setting("CURRENCY", values.currency, "USD")
    code = checked(
        "--currency", lambda: values.currency(configured if currency is None else currency)
    )
    is_by_tokens = one_of("--metric", metric, "cost", "tokens") == "tokens"
    groupings = [
        one_of("--by", word, *query.GROUPINGS, *query.DEFAULT_SPANS) for word in words("--by", by)
    ]
    buckets = {each: f"--by {each}" for each in groupings if each in query.DEFAULT_SPANS}
    if bucket is not None:
        size = one_of("--bucket", bucket, *query.DEFAULT_SPANS)
        buckets[size] = f"--bucket {size}"
    if len(buckets) > 1:
        raise typer.BadParameter(
            f"{' and '.join(buckets.values())} each divide the time; choose one."
        )
    asked = query.Query(
        code,
        configured,
        bucket=next(iter(buckets), None),
        by=tuple(dict.fromkeys(each for each in groupings if each not in buckets)),
        depth=checked("--depth", lambda: values.count(depth)),
        selection=Selection(
            words("--agent", agents, selectors.globs),
            words("--model", models, selectors.globs),
            () if folder is None else (values.folder(folder),),
            words("--project", projects, projects_in),
        ),
        session=options.non_empty("--session", session),
        interactive=interactive,
        host=host.lower() or "local",
        minimum=checked(
            "--min", lambda: values.count(minimum) if is_by_tokens else values.amount(minimum, code)
        ),
        is_by_tokens=is_by_tokens,
    )
    has_window = asked.bucket or (since, until, month) != (None, None, None)
    if source or has_window or asked.needs_labels or as_csv or html is not None or zone:
        asked = asked._replace(zone=remarks.zone(zone or (source.zone if source else None)))
    at_ms = source.now_ms if source else now_ms()
    if month is not None:
        asked = asked._replace(window=query.month_of(month, asked.zone, at_ms))
    elif has_window:
        window = query.window_of(since, until, asked.bucket, asked.zone, at_ms)
        asked = asked._replace(window=window)
    if source:
        asked = source.checked(asked, remarks.zone(source.zone))
    elif "member" in asked.by:
        raise typer.BadParameter("--by member needs --team.")
    answer = source.answer if source else partial(totals.answer, home, remark=remarks.add)
    if html is not None:
        _write_page(
            _page(home, asked._replace(hides_titles=not has_titles), answer, at_ms, remarks), html
        )
        remarks.say()
        return
    if has_titles:
        remarks.add("--titles is for --html. Tables, CSV and JSON always have the titles.")
    if as_json or as_csv:
        _print_data(asked, answer, at_ms, remarks, as_csv)
    else:
        has_bars = bool(asked.bucket) and sys.stdout.isatty() if histogram is None else histogram
        _print_table(asked, answer, has_bars)
        remarks.say()


def _print_table(asked: "Query", answer: "Answer", has_bars: bool) -> None:
    from hydra_budgeter.report import text_form
    from hydra_budgeter.report.whereabouts import whereabouts

    (report,) = answer([asked._replace(most_rows=text_form.MOST_TURNS * ("turn" in asked.by))])
    columns = shutil.get_terminal_size().columns
    print(text_form.as_text(report, columns, has_bars, whereabouts(report, answer)))


def _print_data(
    asked: "Query", answer: "Answer", at_ms: int, remarks: "Remarks", as_csv: bool
) -> None:
    from hydra_budgeter.report import data_forms, notes
    from hydra_budgeter.report.whereabouts import whereabouts

    (report,) = answer([asked])
    if as_csv:
        sys.stdout.write(data_forms.as_csv(report, at_ms))
    else:
        print(json.dumps(data_forms.as_json(report)))
    remarks.say([*(notes.caveats(report) if as_csv else ()), *whereabouts(report, answer)])


def _page(home: Home, asked: "Query", answer: "Answer", at_ms: int, remarks: "Remarks") -> str:
    from hydra_budgeter.core.budgets.rules import Rules
    from hydra_budgeter.report import page

    if asked.by or asked.bucket not in (None, "day"):
        remarks.add("The page has its own groups and days, whatever --by and --bucket say.")
    try:
        rules = _teams_rules(home) if asked.team else rules_here(home)
    except UserError as error:
        remarks.add(f"The page has no budgets, as the settings can't be used: {error}")
        rules = Rules(budgets=())
    return page.render(home, asked, answer, rules, at_ms, remarks.add)


def _teams_rules(home: Home) -> "Rules":
    """Whoever only reads a team's reports has never joined it, and so has no copy of its policy."""
    from hydra_budgeter.commands import team_access
    from hydra_budgeter.settings.load import rules_of

    policy = team_access.with_server(home, lambda server: server.policy())
    return rules_of(policy, home.environment) if policy and policy.budgets else rules_here(home)


def _write_page(text: str, name: str) -> None:
    if name == "-":
        sys.stdout.buffer.write(text.encode())
        return
    try:
        with open(os.path.expanduser(name), "wb") as file:
            file.write(text.encode())
    except OSError as error:
        raise UserError(f'--html: can\'t write "{name}": {error.strerror}.') from None
    print(f"Wrote {inert(name)}.")
