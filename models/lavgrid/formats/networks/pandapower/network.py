"""The conversion of a pandapower network's elements to buses, branches and generators."""

import cmath
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Any

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.builder import AS_INJECTION, Bus, NetworkBuilder, Section
from lavgrid.formats.networks.inventory import Switch
from lavgrid.formats.networks.pandapower import transformers
from lavgrid.formats.networks.pandapower.solution import solved_state
from lavgrid.formats.networks.pandapower.tables import ElementRow, Net, net_in_json, net_in_object
from lavgrid.grid.network import Network

SWITCH_R_OVER_X = 2.0
"""The file gives only the size of a switch's impedance. This is pandapower's default."""

RESISTANCE_PER_KELVIN = 0.004
"""pandapower's default for a line's alpha."""

_CURVES = ("characteristic", "characteristic_table")
_CIRCUIT_OPTIONS = {"tdpf": False, "calculate_voltage_angles": True, "run_control": False}
"""Options that change the circuit unless they have these values, and that we do not follow."""
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def from_pandapower(net: Mapping[str, Any], *, node_breaker: bool = False) -> Network:
    """Convert a pandapower network.

    Args:
        net: A `pandapowerNet`. It is not changed.
        node_breaker: Keep its switches, those at lines and transformers too, for snapshots to name.
    Returns:
        The network, in per unit. A bus's id is its index, and a branch's is like "line:3".
    Raises:
        InputError: `net` is not a pandapower network, or has elements that cannot be modelled. It
            lists them all.
    """
    return _Reader(net_in_object(net), node_breaker).read()


def parse_pandapower(text: str, node_breaker: bool = False) -> Network:
    return _Reader(net_in_json(text), node_breaker).read()


