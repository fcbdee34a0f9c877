"""The operator's overrides: positions that are set by hand, and meters that are out of use."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import get_args

from lavgrid import Fault, InputError
from lavgrid._service import (
    RATIO_RANGE,
    Columns,
    Numbers,
    as_label,
    faults_in,
    raise_if_any,
    read_text,
)
from lavstream.feeds.indications import CLOSED, OPEN, Indication, PositionKind

log = logging.getLogger(__name__)

_KINDS: dict[str, PositionKind] = {kind: kind for kind in get_args(PositionKind)}
_STATES = {"open": OPEN, "closed": CLOSED}
_RANGES = {"ratio": RATIO_RANGE, "shift": (-360.0, 360.0), "shunt": (-1e6, 1e6)}
_COLUMNS = Columns(
    required=("kind", "name", "value"),
    optional=("bus",),
    numeric=("value",),
    mistaken={
        **dict.fromkeys(("state", "position", "status"), "value"),
        **dict.fromkeys(("id", "branch", "meter"), "name"),
        "end": "bus",
    },
)


class Overrides:
    """The rows of an overrides file. Without a file, there are none.

    Args:
        path: A table with the columns kind, name and value, and optionally bus.
    Raises:
        InputError: The file cannot be read or has faults. All are listed, with their lines.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.positions, self.meters_out_of_use = _read(path) if path else ([], [])

    def reload(self) -> None:
        """Read the file again. If it has faults, log them and keep the rows that were in force."""
        assert self.path is not None
        try:
            self.positions, self.meters_out_of_use = _read(self.path)
        except InputError as error:
            for fault in error.faults:
                log.error("%s", fault)
            log.error("%s was not taken: the earlier overrides stay in force", self.path)
        else:
            counts = len(self.positions), len(self.meters_out_of_use)
            log.info("%s sets %d positions, and takes %d meters out of use", self.path, *counts)

    def applied_to(self, indications: Iterable[Indication]) -> list[Indication]:
        """Put the operator's positions in place of those reported for the same equipment."""
        if not self.positions:
            return list(indications)
        ends = defaultdict(set)
        for each in self.positions:
            ends[each.equipment].add(each.bus)
        kept = (each for each in indications if not ends[each.equipment] & {None, each.bus})
        return [*kept, *self.positions]


def _read(path: Path) -> tuple[list[Indication], list[str]]:
    with faults_in(path):
        text = read_text(path)
        if not text.strip():
            return [], []
        table = _COLUMNS.read(text)
        cells = (row.get("value", "") for row in table.records.values())
        numbers, faults = Numbers.of(cells, table.delimiter), list(table.faults)
        positions, meters, lines = [], [], dict[object, int]()
        for line, row in table.records.items():
            try:
                if (position := _position(row, numbers)) is None:
                    meters.append(row["name"])
                elif (first := lines.setdefault((position.equipment, position.bus), line)) != line:
                    raise InputError(Fault(f"{position} is on line {first} already"))
                else:
                    positions.append(position)
            except InputError as error:
                faults += error.at(None, line).faults
        raise_if_any(sorted(faults, key=lambda fault: fault.line or 0))
        return positions, meters


def _position(row: dict[str, str], numbers: Numbers) -> Indication | None:
    """Return the position that a row sets, or None if it takes a meter out of use."""
    raise_if_any(Fault("it is empty", name) for name in _COLUMNS.required if name not in row)
    kind, word, bus = row["kind"].lower(), row["value"].lower(), as_label(row.get("bus", ""))
    if kind != "meter" and kind not in _KINDS:
        cause = f"{row['kind']!r:.40} is not one of meter, {', '.join(_KINDS)}"
        raise InputError(Fault(cause, "kind"))
    if bus and kind != "breaker":
        raise InputError(Fault("only a breaker stands at a bus; a shunt's bus is its name", "bus"))
    try:
        if kind == "meter":
            if word != "out":
                raise ValueError(f"a meter's is out, and not {row['value']!r:.40}")
            return None
        value = _value(kind, word, numbers)
    except ValueError as error:
        raise InputError(Fault(str(error), "value")) from None
    name = as_label(row["name"]) if kind == "shunt" else row["name"]
    return Indication(_KINDS[kind], name, bus or None, value, True)


def _value(kind: str, word: str, numbers: Numbers) -> float:
    if kind == "breaker":
        if word not in _STATES:
            raise ValueError(f"a breaker's is open or closed, and not {word!r:.40}")
        return _STATES[word]
    value, (low, high) = numbers.read(word), _RANGES[kind]
    if not low <= value <= high:
        raise ValueError(f"a {kind} of {value:g} is not between {low:g} and {high:g}")
    return value
