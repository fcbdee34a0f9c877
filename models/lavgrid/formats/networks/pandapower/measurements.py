"""The measurement table of a pandapower network, as meters and one snapshot."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.account import remark
from lavgrid.formats.networks.pandapower.tables import ElementRow, Net, net_in_json, net_in_object
from lavgrid.formats.tabular.text import FilePath, faults_in, read_text
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.snapshot import Snapshot

_AT_A_BUS = {"v": "vm", "va": "va", "p": "p", "q": "q"}
_ON_A_BRANCH = {"p": "p", "q": "q", "i": "im"}
_SIGNS = dict.fromkeys(("gen", "sgen", "ext_grid"), 1.0)
_SIGNS |= dict.fromkeys(("load", "shunt", "ward", "xward", "storage", "motor"), -1.0)
"""pandapower counts a generator's power as it is made, and any other device's as it is drawn."""
_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def pandapower_measurements(net: Mapping[str, Any] | FilePath) -> tuple[list[Meter], Snapshot]:
    """Convert a pandapower network's measurement table to meters and a snapshot.

    A meter's id is its name if all names differ, and else its index. The readings keep the table's
    values: injections, which pandapower counts as load, get a scale of -1. A measurement that fits
    no kind of meter is left out, with a warning.

    Args:
        net: A `pandapowerNet`, or the path of its JSON file.
    Returns:
        The meters, and a snapshot of their readings.
    Raises:
        InputError: The network cannot be read, or a measurement has a wrong element, side or
            number.
    """
    if isinstance(net, Mapping):
        return measurements_in(net_in_object(net))
    with faults_in(net):
        return measurements_in(net_in_json(read_text(net)))


def measurements_in(tables: Net) -> tuple[list[Meter], Snapshot]:
    rows = tables["measurement"]
    named = len({row.text("name") for row in rows} - {""}) == len(rows)
    branches = {row.id: row for table in _SIDES for row in tables[table]}
    meters, values, left_out = [], {}, []
    faults: list[Fault] = []
    for row in rows:
        name = row.text("name") if named else row.index
        try:
            if meter := _meter(name, row, branches):
                # Before version 2.4, pandapower counted generation at a bus as positive.
                as_ours = tables.version < (2, 4) and meter.equipment is None
                meters.append(replace(meter, scale=1.0) if as_ours else meter)
                values[name] = row.number("value") if "value" in row.cells else None
            else:
                what = f"{row.text('measurement_type')} of a {row.text('element_type')}"
                left_out.append(f"{row.id} ({what})")
        except InputError as error:
            faults.extend(Fault(f"{row.id}: {fault.cause}", fault.field) for fault in error.faults)
    raise_if_any(faults)
    if left_out:
        remark("No kind of meter fits these, which are left out", *left_out)
    return meters, Snapshot(values)


def _meter(name: str, row: ElementRow, branches: dict[str, ElementRow]) -> Meter | None:
    quantity, table = row.text("measurement_type"), row.text("element_type")
    element, sigma = row.text("element"), row.number("std_dev")
    if table == "bus" and quantity in _AT_A_BUS:
        scale = -1.0 if quantity in ("p", "q") else 1.0
        return Meter(name, _AT_A_BUS[quantity], element, sigma, scale=scale)
    if table in _SIGNS and quantity in (kinds := _AT_A_BUS | _ON_A_BRANCH):
        scale, unit = _SIGNS[table] if quantity in "pq" else 1.0, "kA" if quantity == "i" else None
        place = f"{table}:{element}"
        return Meter(name, kinds[quantity], "", sigma, unit=unit, scale=scale, equipment=place)
    if table not in _SIDES or quantity not in _ON_A_BRANCH:
        return None
    if (branch := branches.get(f"{table}:{element}")) is None:
        raise InputError(Fault(f"there is no {table} {element}", "element"))
    for side in _SIDES[table]:
        if row.text("side") in (side, bus := branch.text(f"{side}_bus")):
            return Meter(
                name,
                _ON_A_BRANCH[quantity],
                bus,
                sigma,
                branch=f"{branch.id}:{side}" if table == "trafo3w" else branch.id,
                unit="kA" if quantity == "i" else None,
            )
    raise InputError(Fault(f"give {' or '.join(_SIDES[table])}, or the bus at that side", "side"))
