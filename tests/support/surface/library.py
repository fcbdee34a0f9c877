"""The library's public names: their arguments, and the fields of all that they return."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping
from functools import cached_property
from importlib import import_module
from types import SimpleNamespace, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from matplotlib.axes import Axes
from pandas import DataFrame
from scipy import sparse

PACKAGES = ("", ".advice", ".health", ".methods", ".robustness", ".simulation")
IN_THE_MANUAL = ("lavgrid.formats.matrix.read_matrix",)
OPAQUE = {
    "lavgrid.Meters": ("__init__", "pack", "order"),
    "lavgrid.Network": ("base_mva", "branch_names", "buses"),
}
"""Of these classes, only so much is public."""


def lines():
    things = {}
    for package in (import_module(f"lavgrid{name}") for name in PACKAGES):
        things |= {f"{package.__name__}.{name}": getattr(package, name) for name in package.__all__}
    for path in IN_THE_MANUAL:
        module, _, name = path.rpartition(".")
        things[path] = getattr(import_module(module), name)
    return describe(things)


def describe(things):
    """The lines of functions, classes and constants, given by their public names."""
    exported = {}
    for name, thing in things.items():
        if inspect.isclass(thing):
            exported.setdefault(thing, name)
    for name, thing in things.items():
        if inspect.isclass(thing):
            yield from _class(name, thing, exported)
        elif inspect.isfunction(thing):
            yield from _function(name, thing, exported)
        else:
            yield name
            yield from _constant(name, thing)


def _constant(name, value):
    if isinstance(value, str):
        yield f"{name} equals {value!r}"
    elif isinstance(value, tuple):
        yield from (f"{name} holds {item!r}" for item in value)


def _function(name, function, known):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name} needs ({', '.join(p.name for p in parameters if p.default is p.empty)})"
    for place, parameter in enumerate(parameters):
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name}{default} at {place}"
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {parameter.name}{default} by name"
    if function.__name__ != "__init__":
        yield from _type(f"{name}()", _returned(function), known)


def _class(name, kind, known):
    fields = _fields(kind)
    for base in kind.__mro__[1:-1]:
        if base in known or base.__module__ == "builtins":
            yield f"{name} is a kind of {known.get(base, base.__name__)}"
    for member in OPAQUE.get(name) or {"__init__", *fields, *_members(kind)}:
        if inspect.isfunction(function := getattr(kind, member, None)):
            yield from _function(f"{name}.{member}".removesuffix(".__init__"), function, known)
        elif member in fields or hasattr(kind, member):
            yield f"{name}.{member}"
    if name not in OPAQUE:
        for field, hint in fields.items():
            yield from _type(f"{name}.{field}", hint, known)


def _type(path, hint, known):
    """What is found at a path. A class that is not exported counts by its fields alone.

    `known` names the exported classes, and has None for those that the path has already passed.
    """
    kind, arguments = get_origin(hint) or hint, get_args(hint)
    if hasattr(kind, "__value__"):  # An alias made by the `type` statement, as NumPy's are.
        yield from _type(path, kind.__value__, known)
    elif kind in (Union, UnionType):
        for member in arguments:
            yield from _type(path, member, known)
    elif kind is Literal:
        for value in arguments:
            yield from (f"{path} is {type(value).__name__}", f"{path} may be {value!r}")
    elif kind in known:
        if known[kind]:
            yield f"{path} is {known[kind]}"
    elif fields := _fields(kind):
        for place, field in enumerate(getattr(kind, "_fields", ())):
            yield f"{path} unpacks {field} at {place} of {len(kind._fields)}"
        for field, inner in fields.items():
            yield from _type(f"{path}.{field}", inner, known | {kind: None})
        for subclass in kind.__subclasses__():
            yield from _type(path, subclass, known | {kind: None})
    else:
        yield f"{path} is {kind.__name__}"
        for step, inner in _items(kind, arguments):
            yield from _type(f"{path}[{step}]", inner, known)


def _items(kind, arguments):
    if not arguments or kind.__module__.startswith(("numpy", "scipy")):
        return []
    if issubclass(kind, Mapping):
        return zip(("key", ""), arguments, strict=True)
    if kind is tuple and Ellipsis not in arguments:
        return enumerate(arguments)
    return [("", arguments[0])] if issubclass(kind, Iterable) else []


def _fields(kind):
    """The type of each public field and property."""
    hints = {}
    if dataclasses.is_dataclass(kind):
        hints = {field.name: _hints(kind)[field.name] for field in dataclasses.fields(kind)}
    elif _is_ours(kind):
        hints = _hints(kind)
    for name, member in _members(kind).items():
        if isinstance(member, property | cached_property):
            hints[name] = _returned(getattr(member, "fget", None) or member.func)
    return {name: hint for name, hint in hints.items() if not name.startswith("_")}


def _members(kind):
    """Those that it inherits from classes of ours too."""
    bases = filter(_is_ours, reversed(kind.__mro__))
    members = {name: member for base in bases for name, member in vars(base).items()}
    return {name: member for name, member in members.items() if not name.startswith("_")}


def _is_ours(kind):
    return kind.__module__.partition(".")[0] == "lavgrid"


def _returned(function):
    """Only this one annotation is evaluated: an argument's type may be there for mypy alone."""
    function = inspect.unwrap(function)
    returns = SimpleNamespace(__annotations__={"return": function.__annotations__["return"]})
    return _hints(returns, function.__globals__)["return"]


def _hints(thing, names=None):
    # The alias of sparse matrices is a string, whose names the modules that use it do not import.
    # The library imports the types of optional packages only under mypy.
    return get_type_hints(
        thing, names, {"Any": Any, "sparse": sparse, "DataFrame": DataFrame, "Axes": Axes}
    )
