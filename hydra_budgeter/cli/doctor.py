from typing import Annotated

import typer

from hydra_budgeter.cli.acting import settled_home


def command(
    alert: Annotated[bool, typer.Option("--alert", help="Also send a test alert.")] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Also say what no guard under hydra can stop.")
    ] = False,
) -> None:
    """Check that you are protected right now; exits 1 if not."""
    import textwrap

    from hydra_budgeter.cli import checks, findings
    from hydra_budgeter.core.text import inert

    def show(label: str, text: str) -> None:
        print(
            textwrap.fill(
                inert(text),
                100,
                initial_indent=f"{label:6}",
                subsequent_indent=" " * 6,
                break_long_words=False,
                break_on_hyphens=False,
            )
        )

    failures = 0
    for finding in checks.examine(settled_home(), alert):
        if finding.verdict == findings.NOTE and not verbose:
            continue
        show(finding.verdict, finding.text)
        if finding.fix:
            show("", f"Fix: {finding.fix}")
        failures += finding.verdict == findings.FAIL
    print(f"\n{failures} check(s) failed." if failures else "\nYou are protected.")
    if failures:
        raise typer.Exit(1)
