"""The network model: buses, branches and generators, in per unit and radians."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.grid.equipment import Equipment
from lavgrid.grid.limits import Limits
from lavgrid.grid.node_breaker.substations import Substations
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask, digest
from lavgrid.reprs import short_repr

_LISTS = ("open", "closed", "uncertain", "outages")
"""The fields that may name switches."""


@dataclass(frozen=True, eq=False)
class Buses:
    """The bus table. Each array has shape (buses,).

    Attributes:
        ids: Each bus's unique id.
        base_kv: Nominal voltage, line to line. 0 where the file gives none.
        load: P + jQ, in pu.
        shunt: Admittance to ground, in pu.
        voltage: The complex voltage stored in the file, in pu: a solved power flow, or flat.
        reference: Whether the bus is a reference (slack) bus.
        regulated: Whether the bus's generators hold its voltage in a power flow.
        in_service: Whether the bus is in service.
        names: Display names, if the file gives any. They need not be unique.
        internal: The indices of buses inside equipment, such as a transformer's star point. Nothing
            can be injected at them.
    """

    ids: tuple[str, ...]
    base_kv: Floats
    load: Complexes
    shunt: Complexes
    voltage: Complexes
    reference: Mask
    regulated: Mask
    in_service: Mask
    names: tuple[str, ...] = ()
    internal: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.ids)

    __repr__ = short_repr


@dataclass(frozen=True, eq=False)
class Branches:
    """The branch table. Each array has shape (branches,).

    A branch is a pi section behind an ideal transformer at its from end. A branch of zero impedance
    is a coupler: when closed, it joins its two buses into one node.

    Attributes:
        from_bus: The index of the bus at the from end.
        to_bus: The index of the bus at the to end.
        impedance: Series R + jX, in pu.
        charging: Total admittance to ground, in pu, half of it at each end.
        ratio: The transformer's off-nominal turns ratio, and 1 for a line.
        shift: The transformer's phase shift, in radians.
        in_service: Whether the file has the branch closed at both ends.
        ids: The file's own id for each branch, or "". Empty if the format has none.
        circuits: The file's circuit id for each branch, likewise.
        imbalance: Admittance to ground, in pu, that is added to the from end's half of `charging`
            and taken from the to end's.
        hanging: For each branch that is open at one end only, its index and the index of the bus at
            its closed end. Such a branch is not `in_service`.
    """

    from_bus: Indices
    to_bus: Indices
    impedance: Complexes
    charging: Complexes
    ratio: Floats
    shift: Floats
    in_service: Mask
    ids: tuple[str, ...] = ()
    circuits: tuple[str, ...] = ()
    imbalance: Complexes | float = 0.0
    hanging: tuple[tuple[int, int], ...] = ()

    def __len__(self) -> int:
        return len(self.from_bus)

    @cached_property
    def ends(self) -> Indices:
        """The buses at the from ends and at the to ends, of shape (2, branches)."""
        return np.stack([self.from_bus, self.to_bus])

    @cached_property
    def closed_ends(self) -> Mask:
        """Whether the file has each of those ends closed."""
        closed = np.stack([self.in_service, self.in_service])
        for branch, bus in self.hanging:
            closed[int(bus != self.from_bus[branch]), branch] = True
        return closed

    @property
    def grounds(self) -> tuple[Complexes, Complexes]:
        """The admittance to ground at the from end, and at the to end."""
        return self.charging / 2 + self.imbalance, self.charging / 2 - self.imbalance

    __repr__ = short_repr


@dataclass(frozen=True, eq=False)
class Generators:
    """The generators that are in service. Each array has shape (generators,).

    Attributes:
        bus: The index of each generator's bus.
        power: Scheduled P + jQ, in pu.
        setpoint: The voltage magnitude that it holds at a regulated bus, in pu.
    """

    bus: Indices
    power: Complexes
    setpoint: Floats

    __repr__ = short_repr


@dataclass(frozen=True, eq=False)
class Network:
    """A power network, with look-ups by the names that users give its buses and branches.

    Get one from `read_network` or `from_pandapower`.

    Attributes:
        base_mva: The base of all per-unit powers.
        buses: The bus table. Its order is the order of every array by bus.
        branches: The branch table. Its order is the order of every array by branch.
        generators: The generators that are in service.
        file_limits: The limits that were read from the file, if any. Use `limits`, which is never
            None.
        equipped: The indices of the buses at which the file has a load, generator, converter or
            other equipment that can inject, even if it is idle or out of service.
        equipment: The loads, generators, shunts and busbar sections under the file's own ids.
        substations: The nodes and switches of a node-breaker model, and else None. The other tables
            then show each terminal at the bus where the file's switches put it, or the nearest.
    """

    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    file_limits: Limits | None = None
    equipped: tuple[int, ...] = ()
    equipment: Equipment = field(default_factory=Equipment, repr=False)
    substations: Substations | None = field(default=None, repr=False)
    names_in_fingerprint: bool = True
    """False for MATPOWER, whose fingerprints were released before its bus names were read."""

    def __repr__(self) -> str:
        switches = f", {len(self.substations.switches.ids)} switches" if self.substations else ""
        counts = f"{len(self.buses)} buses, {len(self.branches)} branches{switches}"
        return f"<Network: {counts}, {len(self.generators.bus)} generators, {self.base_mva:g} MVA>"

    @cached_property
    def limits(self) -> Limits:
        """The voltage limits and branch ratings: the file's, or else the usual ones."""
        return self.file_limits or Limits.usual(len(self.buses), len(self.branches))

    def find_bus(self, name: str | int, field: str = "bus") -> int:
        """Find a bus by its id.

        Args:
            name: The bus's id.
            field: The field in which the user gave it, for the error message.
        Returns:
            The bus's index.
        Raises:
            InputError: No bus has this id.
        """
        try:
            return self._bus_index[str(name)]
        except KeyError:
            raise InputError(Fault(f"the network has no bus {str(name)!r:.60}", field)) from None

    def find_branch(self, name: str, field: str = "branch") -> int:
        """Find a branch by name.

        Args:
            name: The branch's id, FROM-TO with the buses in either order, or FROM-TO-CIRCUIT.
            field: The field in which the user gave it, for the error message.
        Returns:
            The branch's index.
        Raises:
            InputError: No branch has this name, or several do.
        """
        index = self._branch_index
        return self._only(index.get(name) or index.get(name.strip(), []), name, field)

    def has_bus(self, name: str) -> bool:
        """Tell whether a bus has this id."""
        return name in self._bus_index

    def has_branch(self, name: str) -> bool:
        """Tell whether one branch or more has this name."""
        return name in self._branch_index

    def find_switchable(self, names: Iterable[str], field: str = "open") -> Indices:
        """Find branches, and the switches of a node-breaker model, by name.

        Args:
            names: Each as for `find_branch`, or a switch's id or unique name.
            field: The field in which the user gave them, for the error message.
        Returns:
            Their positions in `switchable_names`. A branch's is its index.
        Raises:
            InputError: Nothing has one of the names, or several branches do.
        """

        def find(name: str) -> int:
            switch = self.substations.switches.find(name) if self.substations else None
            if switch is None or name in self._branch_index:
                return self.find_branch(name, field)
            return len(self.branches) + switch

        return np.array([*map(find, names)], np.intp)

    def end_at(self, branch: int, bus: int) -> int | None:
        """Tell which end of a branch is at a bus, or can be switched to it.

        Args:
            branch: The branch's index.
            bus: The bus's index.
        Returns:
            0 for the from end, 1 for the to end, and None for neither.
        """
        at = self.branches.ends[:, branch] == bus
        if self.substations and not at.any():
            yard = self.substations.yard
            at = yard[self.substations.end_node[:, branch]] == yard[bus]
            at &= ~at[::-1]
        return int(at.argmax()) if at.any() else None

    def find_circuit(self, bus: int, to_bus: int, circuit: str | None) -> int:
        """Find the branch between two buses.

        Args:
            bus: The index of the bus at one end.
            to_bus: The index of the bus at the other.
            circuit: The circuit id, which is needed only if there are parallel branches.
        Returns:
            The branch's index.
        Raises:
            InputError: No branch matches, or several do.
        """
        parallel = self._corridors.get((min(bus, to_bus), max(bus, to_bus)), [])
        name = f"{self.buses.ids[bus]}-{self.buses.ids[to_bus]}"
        if circuit is None or not parallel:
            return self._only(parallel, name, "circuit" if parallel else "to_bus")
        chosen = [branch for branch in parallel if self.circuits[branch] == circuit]
        return self._only(chosen, f"{name}-{circuit}", "circuit")

    @cached_property
    def circuits(self) -> tuple[str, ...]:
        """Each branch's circuit id, or else its place among its parallel branches, from 1."""
        given = self.branches.circuits or ("",) * len(self.branches)
        circuit: dict[int, str] = {}
        for parallel in self._corridors.values():
            places = [str(place) for place in range(1, len(parallel) + 1)]
            own = [given[branch] or place for branch, place in zip(parallel, places, strict=True)]
            circuit.update(zip(parallel, own if len({*own}) == len(own) else places, strict=True))
        return tuple(circuit[branch] for branch in range(len(self.branches)))

    @cached_property
    def branch_names(self) -> tuple[str, ...]:
        """Each branch's id, or else its shortest name that is not ambiguous."""
        if self.branches.ids and all(self.branches.ids):
            return self.branches.ids
        by_ends = tuple(
            f"{start}-{end}"
            if len(self._branch_index[f"{start}-{end}"]) == 1
            else f"{start}-{end}-{circuit}"
            for (start, end), circuit in zip(self._end_ids, self.circuits, strict=True)
        )
        return tuple(
            own or name for own, name in zip(self.branches.ids or by_ends, by_ends, strict=True)
        )

    @cached_property
    def switchable_names(self) -> tuple[str, ...]:
        """The branches' names, followed by the ids of a node-breaker model's switches."""
        return self.branch_names + (self.substations.switches.ids if self.substations else ())

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the buses, branches and generators. The limits are not part of it."""
        buses = self.buses if self.names_in_fingerprint else replace(self.buses, names=())
        tables = (buses, self.branches, self.generators)
        columns = [getattr(table, column.name) for table in tables for column in fields(table)]
        columns += [self.substations.fingerprint] if self.substations else []
        return digest(
            repr(self.base_mva), *(c if isinstance(c, np.ndarray) else repr(c) for c in columns)
        )

    def _only(self, found: list[int], name: str, field: str) -> int:
        if len(found) == 1:
            return found[0]
        if not found and name.strip() in self.equipment.merged_switches:
            cause = f"the network has no branch {name!r:.60}: that switch needs --node-breaker"
            raise InputError(Fault(cause, field))
        if not found:
            what = "branch or switch" if self.substations and field in _LISTS else "branch"
            raise InputError(Fault(f"the network has no {what} {name!r:.60}", field))
        choices = " or ".join(self.branch_names[branch] for branch in found)
        raise InputError(Fault(f"branch {name!r} is ambiguous: it may be {choices}", field))

    @cached_property
    def _bus_index(self) -> dict[str, int]:
        return {name: bus for bus, name in enumerate(self.buses.ids)}

    @cached_property
    def _ends(self) -> list[tuple[int, int]]:
        branches = self.branches
        return list(zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True))

    @cached_property
    def _end_ids(self) -> list[tuple[str, str]]:
        return [(self.buses.ids[start], self.buses.ids[end]) for start, end in self._ends]

    @cached_property
    def _corridors(self) -> dict[tuple[int, int], list[int]]:
        corridors = defaultdict(list)
        for branch, ends in enumerate(self._ends):
            corridors[min(ends), max(ends)].append(branch)
        return dict(corridors)

    @cached_property
    def _branch_index(self) -> dict[str, list[int]]:
        index = defaultdict(list)
        for branch, (start, end) in enumerate(self._end_ids):
            for name in {f"{start}-{end}", f"{end}-{start}"}:
                index[name].append(branch)
                index[f"{name}-{self.circuits[branch]}"].append(branch)
        return dict(index) | {own: [branch] for branch, own in enumerate(self.branches.ids) if own}
