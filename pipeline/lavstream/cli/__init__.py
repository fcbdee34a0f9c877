"""The `lavstream` command: one module for each subcommand, and the exit codes of them all.

A module defines a function of its own name, or a `typer.Typer` of that name for a group.
A command with several modules is a folder, and defines it in `command`.
"""

import os
import sys
from importlib import import_module, metadata
from typing import Annotated, NoReturn

import typer

from lavgrid import InputError
from lavstream.errors import RunError, cause_of
from lavstream.terminal import complain, start_logging

COMMANDS = (
    "demo",
    "example",
    "view",
    "run",
    "estimate",
    "leverage",
    "simulate",
    "advise",
    "study",
    "feed",
    "check",
    "health",
    "monitor",
)

FAILED = 1
WRONG_CALL = 2


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"lavstream {metadata.version('lavstream')}")
        raise typer.Exit


def _lavstream(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Least-absolute-value state estimation for power grids, guarded against leverage points.

    \b
    To begin:
      lavstream example first
      lavstream view first/grid.m first/meters.csv first/readings.csv
    """


def _application(wanted: str | None) -> typer.Typer:
    """With only the command that is wanted, if one is: the others' imports take time."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_lavstream)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        module = import_module(f"lavstream.cli.{name}")
        if hasattr(module, "__path__"):
            module = import_module(f"{module.__name__}.command")
        command = getattr(module, name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit: 0 done, 1 input rejected or the run failed, 2 a wrong call."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        try:
            start_logging()
            _application(next(iter(arguments), None))(arguments, prog_name="lavstream")
        finally:
            sys.stdout.flush()
    except InputError as error:
        _exit(WRONG_CALL, *map(str, error.faults))
    except RunError as error:
        _exit(FAILED, str(error))
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would flush once more at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _exit(FAILED)
    except OSError as error:
        if error.filename:
            _exit(WRONG_CALL, f"{error.filename}: {error.strerror}")
        _exit(FAILED, cause_of(error))


def _exit(code: int, *lines: str) -> NoReturn:
    for line in lines:
        complain(line)
    sys.exit(code)