class _Reader:
    def __init__(self, net: Net, node_breaker: bool) -> None:
        self.net = net
        self.grid = NetworkBuilder(net.settings.number("sn_mva"), node_breaker)
        if not self.grid.base_mva > 0:
            raise InputError(Fault("the base power must be positive", "sn_mva"))
        self.open_ends: set[tuple[str, str]] = set()
        self.bay_nodes: dict[tuple[str, str], Bus] = {}
        """By branch and bus, the node behind the switches at that end of a node-breaker model."""

    def read(self) -> Network:
        branches: dict[str, Callable[[ElementRow], None]] = {
            "bus": self.bus,
            "switch": self.switch,
            "line": self.line,
            "trafo": self.trafo,
            "trafo3w": self.trafo3w,
            "impedance": self.impedance,
        }
        others: dict[str, Callable[[ElementRow], None]] = {
            "ext_grid": self.ext_grid,
            "gen": self.gen,
            "load": partial(self.load, sign=1),
            "storage": partial(self.load, sign=1),
            "sgen": partial(self.load, sign=-1),
            "asymmetric_load": partial(self.load, sign=1, phases=("_a", "_b", "_c")),
            "asymmetric_sgen": partial(self.load, sign=-1, phases=("_a", "_b", "_c")),
            "motor": self.motor,
            "shunt": self.shunt,
            "ward": self.ward,
            "xward": self.xward,
            "svc": self.compensator,
            "ssc": self.compensator,
            "dcline": self.dcline,
        }
        readers = branches | others
        for table in readers | dict.fromkeys(self.net.tables):
            for row in self.net[table]:
                with self.element(row), ExitStack() as devices:
                    if table not in branches:
                        self.equip(row, devices)
                    if table in branches or row.in_service:
                        readers.get(table, self.unknown)(row)
        self.close_account(readers)
        return self.grid.network()

    def element(self, row: ElementRow) -> AbstractContextManager[None]:
        idle = row.table != "bus" and row.cells.get("in_service") is False
        return self.grid.element(row.id, idle=idle)

    def close_account(self, read: Collection[str]) -> None:
        """Every row of the tables in `read` was read or refused, but not every column."""
        account, options = self.grid.account, self.net.options
        for table, rows in self.net.tables.items():
            if rows and table in read:
                account.counts[table] = len(rows)
                filled = {c: None for row in rows for c, cell in row.cells.items() if cell != ""}
                account.unused += [f"{table}.{c}" for c in filled if c not in rows[0].asked]
            elif (
                rows and not (table.endswith(_CURVES) and rows[0].asked) and table != "measurement"
            ):
                account.unused.insert(0, f"the table {table}")
        for name in (name for name in options.cells if name not in options.asked):
            if name in _CIRCUIT_OPTIONS and options.cells[name] != _CIRCUIT_OPTIONS[name]:
                account.remark("These options of the power flow are not followed", name)
            else:
                account.unused.append(f"the option {name}")
        account.solved = solved_state(self.net)

    def at(self, row: ElementRow, column: str = "bus") -> Bus:
        return self.bay_nodes.get((row.id, row.text(column))) or self.grid.bus(row.text(column))

    def equip(self, row: ElementRow, devices: ExitStack) -> None:
        for column, end in (("bus", ""), ("from_bus", ":from"), ("to_bus", ":to")):
            if bus := self.grid.buses.get(row.text(column)):
                devices.enter_context(self.grid.device(row.id + end, bus, row.table != "shunt"))

    def unknown(self, row: ElementRow) -> None:
        """Costs, groups and controllers are at no bus, and so no part of the circuit."""
        if any(str(column).endswith("bus") for column in row.cells):
            raise InputError(Fault("this kind of element cannot be modelled"))

    def bus(self, row: ElementRow) -> None:
        bus = Bus(row.index, row.number("vn_kv", 0), row.text("name"), in_service=row.in_service)
        self.grid.add_bus(row.index, bus)

    def switch(self, row: ElementRow) -> None:
        closed, kind = row.flag("closed", default=True), row.text("et")
        if kind == "b":
            start, end = self.at(row), self.at(row, "element")
            angle = math.atan2(1, self.net.options.number("switch_rx_ratio", SWITCH_R_OVER_X))
            ohms = cmath.rect(max(row.number("z_ohm", 0), 0), angle)
            if self.grid.inventory.node_breaker and not ohms:
                self.keep_switch(row, start, end)
            else:
                section = Section(ohms, turns=start.kv / end.kv)
                self.grid.add_branch(row.id, start, end, section, (closed, closed))
        elif kind not in _SWITCHED:
            raise InputError(Fault(f"{kind!r:.40} is not one of b, l, t, t3", "et"))
        else:
            self.end_switch(row, (f"{_SWITCHED[kind]}:{row.text('element')}", self.at(row).id))

    def end_switch(self, row: ElementRow, end: tuple[str, str]) -> None:
        inventory, bus = self.grid.inventory, self.at(row)
        if inventory.node_breaker:
            node = self.grid.add_bus(row.id, Bus(row.id, bus.kv, in_service=bus.in_service))
            self.keep_switch(row, self.bay_nodes.get(end, bus), node)
            self.bay_nodes[end], inventory.bay_nodes[node.id] = node, node.id
            return
        inventory.merged_switches.add(row.id)
        if not row.flag("closed", default=True):
            self.open_ends.add(end)

    def keep_switch(self, row: ElementRow, start: Bus, end: Bus) -> None:
        closed, is_breaker = row.flag("closed", default=True), row.text("type") != "DS"
        switch = Switch(row.id, row.text("name"), (start.id, end.id), closed, is_breaker)
        self.grid.inventory.switches.append(switch)

    def closed(self, row: ElementRow, start: Bus, end: Bus) -> tuple[bool, bool]:
        # Only a line stays charged from one end when the bus at its other is out of service.
        on = row.in_service and (row.table == "line" or (start.in_service and end.in_service))
        at_start, at_end = (on and (row.id, bus.id) not in self.open_ends for bus in (start, end))
        if self.net.options.flag("neglect_open_switch_branches"):
            return (at_start and at_end,) * 2
        return at_start, at_end

    def line(self, row: ElementRow) -> None:
        start, end = self.at(row, "from_bus"), self.at(row, "to_bus")
        km, parallel, turns = row.number("length_km"), row.number("parallel", 1), start.kv / end.kv
        ohms = row.pair("r_ohm_per_km", "x_ohm_per_km") * km / parallel / turns**2
        if self.net.options.flag("consider_line_temperature"):
            warmer = row.number("temperature_degree_celsius") - 20
            ohms += ohms.real * warmer * row.number("alpha", RESISTANCE_PER_KELVIN)
        omega = math.tau * self.net.settings.number("f_hz")
        per_km = row.number("g_us_per_km", 0) * 1e-6 + 1e-9j * omega * row.number("c_nf_per_km")
        half = per_km * km * parallel / 2 * turns**2
        section = Section(ohms, half, half, turns)
        self.grid.add_branch(row.id, start, end, section, self.closed(row, start, end))

    def trafo(self, row: ElementRow) -> None:
        start, end = self.at(row, "hv_bus"), self.at(row, "lv_bus")
        section = transformers.two_windings(self.net, row)
        for what in transformers.doubtful_taps(self.net, row):
            self.grid.remark(what, row.id)
        self.grid.add_branch(row.id, start, end, section, self.closed(row, start, end))

    def trafo3w(self, row: ElementRow) -> None:
        hv, mv, lv = (self.at(row, f"{side}_bus") for side in transformers.WINDINGS)
        star = Bus(row.id, hv.kv, row.text("name"), internal=True)
        legs = [(hv, star), (star, mv), (star, lv)]
        sections = self.grid.star_equivalent(star, legs, transformers.three_windings(self.net, row))
        self.grid.add_bus(row.id, star)
        for what in transformers.doubtful_taps(self.net, row):
            self.grid.remark(what, row.id)
        for side, ends, section in zip(transformers.WINDINGS, legs, sections, strict=True):
            self.grid.add_branch(f"{row.id}:{side}", *ends, section, self.closed(row, *ends))

    def impedance(self, row: ElementRow) -> None:
        start, end = self.at(row, "from_bus"), self.at(row, "to_bus")
        forward, base_ohms = row.pair("rft_pu", "xft_pu"), end.kv**2 / row.number("sn_mva")
        if not cmath.isclose(forward, row.pair("rtf_pu", "xtf_pu")):
            raise InputError(Fault("an impedance that differs by direction cannot be modelled"))
        at_from, at_to = (row.pair(f"g{side}_pu", f"b{side}_pu", 0) / base_ohms for side in "ft")
        section = Section(forward * base_ohms, at_from, at_to, start.kv / end.kv)
        self.grid.add_branch(row.id, start, end, section, self.closed(row, start, end))

    def ext_grid(self, row: ElementRow) -> None:
        bus = self.at(row)
        bus.reference = True
        bus.voltage = cmath.rect(row.number("vm_pu"), math.radians(row.number("va_degree", 0)))
        self.grid.add_generator(bus, 0, row.number("vm_pu"))

    def gen(self, row: ElementRow) -> None:
        self.at(row).reference |= row.flag("slack")
        power = row.number("p_mw", 0) * row.number("scaling", 1)
        self.grid.add_generator(self.at(row), power, row.number("vm_pu"))

    def load(self, row: ElementRow, sign: int, phases: tuple[str, ...] = ("",)) -> None:
        """A static generator is a negative load: it cannot keep an island alive."""
        power = sum(row.pair(f"p{phase}_mw", f"q{phase}_mvar", 0) for phase in phases)
        self.at(row).load_mva += sign * power * row.number("scaling", 1)

    def motor(self, row: ElementRow) -> None:
        shaft = row.number("pn_mech_mw") * row.number("loading_percent") * row.number("scaling", 1)
        active, factor = shaft / row.number("efficiency_percent"), row.number("cos_phi")
        self.at(row).load_mva += complex(active, active * math.sqrt(abs(1 - factor**2)) / factor)

    def shunt(self, row: ElementRow) -> None:
        bus = self.at(row)
        if row.flag("step_dependency_table"):
            entry = transformers.characteristic(self.net, "shunt_characteristic_table", row, "step")
            drawn = entry.pair("p_mw", "q_mvar")
        else:
            drawn = row.pair("p_mw", "q_mvar") * row.number("step", 1)
        bus.shunt_siemens += drawn.conjugate() / row.number("vn_kv", bus.kv) ** 2

    def ward(self, row: ElementRow) -> None:
        bus = self.at(row)
        bus.load_mva += row.pair("ps_mw", "qs_mvar")
        bus.shunt_siemens += row.pair("pz_mw", "qz_mvar").conjugate() / bus.kv**2

    def xward(self, row: ElementRow) -> None:
        self.ward(row)
        self.grid.add_generator(self.at(row), 0)
        self.grid.remark(AS_INJECTION, f"the voltage source of {row.id}")

    def compensator(self, row: ElementRow) -> None:
        self.grid.add_generator(self.at(row), 0, row.number("set_vm_pu"))
        self.grid.remark(AS_INJECTION, row.id)

    def dcline(self, row: ElementRow) -> None:
        sent = abs(row.number("p_mw"))
        received = sent * (1 - row.number("loss_percent") / 100) - row.number("loss_mw")
        powers = (-sent, received) if row.number("p_mw") > 0 else (received, -sent)
        for side, power in zip(("from", "to"), powers, strict=True):
            self.grid.add_generator(self.at(row, f"{side}_bus"), power, row.number(f"vm_{side}_pu"))
        self.grid.remark(AS_INJECTION, row.id)
