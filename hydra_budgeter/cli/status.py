import json

import typer

from hydra_budgeter.cli._home import priced_home
from hydra_budgeter.cli._options import AS_JSON, switch
from hydra_budgeter.core.errors import UserError
from hydra_budgeter.home import Home

AT_LIMIT, UNGUARDED = 1, 3


def command(
    as_json: bool = AS_JSON,
    line: bool = switch("--line", "One line, for tmux or a prompt."),
    check: bool = switch("--check", "Exit 1 if a prompt would be refused, 3 if no guard works."),
    is_watched: bool = switch("--watch", "A live view, with each running turn. Ctrl-C ends it."),
) -> None:
    """Show each budget, and how to carry on what was stopped."""
    from hydra_budgeter.report import status_forms
    from hydra_budgeter.report.session_names import terminal_columns
    from hydra_budgeter.report.status import gather

    if as_json and line:
        raise typer.BadParameter("--json and --line are two forms; choose one.")
    if is_watched and (as_json or line or check):
        raise typer.BadParameter("--watch is for people; leave out --json, --line and --check.")
    if is_watched:
        from hydra_budgeter.report.watch import watch

        watch(priced_home())
        return
    home = Home.find() if line else priced_home()
    status = gather(home, asks_team=not line, is_brief=line)
    # With no guard to report on, bad settings are this command's own error.
    error = "" if status.is_connected or line else status.settings_error
    if as_json:
        print(json.dumps(status_forms.as_json(status)))
    elif line:
        print(status_forms.as_line(status))
    elif error and not check:
        print(status_forms.as_text(status._replace(settings_error=""), terminal_columns()))
    else:
        print(status_forms.as_text(status, terminal_columns()))
    if check and (status.guard_fault or not status.is_guarded):
        raise typer.Exit(UNGUARDED)
    if check and status.is_refusing:
        raise typer.Exit(AT_LIMIT)
    if error:
        raise UserError(error)
