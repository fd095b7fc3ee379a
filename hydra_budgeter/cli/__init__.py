"""The command line: one module a command, which imports its work only when it runs."""

import io
import os
import sys
from importlib import import_module
from typing import Any, NoReturn

import typer
from typer.core import TyperGroup

from hydra_budgeter.core.errors import UserError
from hydra_budgeter.core.wording.text import inert
from hydra_budgeter.version import __version__

GROUPS = {
    "Start": ("setup", "doctor", "import", "demo"),
    "See what was spent": ("status", "usage", "log", "price"),
    "Change a limit": ("pause", "grant", "set", "reset"),
    "Editors, scripts and teams": ("wrap", "meter", "team"),
}
"""The commands that `--help` lists, under its headings."""
FOR_PROGRAMS = ("hook", "statusline", "run")
COMMANDS = (*(name for names in GROUPS.values() for name in names), *FOR_PROGRAMS)
ALIASES = {"cost": "usage"}
_MEANT = {
    "resume": "pause --end",
    "unpause": "pause --end",
    "install": "setup",
    "uninstall": "setup --remove --all",
    "remove": "setup --remove --all",
}
"""What people mean by words that are no commands. The nearest name could be `reset`."""


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    arguments = sys.argv[1:] or ["status" if sys.stdout.isatty() else "run"]
    if arguments[0] == "help":
        arguments = [*(each for each in arguments if each != "help"), "--help"]
    try:
        code = _app(arguments[0])(arguments, prog_name="budgeter", standalone_mode=False)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 141
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except typer.TyperException as error:
        code = _fail(_about_usage(error, arguments[0]), error.exit_code)
    except UserError as error:
        code = _fail(str(error), error.code)
    except OSError as error:
        code = _fail(str(error), 1)
    sys.exit(code)


def _about_usage(error: typer.TyperException, word: str) -> str:
    if word in _MEANT:
        return f"No such command '{word}'. Did you mean `budgeter {_MEANT[word]}`?"
    named = f" {word}" if word in COMMANDS else ""
    return f"{error.format_message()} See `budgeter{named} --help`."


def _fail(message: str, code: int) -> int:
    print(f"budgeter: {inert(message)}", file=sys.stderr)
    return code


class _Grouped(TyperGroup):
    """Lists the commands by what they are for."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for heading, names in GROUPS.items():
            rows = [(f"{name:6}", self.commands[name].get_short_help_str(70)) for name in names]
            with formatter.section(heading):
                formatter.write_dl(rows)


def _app(wanted: str) -> typer.Typer:
    """Builds only the wanted command, if there is one, as importing all of them is slow."""
    app = typer.Typer(
        cls=_Grouped,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_top)
    names = (*COMMANDS, *ALIASES)
    for name in [wanted] if wanted in names else names:
        module = import_module(f"{__name__}.{ALIASES.get(name, name)}")
        if group := getattr(module, "GROUP", None):
            app.add_typer(group, name=name)
            continue
        settings, text = getattr(module, "CONTEXT", None), getattr(module, "HELP", None)
        add = app.command(name, help=text, context_settings=settings)
        add(module.command)
    return app


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"hydra-acp-budgeter {__version__}")
        raise typer.Exit


def _top(
    version: bool = typer.Option(
        False, "--version", "-v", callback=_show_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """A spending guard for coding agents.

    It counts what every session spends, warns at a soft limit and refuses prompts at a hard
    one. Start with `budgeter setup`, which `budgeter setup --remove` undoes.
    `budgeter help COMMAND` says more about a command.
    """
