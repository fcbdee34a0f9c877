"""The elements that an XIIDM, JIIDM or UCTE file lists, found without pypowsybl."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple
from xml.parsers import expat

from lavgrid.errors import Fault, InputError
from lavgrid.formats.account import Account

_UCTE_BLOCKS = {"N": ("node", 8), "Z": ("node", 8), "L": ("line", 19), "T": ("transformer", 19)}
_CONNECTION = re.compile(r"(bus|connectableBus|node)\d?")
_UNCONNECTED = ("bus", "hvdcLine", "tieLine", "substation", "voltageLevel")
_NO_CIRCUIT = ("operationalLimits", "voltageAngleLimit", "area", "overloadManagement")


class Entry(NamedTuple):
    """An element with its id, or with no id, something that is not used."""

    kind: str
    id: str = ""
    line: int | None = None


def account_for(entries: list[Entry], source: Any, account: Account) -> None:
    """Enter a file's elements in the account, and strike off those in pypowsybl's network."""
    known = {*source.get_identifiables().index, *source.get_aliases().alias}
    for kind, name, line in entries:
        if name:
            account.enter(kind, name, Fault(f"the {kind} {name!r:.60} was not read", line=line))
        else:
            account.unused.append(kind)
    for name in known:
        account.strike_off(name)


def in_xiidm(text: str) -> list[Entry]:
    """The tags that have an id and a place in the circuit, and the kinds that are not used."""
    entries: list[Entry] = []
    parser, path = expat.ParserCreate(), list[str]()

    def start(tag: str, attributes: dict[str, str]) -> None:
        kind = tag.rpartition(":")[2]
        if path[-1:] == ["extension"]:
            entries.extend(_extension(kind))
        elif "id" in attributes and "extension" not in path:
            entries.extend(_element(kind, attributes, parser.CurrentLineNumber))
        path.append(kind)

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: path.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"this is not well-formed XML: {expat.ErrorString(error.code)}"
        raise InputError(Fault(cause, line=error.lineno)) from None
    return entries


def in_jiidm(text: str) -> list[Entry]:
    """As `in_xiidm`. The kinds are the names of the lists."""
    try:
        return list(_in_json("network", json.loads(text)))
    except json.JSONDecodeError as error:
        raise InputError(Fault(f"this is not JSON: {error.msg}", line=error.lineno)) from None
    except RecursionError:
        raise InputError(Fault("the JSON is nested too deeply")) from None


def in_ucte(text: str) -> Iterator[Entry]:
    """A record starts with its id. A boundary node is no element, but the end of a line."""
    block, seen = "", dict[str, int]()
    for number, line in enumerate(text.split("\n"), start=1):
        if line.startswith("##"):
            block = "Z" if line[2:3] == "Z" else "".join(line[2:].split()[:1])
            if block not in (*_UCTE_BLOCKS, "C", "R", ""):
                yield Entry(f"the block ##{block:.10}")
        elif block in _UCTE_BLOCKS and line.strip():
            kind, width = _UCTE_BLOCKS[block]
            if (first := seen.setdefault(name := line[:width].ljust(width), number)) != number:
                cause = f"the {kind} {name!r} is there twice, first on line {first}"
                raise InputError(Fault(cause, line=number))
            for node in () if kind == "node" else (name[:8], name[9:17]):
                if node not in seen:
                    raise InputError(Fault(f"there is no node {node!r}", line=number))
            if not (kind == "node" and name.startswith("X")):
                yield Entry(kind, name, number)


def _in_json(kind: str, value: object) -> Iterator[Entry]:
    if isinstance(value, list):
        for item in value:
            yield from _in_json(kind, item)
    elif isinstance(value, dict) and kind == "extensions":
        yield from (entry for name in value if name != "id" for entry in _extension(name))
    elif isinstance(value, dict):
        if isinstance(value.get("id"), str):
            yield from _element(kind, value, None)
        for name, member in value.items():
            yield from _in_json(name, member)


def _element(kind: str, attributes: Mapping[str, str], line: int | None) -> Iterator[Entry]:
    is_listed = kind.startswith(_UNCONNECTED) and not kind.endswith(("Ref", "Refs"))
    if is_listed or any(map(_CONNECTION.fullmatch, attributes)):
        yield Entry(kind, attributes["id"], line)
    elif kind.startswith(_NO_CIRCUIT):
        yield Entry(kind.rstrip("123"))


def _extension(name: str) -> Iterator[Entry]:
    if name != "slackTerminal":
        yield Entry(f"the extension {name}")
