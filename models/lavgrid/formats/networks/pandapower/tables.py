"""The tables of a pandapower network, as plain data.

Its JSON names a module and a class for each value. Neither is ever looked up.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.matpower.tables import LARGEST_NUMBER

_SETTINGS = ("sn_mva", "f_hz")
_VERSIONS = ("version", "format_version")
_NEWEST = (3, 0)


@dataclass(frozen=True)
class ElementRow:
    table: str
    index: str
    cells: Mapping[str, Any]
    """By column, without the empty cells."""
    asked: set[str] = field(default_factory=set)
    """The columns that have been read, in any row of the table."""

    @property
    def id(self) -> str:
        return f"{self.table}:{self.index}"

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", default=True)

    def number(self, column: str, default: float | None = None) -> float:
        self.asked.add(column)
        value = self.cells.get(column, default)
        if not isinstance(value, int | float) or not abs(value) < LARGEST_NUMBER:
            cause = "it is empty" if value is None else f"{value!r:.40} is not a number"
            raise InputError(Fault(cause, column))
        return float(value)

    def pair(self, real: str, imaginary: str, default: float | None = None) -> complex:
        return complex(self.number(real, default), self.number(imaginary, default))

    def flag(self, column: str, default: bool = False) -> bool:
        return bool(self.number(column, default))

    def text(self, column: str) -> str:
        self.asked.add(column)
        return _label(self.cells.get(column, ""))


@dataclass(frozen=True)
class Net:
    """A network's data.

    Attributes:
        settings: Its base power and frequency.
        tables: The rows of its elements, by table.
        results: The rows of its power flow's results, by table.
        options: The options that it stores for its power flow.
        version: The major and minor version of its format.
    """

    settings: ElementRow
    tables: Mapping[str, list[ElementRow]]
    results: Mapping[str, list[ElementRow]]
    options: ElementRow
    version: tuple[int, int]

    def __getitem__(self, table: str) -> list[ElementRow]:
        return self.tables.get(table, [])


def net_in_json(text: str) -> Net:
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("_class") != "pandapowerNet":
            raise InputError(Fault("this JSON is not a network that pandapower's to_json wrote"))
        members = unwrapped(document)
        frames = {
            name: unwrapped(value)
            for name, value in members.items()
            if _is_wanted(name) and isinstance(value, dict) and value.get("_class") == "DataFrame"
        }
        settings = {name: unwrapped(members.get(name)) for name in (*_SETTINGS, *_VERSIONS)}
        options = {k: unwrapped(v) for k, v in members.get("user_pf_options", {}).items()}
        return _net(settings, options, frames)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(Fault(f"this is not JSON: {error.msg}", line=error.lineno)) from None
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        raise InputError(Fault("the tables are not laid out as pandapower writes them")) from None


def net_in_object(net: Mapping[str, Any]) -> Net:
    if not isinstance(net, Mapping) or not hasattr(net.get("bus"), "columns"):
        raise InputError(Fault(f"expected a pandapower network, got {type(net).__name__}"))
    frames = {
        name: frame.astype(object).where(frame.notna(), None).to_dict("split")
        for name, frame in net.items()
        if _is_wanted(name) and hasattr(frame, "columns")
    }
    settings = {name: float(net[name]) for name in _SETTINGS} | {v: net.get(v) for v in _VERSIONS}
    return _net(settings, dict(net.get("user_pf_options", {})), frames)


def _net(settings: dict[str, Any], options: dict[str, Any], frames: dict[str, Any]) -> Net:
    given = (re.match(r"(\d{1,4})\.(\d{1,4})", str(settings.pop(name))) for name in _VERSIONS)
    version = min(((int(m[1]), int(m[2])) for m in given if m), default=_NEWEST)
    if version < (2, 0):
        cause = "a network from before pandapower 2.0 is in kW: load it there and save it again"
        raise InputError(Fault(cause, "version"))
    tables = {name: _rows(name, frame) for name, frame in frames.items()}
    results = {name: tables.pop(name) for name in frames if name.startswith("res_")}
    for name in ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "measurement"):
        if len({row.index for row in tables.get(name, [])}) < len(tables.get(name, [])):
            raise InputError(Fault("two rows of the table have the same index", name))
    own = (ElementRow("net", "", _filled(cells)) for cells in (settings, options))
    return Net(next(own), tables, results, next(own), version)


def _rows(table: str, frame: dict[str, Any]) -> list[ElementRow]:
    asked: set[str] = set()
    named = (dict(zip(frame["columns"], cells, strict=True)) for cells in frame["data"])
    return [
        ElementRow(table, _label(index), _filled(cells), asked)
        for index, cells in zip(frame["index"], named, strict=True)
    ]


def _is_wanted(name: str) -> bool:
    """A table of elements, or of the results of the plain power flow."""
    return not name.startswith("_") and not re.fullmatch(r"res_.*_(est|sc|3ph)", name)


def unwrapped(value: Any) -> Any:
    """A value of the JSON, without the wrapper that names its class."""
    if not isinstance(value, dict):
        return value
    return json.loads(value["_object"]) if isinstance(value["_object"], str) else value["_object"]


def _filled(cells: dict[str, Any]) -> dict[str, Any]:
    return {name: cell for name, cell in cells.items() if cell is not None}


def _label(value: object) -> str:
    """A cell as text. Undoes pandas' float indices, and replaces unpaired surrogates."""
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return text.encode(errors="replace").decode()
