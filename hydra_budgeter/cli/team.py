import json

import typer

from hydra_budgeter.cli._options import AS_JSON, FORCE, check_guard_rail, switch
from hydra_budgeter.home import Home

GROUP = typer.Typer(help="Publish and show a team's policy.", rich_markup_mode=None)


@GROUP.command()
def publish(
    is_dry: bool = switch("--dry-run", "Only show what would change."),
    withdraws: bool = switch(
        "--withdraw", "End the policy. Each member then goes by its own file."
    ),
    force: bool = FORCE,
) -> None:
    """Make this file's shared budgets every member's.

    It publishes the sections of budgeter.conf that have SHARED=true, with the currency and the
    time zone, in the place of the last policy.
    """
    from hydra_budgeter.commands import team_access

    if not is_dry:
        check_guard_rail(force)
    team_access.checked_url(home := Home.find())
    from hydra_budgeter.commands import publishing

    publishing.publish(home, is_dry, withdraws)


@GROUP.command()
def show(as_json: bool = AS_JSON) -> None:
    """List the policy and the members.

    It says who published the policy and when, and each member's version and last contact.
    """
    from hydra_budgeter.commands import team_access
    from hydra_budgeter.report.remarks import Remarks

    team_access.checked_url(home := Home.find())
    from hydra_budgeter.report import team_overview

    name = team_access.name_of_team(home)
    found = team_access.with_server(home, lambda server: team_overview.gather(server, name))
    if as_json:
        print(json.dumps(team_overview.as_json(found)))
        return
    remarks = Remarks(home)
    print(team_overview.as_text(found, remarks.zone(None)))
    remarks.say()
