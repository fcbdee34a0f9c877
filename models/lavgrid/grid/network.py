"""A network as its file gives it, in per unit and radians."""

from collections import defaultdict
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.grid.limits import Limits
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask, digest


@dataclass(frozen=True, eq=False)
class Buses:
    ids: tuple[str, ...]
    base_kv: Floats
    """Line to line; 0 where the file gives none."""
    load: Complexes
    shunt: Complexes
    """Admittance to ground."""
    voltage: Complexes
    """As stored in the file, which may be a solved power flow or flat."""
    reference: Mask
    regulated: Mask
    """Whether the bus's generators hold its voltage in a power flow."""
    in_service: Mask
    names: tuple[str, ...] = ()
    """What people call each bus, if the file says. Names need not be unique."""
    internal: tuple[int, ...] = ()
    """The buses within equipment, such as star points, at which nothing can be injected."""

    def __len__(self) -> int:
        return len(self.ids)


@dataclass(frozen=True, eq=False)
class Branches:
    """Pi sections, each behind an ideal transformer at its from end.

    A branch of zero impedance is a coupler: closed, it makes one node of its two buses.
    """

    from_bus: Indices
    to_bus: Indices
    impedance: Complexes
    charging: Complexes
    """Admittance to ground, half of it at each end."""
    ratio: Floats
    shift: Floats
    in_service: Mask
    ids: tuple[str, ...] = ()
    """The file's own id for each branch, or "", if it gives any; and likewise its circuit id."""
    circuits: tuple[str, ...] = ()
    imbalance: Complexes | float = 0.0
    """Admittance to ground that the from end has above its half, and the to end below."""
    hanging: tuple[tuple[int, int], ...] = ()
    """Branches that are not in service because one end is open, each with its other end's bus."""

    def __len__(self) -> int:
        return len(self.from_bus)

    @property
    def grounds(self) -> tuple[Complexes, Complexes]:
        """The admittance to ground at the from end, and at the to end."""
        return self.charging / 2 + self.imbalance, self.charging / 2 - self.imbalance


@dataclass(frozen=True, eq=False)
class Generators:
    """The generators that are in service."""

    bus: Indices
    power: Complexes
    setpoint: Floats


@dataclass(frozen=True, eq=False)
class Network:
    """Buses, branches and generators, and the names by which users refer to them."""

    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    file_limits: Limits | None = None
    """The limits that the file gives, if any. Read `limits`, which is never None."""

    @cached_property
    def limits(self) -> Limits:
        """The voltage limits and branch ratings: the file's, or else the usual ones."""
        return self.file_limits or Limits.usual(len(self.buses), len(self.branches))

    def find_bus(self, name: str | int, field: str = "bus") -> int:
        """The index of a bus. `field` says, in an error, where the name was given."""
        try:
            return self._bus_index[str(name)]
        except KeyError:
            raise InputError(Fault(f"the network has no bus {str(name)!r:.60}", field)) from None

    def find_branch(self, name: str, field: str = "branch") -> int:
        """The index of a branch, by its id, FROM-TO in either order, or FROM-TO-CIRCUIT."""
        return self._only(self._branch_index.get(name, []), name, field)

    def find_circuit(self, bus: int, to_bus: int, circuit: str | None) -> int:
        """The index of the branch between two buses; parallel ones need a `circuit`."""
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
    def fingerprint(self) -> str:
        tables = (self.buses, self.branches, self.generators)
        columns = [getattr(table, field.name) for table in tables for field in fields(table)]
        return digest(
            repr(self.base_mva), *(c if isinstance(c, np.ndarray) else repr(c) for c in columns)
        )

    def _only(self, found: list[int], name: str, field: str) -> int:
        if len(found) == 1:
            return found[0]
        if not found:
            raise InputError(Fault(f"the network has no branch {name!r:.60}", field))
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
