"""The reader of a PSS/E RAW network, which restores the ids that pypowsybl replaces."""

import cmath
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from lavgrid.errors import Fault
from lavgrid.formats.networks.builder import Bus, NetworkBuilder, Section
from lavgrid.formats.networks.powsybl.elements import ElementRecord, Elements
from lavgrid.formats.networks.powsybl.raw_records import RawFile

_BRANCH_ID = re.compile(r"[LT]-(\d+)-(\d+)-(.*)")
_THREE_WINDINGS_ID = re.compile(r"T-(\d+)-(\d+)-(\d+)-(.*)")
_REFERENCE, _ISOLATED = 3, 4


class RawElements(Elements):
    """Reads a network under the bus numbers and circuit ids of its RAW file."""

    def __init__(self, source: Any, file: RawFile, node_breaker: bool = False) -> None:
        super().__init__(source, file.base_mva, node_breaker)
        self._file = file
        self._switched: dict[str, Bus] = {}

    def read(self) -> NetworkBuilder:
        grid = super().read()
        order = {record.bus(0): record.line for record in self._file.sections["bus"]}
        grid.buses = dict(sorted(grid.buses.items(), key=lambda i: order.get(i[1].id, math.inf)))
        buses = {bus.id: bus for bus in grid.buses.values()}
        for record in self._file.sections["switch"]:
            ends = [buses[record.bus(side)] for side in (0, 1) if record.bus(side) in buses]
            if len(ends) < 2:
                grid.faults.append(Fault("the switch ends at no bus", line=record.line))
                continue
            closed, section = bool(record.number(16, 1)), Section(turns=ends[0].kv / ends[1].kv)
            grid.add_branch("", ends[0], ends[1], section, (closed, closed), record.text(2))
        for number, mvar in self._file.switched_shunts():
            if bus := self._switched.get(number):
                bus.shunt_siemens += 1j * mvar / bus.kv**2
        return grid

    def shunt(self, name: str, row: ElementRecord) -> None:
        """pypowsybl moves a switched shunt to its nearest step, so its record is read instead."""
        if parts := re.match(r"B(\d+)-SwSH", name):
            self._switched[parts[1]] = self.grid.bus(row["bus_breaker_bus_id"])
        else:
            super().shunt(name, row)

    def choose_references(self) -> None:
        """Do nothing: `name_buses` takes the reference buses from the file."""

    def branch_name(self, element: str, leg: str = "") -> tuple[str, str]:
        parts = (_THREE_WINDINGS_ID if leg else _BRANCH_ID).fullmatch(element)
        # Switches change a node-breaker model's FROM-TO names, so its branches need ids.
        own = f"{element.strip()}:{leg}" if leg else element.strip()
        own = own if self._node_breaker or not parts else ""
        return own, parts.groups()[-1].strip() if parts else ""

    def star_name(self, element: str) -> str:
        return element.replace("-", ":").replace(" ", "")

    def name_buses(self) -> None:
        """Where open switches split a bus, the part with the most equipment keeps its number."""
        records = {record.bus(0): record for record in self._file.sections["bus"]}
        taken: Counter[str] = Counter()
        for (key, number), _ in Counter(self._terminals()).most_common():
            if (bus := self.grid.buses.get(key)) is None or bus.id != key or number not in records:
                continue
            record = records[number]
            taken[number] += 1
            bus.id = number if taken[number] == 1 else f"{number}:{taken[number]}"
            bus.name, bus.kv_is_known = record.text(1), record.number(2) > 0
            bus.in_service = record.number(3) != _ISOLATED
            bus.reference = record.number(3) == _REFERENCE and taken[number] == 1
            bus.voltage = cmath.rect(record.number(7) or 1.0, math.radians(record.number(8)))

    def _terminals(self) -> Iterator[tuple[str, str]]:
        """pypowsybl's buses, each with a bus number that its id or its equipment's id contains."""
        for key in map(str, self.grid.buses):
            if parts := re.fullmatch(r"B(\d+)", key):
                yield key, parts[1]
        for table in ("generators", "loads", "shunt_compensators"):
            for name, row in self.rows(table):
                if parts := re.match(r"B(\d+)-", name):
                    yield row["bus_breaker_bus_id"], parts[1]
        for table in ("lines", "2_windings_transformers", "3_windings_transformers"):
            pattern = _THREE_WINDINGS_ID if table.startswith("3") else _BRANCH_ID
            for name, row in self.rows(table):
                if parts := pattern.fullmatch(name):
                    for side, number in enumerate(parts.groups()[:-1], start=1):
                        yield row[f"bus_breaker_bus{side}_id"], number
