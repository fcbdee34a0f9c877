"""The numbers that follow from one frame: voltages, flows, and each meter's residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from msgspec import UNSET
from msgspec.structs import astuple

from lavgrid.errors import InputError
from lavgrid.formats.networks.matpower.limits import USUAL_VM_PU
from lavgrid.formats.snapshots.json_codec import decode_snapshot
from lavgrid.grid.flows import Flows, flows_in, is_dc, variables_of
from lavgrid.grid.switching import Switching, resolve
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.linear import DcModel
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Floats, Mask, wrap
from lavgrid.numerics.cache import Cache
from lavstream.messages import EstimateMessage
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.frames import Sample

LIMIT_TOLERANCE_PU = 0.002
"""A generator that holds its bus at the limit is estimated a little above it half of the time."""

CIRCUITS_KEPT = 4


@dataclass(frozen=True, eq=False)
class Circuit:
    display: DisplayData
    topology: Topology

    @cached_property
    def ac(self) -> AcModel:
        return AcModel(self.topology, self.display.meters)

    @cached_property
    def dc(self) -> DcModel:
        return DcModel(self.topology, self.display.meters)


class Circuits:
    """The matrices of the switching states that were looked at last."""

    def __init__(self) -> None:
        self._kept: Cache[Circuit] = Cache(CIRCUITS_KEPT)

    def of(self, display: DisplayData, switching: Switching) -> Circuit:
        positions = resolve(display.network, switching)
        return self._kept.fetch(
            f"{id(site)} {positions.fingerprint}",  # The entry keeps its site, and so the id.
            lambda: Circuit(display, Topology(display.network, positions)),
        )


@dataclass(frozen=True, eq=False)
class MeterValues:
    """By meter, in its own unit; NaN where unknown. Phasors have an angle in the second column."""

    measured: Floats
    estimated: Floats
    sigmas: Floats
    """The residual. It has a sign, except for a phasor."""


def _fits(display: DisplayData, estimate: EstimateMessage) -> bool:
    network, flows = display.network, estimate.flows
    same_branches = flows is UNSET or tuple(flows.branches) == network.branch_names
    return same_branches and tuple(estimate.buses) == network.buses.ids


class DerivedValues:
    """Each part is worked out when it is first asked for, and is None if it cannot be."""

    def __init__(self, sample: Sample, display: DisplayData | None, circuits: Circuits) -> None:
        self.sample, self._circuits = sample, circuits
        self.buses = tuple(sample.estimate.buses)
        self.display = display if display and _fits(display, sample.estimate) else None
        """Files that do not fit the estimate are not used."""
        self.vm_pu = np.array(sample.estimate.vm_pu, float)
        self.va_deg = np.array(sample.estimate.va_deg, float)

    @cached_property
    def vm_limits(self) -> tuple[Floats, Floats]:
        if self.display:
            return self.display.limits.vm_min_pu, self.display.limits.vm_max_pu
        low, high = (np.full(len(self.buses), usual) for usual in USUAL_VM_PU)
        return low, high

    @cached_property
    def out_of_limits(self) -> tuple[Mask, Mask]:
        """The buses that are too low, and those that are too high."""
        low, high = self.vm_limits
        return self.vm_pu < low - LIMIT_TOLERANCE_PU, self.vm_pu > high + LIMIT_TOLERANCE_PU

    @cached_property
    def snapshot(self) -> Snapshot | None:
        try:
            return decode_snapshot(self.sample.payload) if self.sample.payload else None
        except InputError:
            return None

    @cached_property
    def circuit(self) -> Circuit | None:
        if self.display is None or self.snapshot is None:
            return None
        try:
            return self._circuits.of(self.display, self.snapshot.switching)
        except InputError:
            return None

    @cached_property
    def flows(self) -> Flows | None:
        if (sent := self.sample.estimate.flows) is not UNSET:
            branches, *columns = astuple(sent)
            return Flows(tuple(branches), *(np.array(column, float) for column in columns))
        if (circuit := self.circuit) is None:
            return None
        return flows_in(
            circuit.topology, self.vm_pu, self.va_deg, circuit.display.limits.rating_mva
        )

    @cached_property
    def readings(self) -> MeterValues | None:
        if (circuit := self.circuit) is None or self.snapshot is None:
            return None
        meters = circuit.display.meters
        try:
            measured, estimated = meters.rows(self.snapshot), self._predicted(circuit)
        except InputError:
            return None
        residual = measured - estimated
        signed = residual[meters.first_row]
        signed = np.where(meters.kind == "va", wrap(signed), signed) * circuit.display.signs
        size = np.where(meters.is_phasor, meters.sizes(residual), signed)
        sigmas = size / np.where(meters.sigma > 0, meters.sigma, np.nan)
        return MeterValues(
            self._in_units(circuit, measured), self._in_units(circuit, estimated), sigmas
        )

    def _predicted(self, circuit: Circuit) -> Floats:
        topology, angle = circuit.topology, np.radians(self.va_deg)
        if not is_dc(self.vm_pu, self.va_deg):
            return circuit.ac.measure(variables_of(topology, self.vm_pu * np.exp(1j * angle)))
        rows = circuit.dc.predict(variables_of(topology, angle).real)
        return np.where(np.isin(circuit.dc.row_kind, DcModel.kinds), rows, np.nan)

    @staticmethod
    def _in_units(circuit: Circuit, rows: Floats) -> Floats:
        readings = circuit.display.meters.readings(rows).values()
        return np.array([each if isinstance(each, tuple) else (each, np.nan) for each in readings])
