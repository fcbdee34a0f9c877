"""What a grid's files tell the page."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lavgrid.errors import InputError
from lavgrid.formats.networks.matpower.limits import Limits, read_limits
from lavgrid.grid.flows import Flows, compute_flows
from lavgrid.grid.network import Network
from lavgrid.measurement.meter import UNITS
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, digest
from lavgrid.results import Result
from lavstream.monitor.diagram.coordinates import read_coordinates


@dataclass(frozen=True, eq=False)
class DisplayData:
    meters: Meters
    limits: Limits
    coordinates: Floats | None = None

    @classmethod
    def read(cls, meters: Meters, network_file: str, coordinates_file: str = "") -> "Site":
        """Raises InputError."""
        network = meters.network
        coordinates = read_coordinates(coordinates_file, network) if coordinates_file else None
        return cls(meters, read_limits(network_file, network), coordinates)

    @property
    def network(self) -> Network:
        return self.meters.network

    @cached_property
    def version(self) -> str:
        """A browser asks for the diagram again when this changes."""
        places = "" if self.coordinates is None else self.coordinates
        return digest(self.meters.fingerprint, self.limits.vm_min_pu, self.limits.vm_max_pu, places)

    @cached_property
    def signs(self) -> Floats:
        """-1 for each meter that reads the other way round."""
        return np.sign([1.0 if meter.kind == "im" else meter.scale for meter in self.meters])

    @cached_property
    def units(self) -> tuple[str, ...]:
        return tuple(meter.unit or UNITS[meter.kind][0] for meter in self.meters)

    def flows(self, result: Result) -> Flows:
        voltages, switching = result.estimate, result.configuration.switching
        ratings = self.limits.rating_mva
        return compute_flows(
            self.network, voltages.vm_pu, voltages.va_deg, switching, rating_mva=ratings
        )

    def branch_name(self, spelling: str) -> str:
        try:
            return self.network.branch_names[self.network.find_branch(spelling)]
        except InputError:
            return spelling
