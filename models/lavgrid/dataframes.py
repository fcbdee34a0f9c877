"""Tables as plain columns, and their conversion to pandas, which is imported only when needed."""

import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lavgrid.wording import how_to_install

if TYPE_CHECKING:
    from pandas import DataFrame

Column: TypeAlias = NDArray[Any] | Sequence[Any]
Table: TypeAlias = Mapping[str, Column]
"""Columns of one length, by name. The first holds the rows' ids."""

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


class Tables(dict[str, "DataFrame"]):
    """DataFrames by name. `tables.buses` is the same as `tables["buses"]`."""

    def __getattr__(self, name: str) -> "DataFrame":
        if name not in self:
            raise AttributeError(f"there is no table {name!r}, only {', '.join(self)}")
        return self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def __repr__(self) -> str:
        sizes = (f"{name} ({len(table)} rows)" for name, table in self.items())
        return f"<Tables: {', '.join(sizes)}>"


def optional(module: str, extra: str) -> Any:
    """Import a module that comes with one of the package's extras.

    Raises:
        ImportError: It is not installed. The message says how to install it.
    """
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        cause = f"this needs {package}: {how_to_install(extra)}"
        raise ImportError(cause, name=package) from None


def pandas() -> Any:
    """Import pandas, as `optional` does."""
    return optional("pandas", "tables")


def is_pandas(thing: object, kind: str = "DataFrame") -> bool:
    """Tell whether a thing is a DataFrame, or a Series, without importing pandas."""
    return isinstance(thing, getattr(sys.modules.get("pandas"), kind, ()))


def to_frame(table: Table) -> "DataFrame":
    """A DataFrame whose index is the table's first column."""
    return pandas().DataFrame(table).set_index(next(iter(table)))


def result_frames(tables: Mapping[str, Table]) -> Tables:
    """One result's tables. Bus ids that are all integers become so, as in their source."""
    numbered = all(map(_INTEGER.fullmatch, tables["buses"]["bus"]))

    def labels(name: str, column: Column) -> Column:
        if not (numbered and name in ("bus", "from_bus", "to_bus")):
            return column
        return [int(bus) if _INTEGER.fullmatch(bus) else bus for bus in column]

    return Tables(
        (title, to_frame({name: labels(name, column) for name, column in table.items()}))
        for title, table in tables.items()
    )


def stacked_frames(parts: Sequence[Mapping[str, Table]], labels: Any) -> Tables:
    """Many results' tables, one below the other, with a label for each result in the index."""
    if not parts:
        return Tables()
    joined = {
        title: {name: np.concatenate([part[title][name] for part in parts]) for name in table}
        for title, table in parts[0].items()
    }
    frames = result_frames(joined)
    for frame in frames.values():
        outer = labels.repeat(len(frame) // len(parts))
        levels = [outer.get_level_values(level) for level in range(outer.nlevels)]
        frame.index = pandas().MultiIndex.from_arrays([*levels, frame.index])
    return frames


def records_frame(kind: type, records: Iterable[Any]) -> "DataFrame":
    """A DataFrame with a row for each instance of a dataclass, indexed by its first field."""
    rows = list(records)
    frame = to_frame({f.name: [getattr(row, f.name) for row in rows] for f in fields(kind)})
    return frame.astype({f.name: float for f in fields(kind)[1:] if f.type == float | None})
