"""The reader and writer of the meters file."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lavgrid.dataframes import is_pandas
from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.networks.pandapower.measurements import measurements_in
from lavgrid.formats.networks.pandapower.tables import net_in_json
from lavgrid.formats.networks.powsybl.measurements import cgmes_meters
from lavgrid.formats.tabular.cells import Numbers, as_label, plain_spaces, write_rows
from lavgrid.formats.tabular.columns import Columns
from lavgrid.formats.tabular.frames import faults_in_frame, frame_as_csv
from lavgrid.formats.tabular.text import FilePath, faults_in, read_text
from lavgrid.grid.network import Network
from lavgrid.measurement.meter import PHASOR_KINDS, Meter
from lavgrid.measurement.meter_set import Meters, faults_without_network

if TYPE_CHECKING:
    from pandas import DataFrame

_USUAL = ("id", "kind", "bus", "to_bus", "circuit", "sigma")
_ALL = (
    *_USUAL[:5],
    "branch",
    "sigma",
    "unit",
    "scale",
    "angle_unit",
    "angle_offset",
    "sigma_angle",
    "in_use",
    "equipment",
    "side",
)
_REQUIRED = ("id", "kind", "bus", "sigma")
_NUMERIC = ("sigma", "scale", "angle_offset", "sigma_angle")
_SIDES = {"": None, "1": 1, "2": 2, "3": 3}
_MISTAKEN = {
    "to_bus": "to tbus busto bus2 tonode farbus farend remotebus otherbus",
    "circuit": "ckt circuitid",
    "branch": "branchid branchname",
    "unit": "uom engunit",
    "scale": "scaling scalefactor factor multiplier gain sign polarity",
    "angle_offset": "offset phaseoffset",
}
_COLUMNS = Columns(
    required=_REQUIRED,
    optional=[name for name in _ALL if name not in _REQUIRED],
    numeric=_NUMERIC,
    mistaken={other: name for name, others in _MISTAKEN.items() for other in others.split()},
    shared={
        "sigma_angle": lambda cell: any(map(str.isdigit, cell)),
        "in_use": lambda cell: _truth(cell) is not None,
        "equipment": bool,
        "side": bool,
    },
    stand_ins={"bus": "equipment"},
)
_TRUTHS = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)
_WHOLE_NUMBER = re.compile(r"0*([1-9]\d*|0)(?:[.,]0{1,2})?")
"""A bus number as a spreadsheet or pandas may write it, such as 07 or 7.0. Three zeros are not
accepted, since 7.000 could mean 7000."""


class MeterFile(NamedTuple):
    """The meters of a file as far as they can be read, before any check against a network.

    Attributes:
        meters: The meters. A number that cannot be read is replaced by a harmless default.
        faults: What is wrong with the file's text.
    """

    meters: list[Meter]
    faults: list[Fault]


def read_meters(path: "FilePath | DataFrame", network: Network) -> Meters:
    """Read a meters file, and check it against the network.

    Args:
        path: A CSV or xlsx table, or a DataFrame with its columns; or a pandapower JSON file or a
            CGMES model with measurements.
        network: The network that the meters are on.
    Returns:
        The meters, in the file's order.
    Raises:
        InputError: The file cannot be read, or some meters are wrong. It lists every fault, with
            its line and column.
    """
    is_frame = is_pandas(path)
    with faults_in_frame(path) if is_frame else faults_in(path):
        meters, faults = (
            _scan_table(frame_as_csv(path), network) if is_frame else scan_meters(path, network)
        )
        if not faults:
            with suppress(InputError):
                return Meters(network, meters)
        raise InputError(*all_faults(MeterFile(meters, faults), network))


def read_meter_list(path: FilePath) -> list[Meter]:
    """Read a meters file without its network, for the meters' order, kinds and sigmas.

    Raises:
        InputError: The file cannot be read, has no meters, or has faults that need no network.
    """
    with faults_in(path):
        meters, faults = scan_meters(path, None)
        if not (meters or faults):
            faults.append(Fault("there are no meters that can be read without a network"))
        raise_if_any(faults or faults_without_network(meters))
        return meters


def scan_meters(path: FilePath, network: Network | None) -> MeterFile:
    """Read a meters file, and collect the faults in its rows instead of raising them.

    Args:
        path: A CSV or xlsx table; or a pandapower JSON file or a CGMES model with measurements.
        network: The network, if it could be read. A cell such as 7.0 is read as 7 unless it is the
            id of one of its buses.
    Returns:
        The meters, and the faults in the text.
    Raises:
        InputError: The file as a whole is unusable, for instance for its header.
        OSError: The file cannot be opened.
    """
    if Path(path).is_dir() or Path(path).suffix.lower() == ".zip":
        return MeterFile(cgmes_meters(Path(path), network) if network else [], [])
    text = read_text(path, _COLUMNS.fits)
    if text.lstrip().startswith("{") and "pandapowerNet" in text:
        return MeterFile(measurements_in(net_in_json(text))[0], [])
    return _scan_table(text, network)


def _scan_table(text: str, network: Network | None) -> MeterFile:
    table = _COLUMNS.read(text)
    cells = (record.get(name, "") for record in table.records.values() for name in _NUMERIC)
    numbers, buses = (
        Numbers.of(cells, table.delimiter),
        frozenset(network.buses.ids if network else ()),
    )
    file = MeterFile([], list(table.faults))
    for line, record in table.records.items():
        file.meters.append(_meter(line, record, numbers, buses, file.faults))
    return file


def all_faults(file: MeterFile, network: Network) -> list[Fault]:
    """List everything that is wrong with a meters file, so that no fault hides another.

    Args:
        file: The result of `scan_meters`.
        network: The network to check the meters against.
    Returns:
        The faults in order of line, one for each wrong field.
    """
    found = [*file.faults]
    if file.meters or not found:
        found += _faults_of(network, file.meters)
    wrong = {fault.line for fault in found}
    for meter in file.meters:
        if meter.line and meter.line in wrong:
            found += (
                f for part in _one_field_each(meter, network) for f in _faults_of(network, [part])
            )
    first: dict[object, Fault] = {}
    for fault in found:
        first.setdefault((fault.line, fault.field) if fault.line else fault, fault)
    return sorted(first.values(), key=lambda fault: fault.line or 0)


def _faults_of(network: Network, meters: list[Meter]) -> tuple[Fault, ...]:
    try:
        Meters(network, meters)
    except InputError as error:
        return error.faults
    return ()


def _one_field_each(meter: Meter, network: Network) -> Iterator[Meter]:
    """Yield meters that each copy one field from this one, and are otherwise valid."""
    if meter.equipment is not None:
        yield Meter("?", "vm", "", 0.0, line=meter.line, equipment=meter.equipment, side=meter.side)
        return
    plain = Meter(meter.id or "?", "p", meter.bus, 0.0, line=meter.line)
    yield plain
    if meter.to_bus is not None:
        yield replace(plain, to_bus=meter.to_bus, circuit=meter.circuit)
    elif meter.branch is not None:
        yield replace(plain, branch=meter.branch)
    kind = "i_phasor" if meter.kind == "im" else meter.kind
    bus = meter.bus
    if bus not in network.buses.ids:
        bus = network.buses.ids[network.buses.base_kv.argmax()]
        if meter.to_bus is not None and meter.to_bus not in network.buses.ids:
            yield replace(plain, bus=bus, to_bus=meter.to_bus)
    yield replace(plain, bus=bus, kind=kind, unit=meter.unit)
    if kind in PHASOR_KINDS:
        yield replace(plain, bus=bus, kind=kind, angle_unit=meter.angle_unit)


def write_meters(meters: Iterable[Meter], path: FilePath) -> None:
    """Write a meters file as CSV, with the usual columns and any other that a meter needs.

    Args:
        meters: The meters.
        path: The file to create or replace.
    Raises:
        InputError: The file cannot be written.
    """
    listed = list(meters)
    default = {field.name: field.default for field in fields(Meter)}
    names = [
        name
        for name in _ALL
        if name in _USUAL or any(getattr(meter, name) != default[name] for meter in listed)
    ]
    with faults_in(path):
        write_rows([names, *([getattr(meter, name) for name in names] for meter in listed)], path)


def _truth(cell: str) -> bool | None:
    return _TRUTHS.get(as_label(cell).lower())


def _meter(
    line: int, record: dict[str, str], numbers: Numbers, buses: frozenset[str], faults: list[Fault]
) -> Meter:
    # Beside a bus, columns of these names are the user's own remarks.
    equipment = None if "bus" in record else record.get("equipment")
    given = {*record, "bus"} if equipment else record
    faults.extend(Fault("it is empty", name, line=line) for name in _REQUIRED if name not in given)
    number = {}
    for name in filter(record.__contains__, _NUMERIC):
        try:
            number[name] = numbers.read(record[name])
        except ValueError as error:
            faults.append(Fault(str(error), name, line=line))

    if (in_use := _truth(record.get("in_use", "true"))) is None:
        faults.append(Fault(f"{record['in_use']!r:.40} is not true or false", "in_use", line=line))

    def label(name: str, known: frozenset[str] = buses) -> str:
        cell = record.get(name, "")
        whole = _WHOLE_NUMBER.fullmatch(cell)
        return whole[1] if whole and cell not in known else cell

    side = label("side", frozenset()) if equipment else ""
    if side not in _SIDES:
        faults.append(Fault(f"{side!r:.40} is not 1, 2 or 3", "side", line=line))
    return Meter(
        id=plain_spaces(record.get("id", "")),
        kind=re.sub(r"[\s-]+", "_", record.get("kind", "").lower()),
        bus=label("bus"),
        to_bus=label("to_bus") or None,
        circuit=label("circuit", frozenset()) or None,
        branch=record.get("branch"),
        sigma=number.get("sigma", 0.0),
        unit=record.get("unit"),
        scale=number.get("scale", 1.0),
        angle_unit=record.get("angle_unit"),
        angle_offset=number.get("angle_offset", 0.0),
        line=line,
        sigma_angle=number.get("sigma_angle", 0.0) if "sigma" in number else 0.0,
        in_use=in_use is not False,
        equipment=equipment,
        side=_SIDES.get(side),
    )
