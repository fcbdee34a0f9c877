"""Each command's arguments and options, and a worker's settings, with defaults and choices."""

from typing import Literal, get_args, get_origin, get_type_hints
from unittest import mock

import msgspec
import typer

from lavstream.cli import main
from lavstream.settings import make_settings


def lines():
    # Given no command, `main` builds them all. It is stopped before it runs anything.
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call:
        main([])
    yield from describe("lavstream", typer.main.get_command(call.call_args.args[0]))
    yield from _settings()


def describe(name, command):
    """The lines of a command, and of those below it."""
    for word, inner in getattr(command, "commands", {}).items():
        yield from describe(f"{name} {word}", inner)
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    options = [p for p in command.params if p not in arguments]
    needed = [p.name.upper() for p in arguments if p.required]
    needed += sorted(max(p.opts, key=len) for p in options if p.required)
    yield f"{name} needs ({', '.join(needed)})"
    for place, argument in enumerate(arguments):
        yield f"{name} takes {argument.name.upper()} at {place}"
        if argument.nargs == -1:
            yield f"{name} takes several {argument.name.upper()}"
    hints = get_type_hints(command.callback) if command.callback else {}
    for option in options:
        yield from (f"{name} {flag}" for flag in option.secondary_opts)
        for flag in option.opts:
            yield from _option(f"{name} {flag}", option, hints[option.name])
        if option.envvar:
            yield from (f"{name} reads {option.envvar}", f"variable {option.envvar}")


def _option(name, option, hint):
    yield name
    yield f"{name} takes {'no' if option.is_flag else 'a'} value"
    yield from (f"{name} {choice}" for choice in _choices(hint))
    if not option.required:
        yield f"{name} defaults to {option.default!r}"
    if option.multiple:
        yield f"{name} may be repeated"
    if option.envvar:
        yield f"{name} is also {option.envvar}"


def _choices(hint):
    """Typer takes them from this hint. Where it keeps them differs between its releases."""
    if get_origin(hint) is Literal:
        return get_args(hint)
    return [choice for inner in get_args(hint) for choice in _choices(inner)]


def _settings():
    """What a worker uses where it is told nothing. Nothing here opens an address."""
    files = {"network": "NETWORK", "meters": "METERS"}
    settings = make_settings({"grids": {"south": files, "north": files}})
    yield f"the workers of south and north form the group {settings.consumer_group}"
    for table, values in (("", settings), ("grids.NAME.", settings.grids["north"])):
        for field in msgspec.inspect.type_info(type(values)).fields:
            name = f"setting {table}{field.encode_name}"
            yield name
            if not field.required:
                yield f"{name} defaults to {getattr(values, field.name)!r}"
            yield from (f"{name} may be {word!r}" for word in getattr(field.type, "values", ()))
