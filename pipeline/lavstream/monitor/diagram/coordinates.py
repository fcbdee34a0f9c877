"""Reads the coordinates file, which says where each bus is drawn."""

import numpy as np

from lavgrid import Fault, InputError, Network
from lavgrid._service import (
    Columns,
    FilePath,
    Floats,
    Numbers,
    as_label,
    faults_in,
    raise_if_any,
    read_text,
)

_AXES = ("x", "y")
_COLUMNS = Columns(
    required=("bus", *_AXES),
    optional=(),
    numeric=_AXES,
    mistaken=dict.fromkeys(("lon", "lng", "longitude", "easting"), "x")
    | dict.fromkeys(("lat", "latitude", "northing"), "y"),
)
FARTHEST = 1e12


def read_coordinates(path: FilePath, network: Network) -> Floats:
    """Read a CSV file of bus,x,y.

    Args:
        path: The file.
        network: The network whose buses it names.
    Returns:
        x and y, of shape (buses, 2). NaN for a bus that the file leaves out.
    Raises:
        InputError: With every fault in the file.
    """
    with faults_in(path):
        table = _COLUMNS.read(read_text(path, _COLUMNS.fits))
        cells = (record.get(axis, "") for record in table.records.values() for axis in _AXES)
        numbers = Numbers.of(cells, table.delimiter)
        places, faults = np.full((len(network.buses), 2), np.nan), list(table.faults)
        first_line: dict[int, int] = {}
        for line, record in table.records.items():
            try:
                bus = _bus(record.get("bus", ""), network)
                if first_line.setdefault(bus, line) != line:
                    cause = f"the bus is there twice, first on line {first_line[bus]}"
                    raise InputError(Fault(cause, "bus"))
                if record.keys() & _AXES:
                    places[bus] = [_number(record, axis, numbers) for axis in _AXES]
            except InputError as error:
                faults.extend(error.at(None, line).faults)
        raise_if_any(sorted(faults, key=lambda fault: fault.line or 0))
        if np.isnan(places).all():
            raise InputError(Fault("no bus has coordinates"))
        return places


def _bus(cell: str, network: Network) -> int:
    try:
        return network.find_bus(cell)
    except InputError:
        return network.find_bus(as_label(cell))


def _number(record: dict[str, str], axis: str, numbers: Numbers) -> float:
    try:
        if abs(number := numbers.read(record.get(axis, ""))) > FARTHEST:
            raise ValueError(f"{number:g} is too large")
    except ValueError as error:
        raise InputError(Fault(str(error), axis)) from None
    return number
