"""The network of a RAW file, under its own bus numbers and circuit ids.

pypowsybl converts the loads, generators, fixed shunts, lines and transformers. The other elements,
which it would skip or alter, are read from their records.
"""

import cmath
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import Any

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.networks.builder import AS_INJECTION, IDLE, Bus, NetworkBuilder, Section
from lavgrid.formats.networks.powsybl.elements import ElementRecord, Elements
from lavgrid.formats.networks.powsybl.raw import bus_branch
from lavgrid.formats.networks.powsybl.raw.bus_parts import BusParts, bus_key
from lavgrid.formats.networks.powsybl.raw.converters import SCHEDULES
from lavgrid.formats.networks.powsybl.raw.corrections import corrected, correction_factors
from lavgrid.formats.networks.powsybl.raw.records import RawFile, Record
from lavgrid.formats.networks.powsybl.raw.substations import Substations
from lavgrid.formats.networks.powsybl.raw.validation import bus_faults, transformer_faults

_REFERENCE, _ISOLATED = 3, 4
_CONVERTED = ("generator", "load", "fixed shunt", "branch", "transformer")
_NO_CIRCUIT = ("area", "zone", "owner", "inter-area transfer", "multi-section line")
_DEVICE_NAMES = {
    "load": "B{bus}-L{id}",
    "generator": "B{bus}-G{id}",
    "fixed shunt": "B{bus}-SH{id}",
    "switched shunt": "B{bus}-SwSH{id}",
    "induction machine": "B{bus}-M{id}",
    "FACTS device": "FactsDevice-{id}",
    "GNE device": "GneDevice-{id}",
    "two-terminal DC line": "LccConverter-{bus}-{id}",
    "multi-terminal DC line": "LccConverter-{bus}-{id}",
    "VSC DC line": "VscConverter-{bus}-{id}",
}
"""The ids by which meters are placed on equipment, as pypowsybl would give them."""
_UNKNOWN = complex(math.nan, math.nan)


