from typing import Annotated

import typer

from hydra_budgeter.cli._home import priced_home

_FINDING_INDENT, _VERDICT_INDENT = 6, 17


def command(
    alert: Annotated[bool, typer.Option("--alert", help="Also send a test alert.")] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Also say what no guard under hydra can stop.")
    ] = False,
) -> None:
    """Say what is protected in this folder, and how; exits 1 if a check fails."""
    from hydra_budgeter.doctor import wording
    from hydra_budgeter.doctor.examination import examine
    from hydra_budgeter.doctor.findings import NOTE
    from hydra_budgeter.setup.approval import working_folder

    folder = working_folder()
    examination = examine(priced_home(), folder, alert)
    for finding in examination.findings:
        if verbose or finding.level != NOTE:
            _show(finding.level, finding.text, _FINDING_INDENT)
            if finding.fix:
                _show("", f"Fix: {finding.fix}", _FINDING_INDENT)
    print()
    _show("", wording.headline(examination.routes, examination.failures, folder), 0)
    for label, text in wording.rows(examination.routes):
        _show(f"  {label}", text, _VERDICT_INDENT)
    if examination.failures:
        raise typer.Exit(1)


def _show(label: str, text: str, indent: int) -> None:
    import textwrap

    from hydra_budgeter.core.wording.text import inert

    print(
        textwrap.fill(
            inert(text),
            100,
            initial_indent=label.ljust(indent),
            subsequent_indent=" " * indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
    )
