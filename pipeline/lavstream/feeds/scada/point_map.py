"""The point map, which ties SCADA points to meters, breakers, taps and shunts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, get_args

from lavgrid import Fault, InputError
from lavgrid._service import (
    Columns,
    FilePath,
    Numbers,
    as_label,
    faults_in,
    raise_if_any,
    read_text,
)

PointKind: TypeAlias = Literal["meter", "breaker", "ratio", "shift", "shunt"]

_KINDS: dict[str, PointKind] = {kind: kind for kind in get_args(PointKind)}
_NUMERIC = ("scale", "offset")
_COLUMNS = Columns(
    required=("point", "kind", "name"),
    optional=("link", "station", "bus", *_NUMERIC),
    numeric=_NUMERIC,
    mistaken={
        **dict.fromkeys(("ioa", "address", "tag"), "point"),
        **dict.fromkeys(("ca", "asdu", "asduaddress", "commonaddress"), "station"),
        **dict.fromkeys(("factor", "multiplier", "gain", "step", "invert"), "scale"),
        "end": "bus",
    },
    shared={"link": bool},
)


@dataclass(frozen=True)
class MappedPoint:
    """One row of the point map: what a point measures, and how its raw value is scaled."""

    kind: PointKind
    name: str
    """The meter's id, the branch, or the shunt's bus."""
    bus: str | None = None
    """The end of its branch at which a breaker stands. With none, it opens the whole branch."""
    scale: float = 1.0
    offset: float = 0.0

    def __str__(self) -> str:
        return f"{self.kind} {self.name}" + (f" at bus {self.bus}" if self.bus else "")

    @property
    def words(self) -> dict[str, float]:
        """The raw value that each status word in a table, such as "open", stands for."""
        off, on = -self.offset, 1 - self.offset
        opened, closed = (off, on) if self.scale > 0 else (on, off)
        return {"open": opened, "closed": closed, "off": off, "on": on, "false": off, "true": on}

    def convert(self, sent: float) -> float | None:
        """Scale a raw value. A breaker gives 1 for closed, 0 for open, and otherwise None."""
        if self.kind != "breaker":
            return self.offset + self.scale * sent
        if (position := sent + self.offset) not in (0, 1):
            return None
        return position if self.scale > 0 else 1 - position


PointMap: TypeAlias = dict[str, MappedPoint]

Naming: TypeAlias = Callable[[str | None, str, str | None], str]
"""Makes a point's key from a row's station, point and link. Raises InputError."""


def plain_key(station: str | None, point: str, link: str | None = None) -> str:
    """Return `LINK/STATION.POINT`, less the parts that are None."""
    key = point if station is None else f"{station}.{point}"
    return key if link is None else f"{link}/{key}"


def split_key(key: str) -> tuple[str, str, str]:
    """Return the link, station and point of an outstation's key. A part that it lacks is ""."""
    link, _, rest = key.rpartition("/")
    station, _, point = rest.rpartition(".")
    return link, station, point


def read_address(cell: str, field: str, largest: int) -> str:
    """Return a whole number up to `largest` in its plain spelling, or raise InputError."""
    if not (cell.isdecimal() and len(cell) < 20 and int(cell) <= largest):
        raise InputError(Fault(f"{cell!r:.40} is not an address from 0 to {largest}", field))
    return str(int(cell))


def _without_link(station: str | None, point: str, link: str | None) -> str:
    return plain_key(station, point)


def read_points(
    path: FilePath, naming: Naming = _without_link, is_link: Callable[[str], bool] = bool
) -> PointMap:
    """Read a point map.

    Args:
        path: A table with the columns point, kind and name, and optionally link, station, bus,
            scale and offset.
        naming: Makes each point's key. By default `STATION.POINT`, or `POINT`.
        is_link: Whether a cell may name a link. If none does, the column is the user's own.
    Returns:
        The points by key.
    Raises:
        InputError: The file cannot be read or has faults. All are listed, with their lines.
    """
    with faults_in(path):
        table = replace(_COLUMNS, shared={"link": is_link}).read(read_text(path, _COLUMNS.fits))
        cells = (record.get(name, "") for record in table.records.values() for name in _NUMERIC)
        numbers = Numbers.of(cells, table.delimiter)
        points: PointMap = {}
        lines: dict[str, int] = {}
        faults = list(table.faults)
        for line, record in table.records.items():
            try:
                point = _point(record, numbers)
                station, link = (as_label(record.get(n, "")) or None for n in ("station", "link"))
                key = naming(station, as_label(record["point"]), link)
                claims = [f"point {key}"]
                # A branch may have several breakers, and a bus several shunts.
                if point.kind not in ("breaker", "shunt"):
                    claims.append(str(point))
                for claim in claims:
                    if lines.setdefault(claim, line) != line:
                        raise InputError(Fault(f"{claim} is on line {lines[claim]} already"))
                points[key] = point
            except InputError as error:
                faults.extend(error.at(None, line).faults)
        raise_if_any(sorted(faults, key=lambda fault: fault.line or 0))
        if not points:
            raise InputError(Fault("the map has no points"))
        return points


def _point(record: dict[str, str], numbers: Numbers) -> MappedPoint:
    faults = [Fault("it is empty", name) for name in _COLUMNS.required if name not in record]
    number = {}
    for name in filter(record.__contains__, _NUMERIC):
        try:
            number[name] = numbers.read(record[name])
        except ValueError as error:
            faults.append(Fault(str(error), name))
    if (kind := record.get("kind", "meter").lower()) not in _KINDS:
        faults.append(Fault(f"{record['kind']!r:.40} is not one of {', '.join(_KINDS)}", "kind"))
    raise_if_any(faults)
    name = as_label(record["name"]) if kind == "shunt" else record["name"]
    point = MappedPoint(_KINDS[kind], name, as_label(record.get("bus", "")) or None, **number)
    raise_if_any(_mismatches(point, "scale" in number))
    return point


def _mismatches(point: MappedPoint, scaled: bool) -> Iterator[Fault]:
    if point.bus and point.kind != "breaker":
        yield Fault("only a breaker stands at a bus; a shunt's bus is its name", "bus")
    if point.scale == 0:
        yield Fault("a scale of 0 would hide the value", "scale")
    if point.kind == "breaker":
        if abs(point.scale) != 1:
            yield Fault("a breaker's is 1, or -1 if the point is on while it is open", "scale")
        if point.offset not in (0, -1):
            yield Fault("a breaker's is 0, or -1 if it sends 1 for open and 2 for closed", "offset")
    elif point.kind != "meter" and not scaled:
        yield Fault(f"give the {point.kind} of one step, or 1 if the point is no step", "scale")
