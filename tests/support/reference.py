"""Writes the manual's reference of commands and of the API from the code: `make reference`."""

import dataclasses
import inspect
import re
import textwrap
from functools import cached_property
from importlib import import_module

import typer

from lavstream.cli import _application
from support.paths import ROOT
from support.surface.library import IN_THE_MANUAL, OPAQUE, PACKAGES

FOLDER = ROOT / "docs/reference"
NOTICE = "<!-- `make reference` writes this page. Change the code's own text instead. -->"
COMMANDS = """\
`lavstream COMMAND --help` prints the same text. The examples stand for your own files and hosts.

| Exit code | Meaning |
|---|---|
| 0 | Done |
| 1 | Some input was rejected, or the run failed |
| 2 | The call was wrong, or a file cannot be used |

A worker's defaults are listed under [Settings](settings.md)."""
API = """\
These names are public, and later releases keep them. Other modules may change. Of `Network` and
`Meters`, only the members listed here are public. [In Python](../results/library.md) has examples.\
"""


def pages():
    """The text of each generated page, by its file's name."""
    parts = {"commands.md": _commands(), "api.md": _api()}
    return {name: "\n\n".join(filter(None, blocks)) + "\n" for name, blocks in parts.items()}


def commands(command=None, name="lavstream"):
    """Every command that can be run, by its full name."""
    command = command or typer.main.get_command(_application(None))
    if not hasattr(command, "commands"):
        return {name: command}
    inner = (commands(each, f"{name} {word}") for word, each in command.commands.items())
    return {key: value for found in inner for key, value in found.items()}


def _commands():
    every = commands()
    yield from ("# Commands", NOTICE, COMMANDS)
    yield _table(
        ("Command", "Purpose"),
        [
            (f"[`{name}`](#{name.replace(' ', '-')})", command.help.split("\n\n")[0])
            for name, command in every.items()
        ],
    )
    for name, command in every.items():
        context = typer.Context(command)
        usage = re.sub(r"[{}]", "", " ".join(command.collect_usage_pieces(context)))
        usage = re.sub(r"\[(\[\w+\](?:\.\.\.)?)\](?:\.\.\.)?", r"\1", usage)
        yield from (f"## {name}", _code("text", f"{name} {usage}".replace("......", "...")))
        for paragraph in command.help.replace("\b\n", "").split("\n\n"):
            heading, _, rest = paragraph.partition("\n")
            if heading.startswith("Example"):
                yield from (heading, _code("sh", textwrap.dedent(rest)))
            else:
                yield paragraph
        records = filter(None, (each.get_help_record(context) for each in command.params))
        yield _table(("Argument", "Meaning"), [_option(*record) for record in records])


def _option(spelling, meaning):
    spelling = re.sub(r" <(path|str|list\[str\])>", "", spelling).replace("<int range>", "N")
    spelling = re.sub(r"<(.*)>", r"\1", spelling)
    meaning, _, notes = meaning.partition("  [")
    notes = [note[0].upper() + note[1:] for note in notes.removesuffix("]").split("; ") if note]
    notes = [re.sub(r": (.*)", r": `\1`.", note) for note in notes if ": " in note]
    flag, *choices = spelling.split("|")
    if choices:  # A bar would end the table's cell.
        flag, _, first = flag.rpartition(" ")
        notes.insert(0, f"One of {', '.join(f'`{word}`' for word in (first, *choices))}.")
    return f"`{flag}`", " ".join([meaning, *notes]).replace("Env var", "Variable")


def _api():
    yield from ("# Python API", NOTICE, API)
    modules = {f"lavgrid{name}": import_module(f"lavgrid{name}").__all__ for name in PACKAGES}
    for path in IN_THE_MANUAL:
        module, _, name = path.rpartition(".")
        modules[module] = [name]
    for path, names in modules.items():
        module = import_module(path)
        yield from (f"## {path}", module.__doc__.split("\n\n")[0])
        for name in names:
            thing = getattr(module, name)
            if inspect.isclass(thing):
                yield from _class(name, thing, OPAQUE.get(f"{path}.{name}"))
            elif inspect.isfunction(thing):
                yield from (f"### {name}", _signature(name, thing), *_docstring(thing.__doc__))
            else:
                yield from (f"### {name}", _constant(thing))


def _constant(value):
    return f"The constant `{value!r}`." if isinstance(value, str | tuple) else "A type alias."


def _class(name, kind, only):
    yield f"### {name}"
    if "__init__" in (only or vars(kind)) and not dataclasses.is_dataclass(kind):
        yield _signature(name, kind.__init__)
    text = kind.__doc__ or ""
    if only:
        text = re.sub(r"\n *Attributes:\n.*", "", text, flags=re.DOTALL)
        yield "Public members: " + ", ".join(f"`{n}`" for n in only if n != "__init__") + "."
    yield from _docstring(text)
    for base in kind.__bases__:
        if dataclasses.is_dataclass(base):
            yield from (f"From `{base.__name__}`:", *_docstring(base.__doc__))
    if dataclasses.is_dataclass(kind) and not only:
        names = (field.name for field in dataclasses.fields(kind) if field.name[0] != "_")
        yield "Fields, in order: " + ", ".join(f"`{name}`" for name in names)
    for word, member in vars(kind).items():
        if word.startswith("_") or (only and word not in only):
            continue
        if isinstance(member, property | cached_property):
            yield from (f"#### {name}.{word}", *_docstring(member.__doc__))
        elif inspect.isfunction(member):
            yield from (f"#### {name}.{word}", _signature(word, member))
            yield from _docstring(member.__doc__)


def _signature(name, function):
    """Without annotations, whose spelling differs between versions of Python and NumPy."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    text = re.sub(r"<function ([\w<>.]+) at \w+>", r"\1", f"{name}{inspect.Signature(bare)}")
    return _code("python", textwrap.fill(text, 88, subsequent_indent="    "))


def _docstring(text):
    """Turn a docstring's sections into Markdown: a table for named items, and else a paragraph."""
    text = re.sub(r"docs/([\w/-]+\.md)", r"[\1](../\1)", inspect.cleandoc(text or ""))
    for paragraph in re.split(r"\n\n|\n(?=[A-Z]\w+:\n)", text):
        heading, _, rest = paragraph.partition(":\n")
        body = textwrap.dedent(rest)
        if heading in ("Args", "Attributes"):
            items = (item.partition(": ") for item in re.split(r"\n(?=\S)", body))
            title = "Argument" if heading == "Args" else "Attribute"
            yield _table((title, "Meaning"), [(f"`{name}`", words) for name, _, words in items])
        elif heading in ("Returns", "Yields", "Raises"):
            yield f"**{heading}:** {' '.join(body.split())}"
        else:
            yield paragraph


def _table(header, rows):
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows]
    first, *rest = (f"| {' | '.join(row)} |" for row in (header, *cells))
    return "\n".join([first, "|---" * len(header) + "|", *rest])


def _code(language, text):
    return f"```{language}\n{text}\n```"


if __name__ == "__main__":
    for name, text in pages().items():
        (FOLDER / name).write_text(text, "utf-8")
