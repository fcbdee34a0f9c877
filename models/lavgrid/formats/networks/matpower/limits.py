"""The voltage limits and branch ratings in a network file. They have no say in an estimate."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np

from lavgrid.errors import InputError
from lavgrid.formats.networks.matpower.tables import Case, Table, read_case
from lavgrid.formats.tabular.text import FilePath, read_text
from lavgrid.grid.network import Network
from lavgrid.numerics.arrays import Floats

USUAL_VM_PU = (0.9, 1.1)
"""The limits of a bus for which the file gives none."""

_VMAX, _VMIN, _RATE_A = 12, 13, 6
"""MATPOWER's numbers for these columns."""


@dataclass(frozen=True, eq=False)
class Limits:
    vm_min_pu: Floats
    vm_max_pu: Floats
    rating_mva: Floats
    """By branch; NaN where it has none."""


def read_limits(source: FilePath, network: Network) -> Limits:
    """The limits of the network that was read from `source`. Only MATPOWER text gives any."""
    low, high = (np.full(len(network.buses), usual) for usual in USUAL_VM_PU)
    case = _case(source)
    sizes = case and (len(case.bus["BUS_I"]), len(case.branch["F_BUS"]))
    if case is None or sizes != (len(network.buses), len(network.branches)):
        return Limits(low, high, np.full(len(network.branches), np.nan))
    vmin, vmax = _column(case.bus, _VMIN), _column(case.bus, _VMAX)
    given, rating = (vmin >= 0) & (vmin < vmax) & (vmax < np.inf), _column(case.branch, _RATE_A)
    rating = np.where((rating > 0) & (rating < np.inf), rating, np.nan)
    return Limits(np.where(given, vmin, low), np.where(given, vmax, high), rating)


def _case(source: FilePath) -> Case | None:
    path = Path(source)
    built_in = files("lavgrid.formats") / "builtin" / f"{path.name.lower()}.m"
    try:
        if path.is_file():
            return read_case(read_text(path)) if path.suffix.lower() == ".m" else None
        return read_case(built_in.read_text("utf-8")) if built_in.is_file() else None
    except (InputError, OSError):  # The file has changed since the network was read.
        return None


def _column(table: Table, number: int) -> Floats:
    rows = len(next(iter(table.columns.values())))
    matrix = table.workspace.matrix(table.variable)
    if matrix is None or not rows or matrix.shape[1] < number:
        return np.full(rows, np.nan)
    return matrix[:, number - 1]
