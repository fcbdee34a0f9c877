"""The conversion of a pypowsybl network's elements, from its bus/breaker view."""

import cmath
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, TypeAlias

from lavgrid.errors import Fault
from lavgrid.formats.networks.builder import AS_INJECTION, Bus, NetworkBuilder, Section
from lavgrid.formats.networks.powsybl.node_breaker import (
    behind_switches,
    list_busbars,
    list_nodes,
    list_switch,
    list_terminals,
)

ElementRecord: TypeAlias = dict[str, Any]

_READ = """NETWORK SUBSTATION VOLTAGE_LEVEL AREA BUS BUSBAR_SECTION SWITCH LINE TIE_LINE
    TWO_WINDINGS_TRANSFORMER THREE_WINDINGS_TRANSFORMER BOUNDARY_LINE DANGLING_LINE GENERATOR
    BATTERY LOAD SHUNT_COMPENSATOR STATIC_VAR_COMPENSATOR HVDC_LINE HVDC_CONVERTER_STATION
    OVERLOAD_MANAGEMENT_SYSTEM GROUND"""
_INJECTING = {"generators", "batteries", "loads", "static_var_compensators"}
_INJECTING |= {"vsc_converter_stations", "lcc_converter_stations"}
_POSITIONS = dict.fromkeys(
    ["ratio_tap_changers", "phase_tap_changers"], ("tap", "solved_tap_position")
)
_POSITIONS |= {"shunt_compensators": ("section_count", "solved_section_count")}
_MOVED = "These keep the tap or step that the file sets, although its power flow moved them"
MERGED = "Without --node-breaker these closed switches are part of a bus, and cannot be opened"


