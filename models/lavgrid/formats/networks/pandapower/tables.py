"""The tables of a pandapower network, as plain data.

Its JSON names a module and a class for each value. Neither is ever looked up.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.matpower.tables import LARGEST_NUMBER

_SETTINGS = ("sn_mva", "f_hz")


@dataclass(frozen=True)
class ElementRow:
    table: str
    index: str
    cells: Mapping[str, Any]
    """By column, without the empty cells."""

    @property
    def id(self) -> str:
        return f"{self.table}:{self.index}"

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", default=True)

    def number(self, column: str, default: float | None = None) -> float:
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
        return _label(self.cells.get(column, ""))


@dataclass(frozen=True)
class Net:
    settings: ElementRow
    tables: Mapping[str, list[ElementRow]]

    def __getitem__(self, table: str) -> list[ElementRow]:
        return self.tables.get(table, [])


def net_in_json(text: str) -> Net:
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("_class") != "pandapowerNet":
            raise InputError(Fault("this JSON is not a network that pandapower's to_json wrote"))
        members = _unwrapped(document)
        frames = {
            name: _unwrapped(value)
            for name, value in members.items()
            if _is_input(name) and isinstance(value, dict) and value.get("_class") == "DataFrame"
        }
        return _net({name: _unwrapped(members.get(name)) for name in _SETTINGS}, frames)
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
        if _is_input(name) and hasattr(frame, "columns")
    }
    return _net({name: float(net[name]) for name in _SETTINGS}, frames)


def _net(settings: dict[str, Any], frames: dict[str, Any]) -> Net:
    tables = {
        name: [
            ElementRow(
                name, _label(index), _filled(dict(zip(frame["columns"], cells, strict=True)))
            )
            for index, cells in zip(frame["index"], frame["data"], strict=True)
        ]
        for name, frame in frames.items()
    }
    for name in ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "measurement"):
        if len({row.index for row in tables.get(name, [])}) < len(tables.get(name, [])):
            raise InputError(Fault("two rows of the table have the same index", name))
    return Net(ElementRow("net", "", _filled(settings)), tables)


def _is_input(name: str) -> bool:
    return not name.startswith(("_", "res_"))


def _unwrapped(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return json.loads(value["_object"]) if isinstance(value["_object"], str) else value["_object"]


def _filled(cells: dict[str, Any]) -> dict[str, Any]:
    return {name: cell for name, cell in cells.items() if cell is not None}


def _label(value: object) -> str:
    """A cell as text. Undoes pandas' float indices, and replaces unpaired surrogates."""
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return text.encode(errors="replace").decode()
