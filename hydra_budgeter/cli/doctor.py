import typer

from hydra_budgeter.cli._home import priced_home
from hydra_budgeter.cli._options import switch


def command(
    alert: bool = switch("--alert", "Also send a test alert."),
    verbose: bool = switch("--verbose", "Also say what no guard under hydra can stop."),
) -> None:
    """Say what is protected in this folder, and how.

    It exits with 1 if a check fails.
    """
    from hydra_budgeter.doctor.examination import examine
    from hydra_budgeter.setup.terminal import working_folder

    folder = working_folder()
    examination = examine(priced_home(), folder, alert)
    print("\n".join(examination.lines(folder, has_notes=verbose)))
    if examination.failures:
        raise typer.Exit(1)