class Elements:
    """Reads a network under pypowsybl's ids, which for XIIDM and CGMES are the file's own."""

    def __init__(self, source: Any, base_mva: float, node_breaker: bool = False) -> None:
        self.source, self.grid = source, NetworkBuilder(base_mva, node_breaker)
        self._node_breaker = node_breaker

    def branch_name(self, element: str, leg: str = "") -> tuple[str, str]:
        """A branch's id and its circuit id, either of which may be empty."""
        return f"{element}:{leg}" if leg else element, ""

    def device_name(self, element: str) -> str:
        """The id by which a meter is placed on a load, generator or shunt."""
        return element.strip()

    def star_name(self, element: str) -> str:
        return element

    def element(self, name: str) -> AbstractContextManager[None]:
        """The context in which one element is read."""
        return self.grid.element(name)

    def windings(self, name: str, row: ElementRecord) -> list[Section]:
        """A transformer's one section, or the three from its buses to its star point."""
        return [_winding(row, leg) for leg in ("123" if "rho3" in row else [""])]

    def name_buses(self) -> None:
        """Give the buses the ids that they have in the file."""

    def choose_references(self) -> None:
        """One of the buses that switches join at a slack terminal: a generator's, if any."""
        joined = self.source.get_bus_breaker_view_buses().bus_id
        for slack in set(self.source.get_extensions("slackTerminal").bus_id) - {""}:
            buses = [self.grid.buses[name] for name in joined.index[joined == slack]]
            for bus in sorted(buses, key=lambda bus: not bus.regulated)[:1]:
                bus.reference = True

    def note_solution(self) -> None:
        """Give the account the voltages and the terminals' powers that the file holds."""
        solved, buses = self.grid.account.solved, self.grid.buses.values()
        solved.voltages = {bus.id: bus.voltage for bus in buses if bus.voltage}
        solved.injections = {bus.id: 0j for bus in buses if bus.voltage}
        for table in _INJECTING:
            for _, row in self.rows(table):
                if row["connected"] and self._at(row).voltage:
                    solved.injections[self._at(row).id] -= complex(row["p"], row["q"])
        for table, (given, reached) in _POSITIONS.items():
            for name, row in self.rows(table):
                if abs(row[reached] - row[given]) > 0:
                    self.grid.remark(_MOVED, name)
                    solved.may_differ = True
        for table in ("lines", "2_windings_transformers", "3_windings_transformers"):
            for name, row in self.rows(table):
                for k, leg in enumerate("123" if "p3" in row else "12"):
                    end = (self.branch_name(name, leg)[0], 0) if "p3" in row else (name, k)
                    solved.flows[end] = complex(row[f"p{leg}"], row[f"q{leg}"])

    def read(self) -> NetworkBuilder:
        # An open switch separates two buses anyway. If retained, a snapshot can close it.
        switches = self.source.get_switches(attributes=["open", "retained", "node1"])
        wanted = switches.open | self._node_breaker
        parting = switches.index[wanted & ~switches.retained & (switches.node1 >= 0)]
        if len(parting):
            self.source.update_switches(id=list(parting), retained=[True] * len(parting))
        self._buses()
        self.name_buses()
        list_busbars(self.grid, self.rows("busbar_sections"))
        list_terminals(self.grid, self.source)
        if self._node_breaker:
            list_nodes(self.grid, self.source)
        readers = {
            "lines": self._line,
            "2_windings_transformers": self._transformer,
            "3_windings_transformers": self._three_windings,
            "boundary_lines": self._boundary_line,
            "switches": self._switch,
        }
        at_one_bus = {
            "generators": self._generator,
            "batteries": self._battery,
            "loads": self._load,
            "shunt_compensators": self.shunt,
            "static_var_compensators": self._converter,
            "vsc_converter_stations": self._converter,
            "lcc_converter_stations": self._converter,
            "grounds": self._ground,
        }
        for table, read in (readers | at_one_bus).items():
            for name, row in self.rows(table):
                with self.element(name), self._device(table, name, row):
                    if table in readers or row["connected"]:
                        read(name, row)
        self.choose_references()
        self.note_solution()
        self.grid.faults.extend(
            Fault(f"{name}: a {row['type']} cannot be modelled")
            for name, row in self.rows("identifiables")
            if row["type"] not in _READ.split()
        )
        return self.grid

    def rows(self, table: str) -> Iterator[tuple[str, ElementRecord]]:
        frame = getattr(self.source, f"get_{table}")(all_attributes=True)
        frame = behind_switches(frame) if self._node_breaker else frame
        return zip(frame.index, frame.to_dict("records"), strict=True)

    def _device(self, table: str, name: str, row: ElementRecord) -> AbstractContextManager[None]:
        if table not in (*_INJECTING, "shunt_compensators") or not row["bus_breaker_bus_id"]:
            return nullcontext()
        return self.grid.device(self.device_name(name), self._at(row), table in _INJECTING)

    def _at(self, row: ElementRecord, side: str = "") -> Bus:
        return self.grid.bus(row[f"bus_breaker_bus{side}_id"])

    def _buses(self) -> None:
        kv = {name: row["nominal_v"] for name, row in self.rows("voltage_levels")}
        busbars = {
            row["bus_breaker_bus_id"]: row["name"] or name
            for name, row in self.rows("busbar_sections")
        }
        for name, row in self.rows("bus_breaker_view_buses"):
            label = row["name"] or busbars.get(name, "")
            bus = self.grid.add_bus(name, Bus(name, kv[row["voltage_level_id"]], label))
            bus.load_mva = _pair(row, "fictitious_p0", "fictitious_q0")
            if row["v_mag"] > 0 and math.isfinite(row["v_angle"]):
                bus.voltage = cmath.rect(row["v_mag"] / bus.kv, math.radians(row["v_angle"]))

    def _join(
        self, name: str, row: ElementRecord, section: Section, closed: tuple[bool, bool]
    ) -> None:
        own, circuit = self.branch_name(name)
        self.grid.add_branch(own, self._at(row, "1"), self._at(row, "2"), section, closed, circuit)

    def _line(self, name: str, row: ElementRecord) -> None:
        grounds = complex(row["g1"], row["b1"]), complex(row["g2"], row["b2"])
        ohms, nominal = complex(row["r"], row["x"]), self._at(row, "1").kv / self._at(row, "2").kv
        # With no impedance, a line makes one node of its buses whatever their nominal voltages.
        section = Section(ohms, *grounds, 1.0 if ohms else nominal)
        if ohms and nominal != 1:
            # Where a line was given in per unit, large shunts stand for the ratio of its bases.
            section = min(section, section.behind(nominal), key=lambda s: abs(s.to_siemens))
        self._join(name, row, section, _closed(row))

    def _transformer(self, name: str, row: ElementRecord) -> None:
        self._join(name, row, self.windings(name, row)[0], _closed(row))

    def _three_windings(self, name: str, row: ElementRecord) -> None:
        star = Bus(self.star_name(name), row["rated_u0"], row["name"], internal=True)
        ends = [(self._at(row, leg), star) for leg in "123"]
        sections = self.grid.star_equivalent(star, ends, self.windings(name, row))
        self.grid.add_bus((name, "star"), star)
        alive = any(row[f"connected{leg}"] for leg in "123")
        for leg, (bus, _), section in zip("123", ends, sections, strict=True):
            own, circuit = self.branch_name(name, leg)
            closed = row[f"connected{leg}"], alive
            self.grid.add_branch(own, bus, star, section, closed, circuit)

    def _boundary_line(self, name: str, row: ElementRecord) -> None:
        """Its far end is a bus, which the two halves of a tie line share."""
        near, key = self._at(row), (row["tie_line_id"] or name, "boundary")
        if key not in self.grid.buses:
            bus = Bus(f"{key[0]}:boundary", near.kv, row["pairing_key"], internal=row["paired"])
            self.grid.add_bus(key, bus)
        far = self.grid.buses[key]
        if not row["paired"]:
            far.load_mva, far.equipped = _pair(row, "p0", "q0"), True
            if generation := self._boundary_generation.get(name):
                far.load_mva -= _pair(generation, "target_p", "target_q")
        section = Section(complex(row["r"], row["x"]), complex(row["g"], row["b"]))
        self.grid.add_branch(name, near, far, section, (row["connected"], True))

    @cached_property
    def _boundary_generation(self) -> dict[str, ElementRecord]:
        return dict(self.rows("boundary_lines_generation"))

    def _switch(self, name: str, row: ElementRecord) -> None:
        if self._node_breaker:
            list_switch(self.grid, name, row)
        elif row["retained"] or row["node1"] < 0:
            self._join(name, row, Section(), (not row["open"],) * 2)
        else:
            self.grid.remark(MERGED, name.strip())
            self.grid.inventory.merged_switches.add(name.strip())

    def _generator(self, name: str, row: ElementRecord) -> None:
        bus, setpoint = self._at(row), None
        if row["voltage_regulator_on"] and row["target_v"] > 0:
            held = self.grid.buses.get(row["regulated_bus_breaker_bus_id"], bus)
            setpoint = row["target_v"] / held.kv
        self.grid.add_generator(bus, _pair(row, "target_p", "target_q"), setpoint)

    def _battery(self, name: str, row: ElementRecord) -> None:
        self.grid.add_generator(self._at(row), _pair(row, "target_p", "target_q"))

    def _load(self, name: str, row: ElementRecord) -> None:
        self._at(row).load_mva += _pair(row, "p0", "q0")

    def shunt(self, name: str, row: ElementRecord) -> None:
        self._at(row).shunt_siemens += _pair(row, "g", "b")

    def _converter(self, name: str, row: ElementRecord) -> None:
        self.grid.add_generator(self._at(row), -_pair(row, "p", "q"))
        self.grid.remark(AS_INJECTION, name.strip())

    def _ground(self, name: str, row: ElementRecord) -> None:
        self.grid.remark("Earthing points are left out, as in a power flow", name)


def _closed(row: ElementRecord) -> tuple[bool, bool]:
    return row["connected1"], row["connected2"]


def _winding(row: ElementRecord, leg: str) -> Section:
    """The magnetising admittance lies between the ideal transformer and the impedance."""
    r, x, g, b = (row[f"{part}{leg}_at_current_tap"] for part in "rxgb")
    turns = 1 / cmath.rect(row[f"rho{leg}"], math.radians(row[f"alpha{leg}"]))
    return Section(complex(r, x), complex(g, b), turns=turns)


def _pair(row: ElementRecord, real: str, imaginary: str) -> complex:
    """A setpoint that the file leaves out is NaN."""
    return complex(*(0.0 if math.isnan(row[part]) else row[part] for part in (real, imaginary)))
