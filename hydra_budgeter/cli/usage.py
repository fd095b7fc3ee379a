import json
import shutil
import sys
from collections.abc import Callable
from typing import Annotated, TypeVar

import typer

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.text import inert
from hydra_budgeter.home import Home, now_ms

T = TypeVar("T")
MAX_REMARKS = 20


def _text(flag: str, metavar: str, help: str) -> object:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


def _switch(flags: str, help: str) -> object:
    return typer.Option(flags, help=help, show_default=False)


def command(
    since: Annotated[
        str | None,
        _text("--since", "WHEN", "24h, 7d, 2w, 6m, 1y, today, yesterday, or an ISO date or time."),
    ] = None,
    until: Annotated[
        str | None, _text("--until", "WHEN", "The same. A date is included whole, at both ends.")
    ] = None,
    bucket: Annotated[
        str | None,
        _text(
            "--bucket",
            "SIZE",
            "hour, day, week or month. Without --since: the last 24 hours, 30 days, 6 months "
            "or 2 years.",
        ),
    ] = None,
    by: Annotated[
        str | None, _text("--by", "WHAT", "Group by dir, session, model or agent.")
    ] = None,
    depth: Annotated[
        str, _text("--depth", "N", "With --by dir: folders below $HOME or --dir. Default: 1.")
    ] = "1",
    folder: Annotated[
        str | None, _text("--dir", "PATH", "Only this folder and those under it.")
    ] = None,
    interactive: Annotated[
        bool | None, _switch("--interactive/--no-interactive", "Only one kind of session.")
    ] = None,
    host: Annotated[
        str,
        _text(
            "--host", "NAME", "local (the default) leaves out imported spend; all; or a machine."
        ),
    ] = "local",
    minimum: Annotated[str, _text("--min", "N", "Only sessions above N, in the metric.")] = "0",
    metric: Annotated[
        str,
        _text(
            "--metric",
            "WHAT",
            "cost (the default) or tokens. Tokens are each session's context size, which is what "
            "hydra records; they are not billed tokens.",
        ),
    ] = "cost",
    histogram: Annotated[
        bool | None,
        _switch("--histogram/--no-histogram", "Bars. Default: for buckets on a terminal."),
    ] = None,
    zone: Annotated[
        str | None, _text("--tz", "ZONE", "Default: the TIMEZONE setting, else this machine's.")
    ] = None,
    currency: Annotated[
        str | None, _text("--currency", "CODE", "Default: the CURRENCY setting.")
    ] = None,
    as_json: Annotated[bool, _switch("--json", "For programs.")] = False,
    as_csv: Annotated[bool, _switch("--csv", "For spreadsheets.")] = False,
) -> None:
    """Report where the money went (alias: cost).

    This reads hydra's session records, so it can differ from `status`, which counts since the
    last reset and remembers deleted sessions.
    """
    from hydra_budgeter.report import query, spending, totals
    from hydra_budgeter.settings import values

    if as_json and as_csv:
        raise typer.BadParameter("--json and --csv are two forms; choose one.")
    home = Home.find()
    remarks: dict[str, None] = {}
    remark = remarks.setdefault

    def one_of(flag: str, text: str | None, *names: str) -> str | None:
        spellings = {name: name for name in names}
        return None if text is None else _flag(flag, lambda: values.choice(text, spellings))

    bucket = one_of("--bucket", bucket, *query.DEFAULT_SPANS)
    is_by_tokens = one_of("--metric", metric, "cost", "tokens") == "tokens"
    configured = _setting(home, "CURRENCY", values.currency, "USD", remark)
    code = _flag(
        "--currency", lambda: values.currency(configured if currency is None else currency)
    )
    named_zone = _flag("--tz", lambda: values.zone(zone)) if zone else None
    window = None
    if since is not None or until is not None or bucket:
        in_zone = named_zone or _setting(home, "TIMEZONE", values.zone, "", remark)
        window = query.window_of(since, until, bucket, in_zone, now_ms())
    asked = query.Query(
        code,
        configured,
        window,
        bucket,
        one_of("--by", by, "dir", "session", "model", "agent"),
        _flag("--depth", lambda: values.count(depth)),
        None if folder is None else values.folder(folder),
        interactive,
        host or "local",
        _flag(
            "--min", lambda: values.count(minimum) if is_by_tokens else values.amount(minimum, code)
        ),
        is_by_tokens,
    )
    report = totals.add_up(spending.spendings(home, asked, remark), asked)
    if report.costless:
        from hydra_budgeter.report.wrapped import estimates_since_reset

        report.take_estimates(estimates_since_reset(home))
    said = sorted(remarks)
    if len(said) > MAX_REMARKS:
        said[MAX_REMARKS:] = [f"And {len(said) - MAX_REMARKS} more like these."]
    if as_json or as_csv:
        from hydra_budgeter.report import data_forms

        text = (
            f"{json.dumps(data_forms.as_json(report))}\n" if as_json else data_forms.as_csv(report)
        )
        sys.stdout.write(text)
    if not as_json:
        from hydra_budgeter.report import text_form

        if as_csv:
            said += text_form.footnotes(report)
        else:
            has_bars = bool(bucket) and sys.stdout.isatty() if histogram is None else histogram
            print(text_form.as_text(report, shutil.get_terminal_size().columns, has_bars))
    for line in said:
        print(f"budgeter: {inert(line)}", file=sys.stderr)


def _flag(flag: str, parse: Callable[[], T]) -> T:
    try:
        return parse()
    except ValueError as error:
        raise UserError(f"{flag}: {error}.") from None


def _setting(
    home: Home, key: str, parse: Callable[[str], T], default: str, remark: Callable[[str], object]
) -> T:
    """A report is wanted most when something is wrong, so a bad setting doesn't end it."""
    from hydra_budgeter.settings.lines import peek

    try:
        return parse(peek(home, key) or default)
    except ValueError as error:
        remark(f"The {key} setting is passed over: {error}.")
        return parse(default)
