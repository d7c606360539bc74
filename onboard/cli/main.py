"""The `v2x-onboard` command. Each subcommand is the function `command` in the module of its name."""

import atexit
import gc
import importlib
import io
import os
import sys
from typing import Annotated

import typer

from onboard import __version__
from onboard.cli.help import CommandPage, MainPage
from onboard.cli.terminal import show_notes
from onboard.support.errors import MORE_MEMORY, OnboardError, out_of_memory
from onboard.support.text import printable

GROUPS = {
    "To try it, or to look at a drive": ("demo", "replay", "check", "dump", "simulate", "export"),
    "To install and run it in a car": ("compile", "run", "status", "keygen", "codebook", "radio-off"),
    "To test a unit, or judge the method": ("bench", "evaluate", "outage", "traffic", "faults", "study"),
}
COMMANDS = {name: group for group, names in GROUPS.items() for name in names}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"v2x-onboard {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Keep a millimetre-wave link up between moving cars."""


def build_app(arguments: list[str]) -> typer.Typer:
    """The application, with only the named subcommand loaded where there is one, for a quick start."""
    app = typer.Typer(
        cls=MainPage, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    for name in [name for name in COMMANDS if arguments[:1] == [name]] or COMMANDS:
        module = importlib.import_module(f"onboard.cli.{name.replace('-', '_')}")
        app.command(name, cls=CommandPage, rich_help_panel=COMMANDS[name])(module.command)
    return app


def main() -> None:
    # Our matrices are tiny: BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries make a million lasting objects. Looking for cycles among them would slow each start and exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    show_notes()
    try:
        build_app(sys.argv[1:])(prog_name="v2x-onboard")
    except OnboardError as error:
        print(printable(f"error: {error}"), file=sys.stderr)
        sys.exit(error.exit_status)
    except Exception as error:
        if out_of_memory(error):
            cause = f"there is not enough memory. {MORE_MEMORY}"
        elif isinstance(error, OSError):
            cause = (f"{error.filename}: " if error.filename else "") + str(error.strerror or error)
        else:
            raise
        print(printable(f"error: {cause}"), file=sys.stderr)
        sys.exit(1)
