"""The fixed data that the page needs of a grid: its meters, network, limits and coordinates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lavgrid import InputError, Meters, Network
from lavgrid._service import UNITS, Floats, Limits, digest
from lavstream.monitor.diagram.coordinates import read_coordinates


@dataclass(frozen=True, eq=False)
class DisplayData:
    """A grid's meters, with their network, and the coordinates of shape (buses, 2), if any."""

    meters: Meters
    coordinates: Floats | None = None

    @classmethod
    def read(cls, meters: Meters, coordinates_file: str = "") -> "DisplayData":
        """Read a grid's coordinates.

        Args:
            meters: The meters, with their network.
            coordinates_file: A CSV file of bus,x,y. If empty, the layout is automatic.
        Raises:
            InputError: The file cannot be used.
        """
        network = meters.network
        coordinates = read_coordinates(coordinates_file, network) if coordinates_file else None
        return cls(meters, coordinates)

    @property
    def network(self) -> Network:
        return self.meters.network

    @property
    def limits(self) -> Limits:
        return self.network.limits

    @cached_property
    def version(self) -> str:
        """A browser asks for the diagram again when this changes."""
        places = "" if self.coordinates is None else self.coordinates
        return digest(self.meters.fingerprint, self.limits.vm_min_pu, self.limits.vm_max_pu, places)

    @cached_property
    def units(self) -> tuple[str, ...]:
        """Each meter's unit."""
        return tuple(meter.unit or UNITS[meter.kind][0] for meter in self.meters)

    def canonical_name(self, spelling: str) -> str:
        """A branch's or a switch's own name, or `spelling` itself if it names neither."""
        try:
            return self.network.switchable_names[int(self.network.find_switchable([spelling])[0])]
        except InputError:
            return spelling

    def is_switch(self, name: str) -> bool:
        """Whether a name is that of a switch of a node-breaker model."""
        substations = self.network.substations
        found = substations is not None and substations.switches.find(name) is not None
        return found and not self.network.has_branch(name)

    def branches_for(self, names: Sequence[str]) -> list[str]:
        """The branches that stand for these branches and switches on the diagram."""
        branches = [name for name in names if not self.is_switch(name)]
        return list(dict.fromkeys([*branches, *self.branches_behind(names)]))

    def branches_behind(self, names: Iterable[str]) -> list[str]:
        """The branches that end in the bays of those of `names` that are switches."""
        if (substations := self.network.substations) is None:
            return []
        switches = [place for place in map(substations.switches.find, names) if place is not None]
        bays = substations.bay[substations.switches.nodes[:, switches].max(axis=0, initial=0)]
        behind = np.isin(substations.bay[substations.end_node], bays).any(axis=0)
        return [self.network.branch_names[branch] for branch in np.flatnonzero(behind)]
