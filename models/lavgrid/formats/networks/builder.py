"""A builder of per-unit networks from elements given in kV, MVA, ohms and siemens."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.account import Account
from lavgrid.formats.networks.inventory import Device, Inventory
from lavgrid.formats.networks.matpower.tables import LARGEST_NUMBER
from lavgrid.grid.network import Branches, Buses, Generators, Network

AS_INJECTION = "These count as injections, which a p or q meter at their bus must include"
IDLE = "These are out of service and have no effect, and are left out"

NO_IMPEDANCE = 1e-9
"""A winding with less than this share of its transformer's impedance has only rounding error."""


@dataclass
class Bus:
    id: str
    kv: float
    name: str = ""
    voltage: complex = 0.0
    """In per unit, if the file stores one."""
    in_service: bool = True
    reference: bool = False
    internal: bool = False
    kv_is_known: bool = True
    """If not, `kv` only stands in for the conversion to per unit."""
    regulated: bool = False
    load_mva: complex = 0.0
    shunt_siemens: complex = 0.0
    equipped: bool = False
    """Whether equipment that can inject is there, even if it is idle or out of service."""


@dataclass(frozen=True)
class Section:
    """A pi section behind an ideal transformer, whose from side has `turns` times the voltage."""

    ohms: complex = 0.0
    from_siemens: complex = 0.0
    to_siemens: complex = 0.0
    turns: complex = 1.0

    def behind(self, turns: float) -> "Section":
        """The equivalent two-port whose ideal transformer has `turns` times the ratio."""
        series = 1 / self.ohms
        at_from = turns**2 * (series + self.from_siemens) - turns * series
        at_to = series + self.to_siemens - turns * series
        return Section(self.ohms / turns, at_from, at_to, self.turns * turns)

    def with_to_side_scaled(self, factor: complex) -> "Section":
        """The two-port with the same flows when its to side has `factor` times the voltage."""
        size = abs(factor) ** 2
        grounds = self.from_siemens / size, self.to_siemens / size
        return Section(self.ohms * size, *grounds, self.turns / factor)