class RawElements(Elements):
    """Reads a RAW file's records into a builder.

    Args:
        networks: The module `pypowsybl.network`.
        file: The records.
        node_breaker: Make a bus of each node, and keep the substations' switches.
    Attributes:
        substations: The file's nodes and switches.
        parts: Where each element meets its buses, once `read` has made the buses.
    Raises:
        InputError: A record names a bus or node that is not there, or a transformer in service has
            no equivalent circuit.
    """

    def __init__(self, networks: Any, file: RawFile, node_breaker: bool = False) -> None:
        raise_if_any(bus_faults(file))
        self._file, self.substations = file, Substations(file)
        self._kv = {bus.buses[0]: bus["BASKV"] for bus in file.sections["bus"]}
        self._own = {
            "branch": self._direct_branch,
            "switching device": self._direct_branch,
            "switched shunt": self._switched_shunt,
            "FACTS device": self._controller,
            "GNE device": self._controller,
            "induction machine": self._induction_machine,
        } | dict.fromkeys(SCHEDULES, self._dc_line)
        kinds = dict.fromkeys([*_CONVERTED, *self._own])
        self._records = {record.line: record for kind in kinds for record in file.sections[kind]}
        transformers = file.sections["transformer"]
        faults = {
            record: list(transformer_faults(record, file.base_mva, self._kv))
            for record in transformers
        }
        raise_if_any(fault for record in faults if record["STAT"] for fault in faults[record])
        self._unusable = [record for record in faults if faults[record]]
        converted = [r for r in self._records.values() if _is_converted(r) and not faults.get(r)]
        text = bus_branch.bus_branch_text(file.base_mva, [*file.sections["bus"], *converted])
        super().__init__(
            networks.load_from_string("network.raw", text), file.base_mva, node_breaker
        )

    def read(self) -> NetworkBuilder:
        self._open_account()
        grid = super().read()
        self.parts.add_switches()
        for record in self._records.values():
            if not _is_converted(record):
                self._read_own(record)
        return grid

    def rows(self, table: str) -> Iterator[tuple[str, ElementRecord]]:
        for name, row in super().rows(table):
            if "connected" in row or "connected1" in row:
                record = self.record_of(name)
                for side, bus in enumerate(record.buses, start=1):
                    end = side if len(record.buses) > 1 else ""
                    key = row[f"bus_breaker_bus{end}_id"] = self.parts.key(record, bus)
                    row[f"connected{end}"] &= key not in self.parts.stranded
                if record.kind == "transformer":
                    row["name"] = record.name and record.cells[10]
            yield name, row

    def record_of(self, element: str) -> Record:
        """The record of an element, whose id in pypowsybl ends with its line."""
        return self._records[int(element.rpartition("-")[2].lstrip("GLSH"))]

    def element(self, name: str) -> AbstractContextManager[None]:
        record = self.record_of(name)
        self.grid.account.strike_off(record.line)
        return self.grid.element(record.label, record.line, idle=not record["STAT"])

    def choose_references(self) -> None:
        """Do nothing: `name_buses` takes the reference buses from the file."""

    def branch_name(self, element: str, leg: str = "") -> tuple[str, str]:
        return self._branch_name(self.record_of(element), leg)

    def device_name(self, element: str) -> str:
        record = self.record_of(element)
        return _device_name(record, record.buses[0])

    def star_name(self, element: str) -> str:
        record = self.record_of(element)
        return ":".join(["T", *map(str, record.buses), record.id.replace(" ", "")])

    def name_buses(self) -> None:
        converted, self.grid.buses = self.grid.buses, {}
        for record in self._file.sections["bus"]:
            key, kind = bus_key(record.buses[0]), record["IDE"]
            bus = self.grid.buses[key] = converted[key]
            bus.id, bus.name, bus.kv_is_known = key[1:], record.name, record["BASKV"] > 0
            bus.in_service, bus.reference = kind != _ISOLATED, kind == _REFERENCE
            bus.voltage = cmath.rect(record["VM"] or 1.0, math.radians(record["VA"]))
        self.parts = BusParts(self.grid, self.substations, self._records.values())

    def windings(self, name: str, row: ElementRecord) -> list[Section]:
        record, sections = self.record_of(name), super().windings(name, row)
        if not any(winding["TAB"] for winding in record.parts[1:]):
            return sections
        what = "These keep the impedance that their correction table gives at the file's tap"
        self.grid.remark(what, record.label)
        factors = correction_factors(self._file, record, self._kv)
        return corrected(sections, factors, by_pairs=bool(record["ZCOD"]))

    def _open_account(self) -> None:
        account, sections = self.grid.account, self._file.sections
        account.counts["bus"] = len(sections["bus"])
        for line, record in self._records.items():
            account.enter(record.kind, line, Fault(f"{record.label} was not read", line=line))
        for record in self._unusable:
            account.strike_off(record.line)
            account.remark(IDLE, record.label)
        labels = Counter(
            (record.kind, record.id or record.name, *sorted(record.buses))
            for record in self._records.values()
        )
        for record in self._records.values():
            if labels[record.kind, record.id or record.name, *sorted(record.buses)] > 1:
                account.remark("These have the id of another element, and both count", record.label)
        for section in self._file.misplaced:
            account.remark("A closing line seems to be missing or spare, so we read", section)
        account.unused += [f"{kind} data" for kind in _NO_CIRCUIT if sections[kind]]
        account.unused += [f"the setting {name}" for name in self._file.settings]
        account.unused += ["ratings, limits and the controls of taps and shunts"]

    def _branch_name(self, record: Record, leg: str = "") -> tuple[str, str]:
        """Switches change a node-breaker model's FROM-TO names, so its branches need ids."""
        kind = "T" if record.kind == "transformer" else "L"
        own = "-".join([kind, *map(str, record.buses), record.id]) + (leg and f":{leg}")
        return own if self._node_breaker else "", record.id

    def _ends(self, record: Record) -> list[Bus]:
        return [self.grid.bus(self.parts.key(record, bus)) for bus in record.buses]

    def _read_own(self, record: Record) -> None:
        with self.grid.element(record.label, record.line), ExitStack() as devices:
            self.grid.account.strike_off(record.line)
            if record.kind in _DEVICE_NAMES and not _is_in_series(record):
                for number, bus in dict(zip(record.buses, self._ends(record), strict=True)).items():
                    name, injects = _device_name(record, number), record.kind != "switched shunt"
                    devices.enter_context(self.grid.device(name, bus, injects))
            self._own[record.kind](record)

    def _direct_branch(self, record: Record) -> None:
        """A switching device, or a line without reactance, to which pypowsybl would give one."""
        start, end = self._ends(record)
        base_ohms, half = end.kv**2 / self.grid.base_mva, 0.5j * record["B"]
        grounds = [(record.pair(f"G{side}", f"B{side}") + half) / base_ohms for side in "IJ"]
        section = Section(record["R"] * base_ohms, grounds[0], grounds[1], start.kv / end.kv)
        own, circuit = self._branch_name(record)
        self.grid.add_branch(own, start, end, section, (bool(record["STAT"]),) * 2, circuit)

    def _switched_shunt(self, record: Record) -> None:
        if record["STAT"]:
            bus = self._ends(record)[0]
            bus.shunt_siemens += 1j * record["BINIT"] / bus.kv**2

    def _controller(self, record: Record) -> None:
        if not (record["MODE"] and record["STAT"]):
            self.grid.remark(IDLE, record.label)
        elif _is_in_series(record):
            raise InputError(Fault("a device in series cannot be modelled"))
        else:
            self.grid.add_generator(self._ends(record)[0], -0j)
            self.grid.remark(AS_INJECTION, record.label)

    def _induction_machine(self, record: Record) -> None:
        if record["STAT"]:
            self._ends(record)[0].load_mva += record["PSET"]
        self.grid.remark(AS_INJECTION if record["STAT"] else IDLE, record.label)

    def _dc_line(self, record: Record) -> None:
        if record["MDC"]:
            for bus, mw in zip(self._ends(record), SCHEDULES[record.kind](record), strict=True):
                self.grid.add_generator(bus, mw)
        self.grid.remark(AS_INJECTION if record["MDC"] else IDLE, record.label)

    def note_solution(self) -> None:
        """The file has each bus's voltage and what is connected there, but no converter's power."""
        solved = self.grid.account.solved
        solved.voltages = {bus.id: bus.voltage for bus in self.grid.buses.values() if bus.voltage}
        solved.injections = dict.fromkeys(solved.voltages, 0j)
        for record in self._records.values():
            if record.kind == "transformer" and record["K"]:
                star, stored = self.star_name(f"T-{record.line}"), record.parts[0]
                solved.voltages[star] = cmath.rect(stored["VMSTAR"], math.radians(stored["ANSTAR"]))
            for bus in self._ends(record) if record["STAT"] else ():
                if record.kind == "load":
                    solved.injections[bus.id] -= bus_branch.drawn(record, abs(bus.voltage))
                elif record.kind == "generator":
                    solved.injections[bus.id] += record.pair("PG", "QG")
                elif record.kind in ("FACTS device", "GNE device", "induction machine", *SCHEDULES):
                    solved.injections[bus.id] = _UNKNOWN


def _device_name(record: Record, bus: int) -> str:
    return _DEVICE_NAMES[record.kind].format(bus=bus, id=record.id or record.name)


def _is_in_series(record: Record) -> bool:
    return record.kind in ("FACTS device", "GNE device") and len(record.buses) > 1


def _is_converted(record: Record) -> bool:
    return record.kind in _CONVERTED and (record.kind != "branch" or bool(record["X"]))