class NetworkBuilder:
    """Collects a network's elements and their faults. A bus is looked up by any hashable key."""

    def __init__(self, base_mva: float, node_breaker: bool = False) -> None:
        self.base_mva = base_mva
        self.inventory = Inventory(node_breaker)
        self.faults: list[Fault] = []
        self.buses: dict[object, Bus] = {}
        self._branches: dict[str, list[Any]] = defaultdict(list)
        self._generators: list[tuple[str, complex, float]] = []
        self.account = Account()

    @contextmanager
    def element(self, name: str, line: int | None = None, idle: bool = False) -> Iterator[None]:
        """Record errors in the block as faults of the named element, so reading can go on.

        Args:
            name: The element's name.
            line: Its line in the file, if known.
            idle: Whether it is out of service. An error then leaves it out, with a remark.
        """
        try:
            yield
            return
        except InputError as error:
            faults = error.faults
        except (ArithmeticError, ValueError):  # sin(inf) raises ValueError.
            faults = (Fault("a rating is zero, or a number is too large"),)
        if idle:
            self.remark(IDLE, f"{name} ({faults[0]})")
        else:
            self.faults.extend(
                replace(f, cause=f"{name}: {f.cause}", line=f.line or line) for f in faults
            )

    @contextmanager
    def device(self, name: str, bus: Bus, injects: bool = True) -> Iterator[None]:
        """Record what the block adds at a bus as one device, on which a meter can be placed."""
        load, siemens, known = bus.load_mva, bus.shunt_siemens, len(self._generators)
        bus.equipped |= injects
        yield
        made = [power for at, power, _ in self._generators[known:] if at == bus.id]
        power = sum(made) - (bus.load_mva - load) / self.base_mva
        shunt = (bus.shunt_siemens - siemens) * bus.kv**2 / self.base_mva
        self.inventory.devices.append(Device(name, bus.id, injects, bool(made), power, shunt))

    def remark(self, what: str, name: str) -> None:
        """Add an element's name to the warning whose text is `what`."""
        self.account.remark(what, name)

    def bus(self, key: object) -> Bus:
        if key not in self.buses:
            raise InputError(Fault(f"there is no bus {key!r:.60}"))
        return self.buses[key]

    def add_bus(self, key: object, bus: Bus) -> Bus:
        if not 1 / LARGEST_NUMBER < bus.kv < LARGEST_NUMBER:
            self.faults.append(Fault(f"bus {bus.id}: {bus.kv} kV is not a nominal voltage"))
            bus.kv = 1.0
        self.buses[key] = bus
        return bus

    def add_generator(self, bus: Bus, mva: complex, setpoint_pu: float | None = None) -> None:
        """Add a generator at a bus in service. With a setpoint, it regulates the voltage."""
        if bus.in_service:
            bus.regulated |= setpoint_pu is not None
            self._generators.append((bus.id, mva / self.base_mva, setpoint_pu or math.nan))

    def add_branch(
        self,
        name: str,
        start: Bus,
        end: Bus,
        section: Section,
        closed: tuple[bool, bool] = (True, True),
        circuit: str = "",
    ) -> None:
        base_ohms, tap = end.kv**2 / self.base_mva, section.turns * end.kv / start.kv
        numbers = (section.ohms, section.from_siemens, section.to_siemens, tap)
        if not all(map(cmath.isfinite, numbers)) or not tap:
            raise InputError(Fault("its impedance, admittance or ratio is not a usable number"))
        if not section.ohms:
            if not cmath.isclose(tap, 1):
                raise InputError(Fault("a branch that changes the voltage needs an impedance"))
            tap = 1.0
        if start is end:
            if section.from_siemens or section.to_siemens or tap != 1:
                raise InputError(Fault(f"it starts and ends at bus {start.id}"))
            self.remark("Branches from a bus to itself carry nothing, and are left out", name)
            return
        columns = {
            "ids": name,
            "circuits": circuit,
            "ends": (start.id, end.id),
            "closed": (closed[0] and start.in_service, closed[1] and end.in_service),
            "impedance": section.ohms / base_ohms,
            "grounds": (section.from_siemens * base_ohms, section.to_siemens * base_ohms),
            "tap": tap,
        }
        for column, value in columns.items():
            self._branches[column].append(value)

    def star_equivalent(
        self, star: Bus, ends: Sequence[tuple[Bus, Bus]], sections: Sequence[Section]
    ) -> list[Section]:
        """Make the windings of a three-winding transformer fit for `add_branch`.

        One of them may have no impedance. It becomes a coupler, which cannot have a ratio, so the
        star point takes its bus's voltage and the other windings take its ratio.

        Args:
            star: The star point.
            ends: The buses at each winding's from end and to end. One of them is the star point.
            sections: Each winding's section.
        Returns:
            Sections that behave alike at the transformer's terminals.
        """
        sizes = [
            abs(section.ohms) / end.kv**2 for section, (_, end) in zip(sections, ends, strict=True)
        ]
        if not min(sizes) < NO_IMPEDANCE * max(sizes):
            return list(sections)
        shorted = sizes.index(min(sizes))
        start, end = ends[shorted]
        tap = sections[shorted].turns * end.kv / start.kv
        result = [replace(s, ohms=0) if k == shorted else s for k, s in enumerate(sections)]
        if cmath.isclose(tap, 1):
            return result
        what = "A winding has no impedance, so the other two have taken over its ratio"
        self.remark(what, star.id)
        factor = tap if end is star else 1 / tap
        return [
            section.with_to_side_scaled(factor)
            if end is star
            else replace(section, turns=section.turns * factor)
            for section, (_, end) in zip(result, ends, strict=True)
        ]

    def network(self) -> Network:
        """Build the network and log the warnings, or raise InputError with all the faults."""
        buses = list(self.buses.values())
        place = {bus.id: index for index, bus in enumerate(buses)}
        self.faults.extend(
            Fault(f"two buses have the id {bus.id!r}")
            for index, bus in enumerate(buses)
            if place[bus.id] != index
        )
        self.faults.extend(self.account.lost)
        if not self.faults and not buses:
            self.faults.append(Fault("the network has no buses"))
        if not self.faults and not self._generators and not any(b.reference for b in buses):
            self.faults.append(Fault("the network has no reference bus and no generator"))
        raise_if_any(self.faults)
        with np.errstate(all="ignore"):
            table, branches = self._bus_table(buses), self._branch_table(place)
            sources = self._sources(place, table)
        equipped = tuple(index for index, bus in enumerate(buses) if bus.equipped)
        network = Network(self.base_mva, table, branches, sources, equipped=equipped)
        raise_if_any(_out_of_range(network))
        self.account.report()
        return self.inventory.complete(network)

    def _bus_table(self, buses: list[Bus]) -> Buses:
        return Buses(
            ids=tuple(bus.id for bus in buses),
            base_kv=np.array([bus.kv * bus.kv_is_known for bus in buses], float),
            load=np.array([bus.load_mva for bus in buses], complex) / self.base_mva,
            shunt=np.array([b.shunt_siemens * b.kv**2 for b in buses], complex) / self.base_mva,
            voltage=np.array([bus.voltage for bus in buses], complex),
            reference=np.array([bus.reference for bus in buses], bool),
            regulated=np.array([bus.regulated for bus in buses], bool),
            in_service=np.array([bus.in_service for bus in buses], bool),
            names=tuple(bus.name for bus in buses),
            internal=tuple(index for index, bus in enumerate(buses) if bus.internal),
        )

    def _branch_table(self, place: dict[str, int]) -> Branches:
        columns = self._branches
        ends = np.array([place[bus] for pair in columns["ends"] for bus in pair], np.intp)
        ends = ends.reshape(-1, 2)
        closed = np.array(columns["closed"], bool).reshape(-1, 2)
        at_from, at_to = np.array(columns["grounds"], complex).reshape(-1, 2).T
        tap = np.array(columns["tap"], complex)
        hanging = np.argwhere(closed & ~closed[:, ::-1]).tolist()
        return Branches(
            from_bus=ends[:, 0].copy(),
            to_bus=ends[:, 1].copy(),
            impedance=np.array(columns["impedance"], complex),
            charging=at_from + at_to,
            ratio=abs(tap),
            shift=np.angle(tap),
            in_service=closed[:, 0] & closed[:, 1],
            ids=tuple(columns["ids"]),
            circuits=tuple(columns["circuits"]),
            imbalance=(at_from - at_to) / 2,
            hanging=tuple((branch, int(ends[branch, side])) for branch, side in hanging),
        )

    def _sources(self, place: dict[str, int], buses: Buses) -> Generators:
        """Build the generator table. One without a setpoint takes its bus's voltage."""
        bus = np.array([place[name] for name, _, _ in self._generators], np.intp)
        setpoint = np.array([setpoint for _, _, setpoint in self._generators], float)
        held = np.where(buses.voltage == 0, 1.0, abs(buses.voltage))
        held[bus[setpoint > 0]] = setpoint[setpoint > 0]
        return Generators(bus, np.array([s for _, s, _ in self._generators], complex), held[bus])


def _out_of_range(network: Network) -> Iterator[Fault]:
    buses, branches, generators = network.buses, network.branches, network.generators
    tables = [
        (buses.ids, [buses.load, buses.shunt, buses.voltage]),
        (network.branch_names, [branches.impedance, *branches.grounds, branches.ratio]),
        ([buses.ids[bus] for bus in generators.bus], [generators.power, generators.setpoint]),
    ]
    for names, columns in tables:
        for place in np.flatnonzero(
            ~(abs(np.array(columns)) < LARGEST_NUMBER).all(axis=0)
        ).tolist():
            yield Fault(f"{names[place]}: one of its numbers is too large in per unit")
