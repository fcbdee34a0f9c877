"""The linear measurement models: DC, and PMU for phasors alone."""

import numpy as np
from scipy import sparse

from lavgrid.errors import Fault, InputError
from lavgrid.grid.topology import Topology
from lavgrid.measurement.base import REAL_PART, Forms, MeasurementModel
from lavgrid.measurement.meter import PHASOR_KINDS
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import (
    Floats,
    Indices,
    Mask,
    Matrix,
    entry_rows,
    pattern,
    rotations,
    scale_rows,
)


class LinearModel(MeasurementModel):
    """A measurement model of the form h(state) = H state + offset."""

    linear = True

    def _define(self, matrix: Matrix, offset: Floats) -> None:
        self._matrix, self._offset, self.pattern = matrix, offset, pattern(matrix)

    def predict(self, state: Floats) -> Floats:
        z: Floats = self._matrix @ state
        z += self._offset
        return z

    def jacobian(self, state: Floats) -> Matrix:
        return self._matrix

    def forms(self) -> Forms:
        entries, (rows, columns) = self._matrix.tocoo(), self._matrix.shape
        variable, part = np.divmod(entries.col, self.parts)
        coefficient = entries.data * np.where(part, -1j, 1)
        matrix = sparse.csr_array(
            (coefficient, (entries.row, variable)), (rows, columns // self.parts)
        )
        return Forms(matrix, np.full(rows, REAL_PART), np.zeros(rows, int), 0)


class PmuModel(LinearModel):
    """The PMU measurement model. See `MeasurementModel` for its arguments.

    The state holds the real and imaginary part of each variable, in pu. Voltage and current phasors
    are exactly linear in it.
    """

    name = "pmu"
    kinds = PHASOR_KINDS
    parts = 2

    def __init__(self, topology: Topology, meters: Meters) -> None:
        super().__init__(topology, meters)
        topology, meters = self.topology, self.meters
        forms = self._select(topology.bus_voltage, topology.bus_current, topology.end_current)
        second_part = np.arange(forms.shape[0]) != meters.first_row[meters.row_meter]
        # Re(f u) = Re f Re u - Im f Im u, and Im(f u) = Re(-j f u).
        entries = scale_rows(forms, np.where(second_part, -1j, 1)).data.conj().view(float)
        columns = (2 * forms.indices[:, None] + [0, 1]).ravel().astype(np.int32)
        shape = (forms.shape[0], 2 * topology.size)
        matrix = sparse.csr_array((entries, columns, 2 * forms.indptr.astype(np.int32)), shape)
        # A phasor with a sigma_angle keeps its zeros, since its two rows are turned together.
        turned = meters.sigma_angle[meters.row_meter[entry_rows(matrix)]] > 0
        kept = (matrix.data != 0) | turned
        starts = np.append(0, kept.cumsum())[matrix.indptr].astype(np.int32)
        matrix = sparse.csr_array((matrix.data[kept], matrix.indices[kept], starts), shape)
        self._define(matrix, np.zeros(shape[0]))

    def flat_start(self) -> Floats:
        variables = np.zeros(self.topology.size, complex)
        variables[: len(self.topology.node)] = np.exp(1j * self.topology.flat_angles)
        return variables.view(float)

    def voltages(self, state: Floats) -> tuple[Floats, Floats]:
        voltage = state.view(complex)[self.topology.node]
        return abs(voltage), np.angle(voltage)

    def turned(self, state: Floats, turn: Floats) -> Floats:
        topology = self.topology
        island = np.append(topology.island, topology.island[topology.current_bus])
        return np.asarray(state.view(complex) * rotations(turn)[island]).view(float)

    def references(self, reporting: Mask) -> Indices:
        return np.array([], int)


class DcModel(LinearModel):
    """The DC measurement model. See `MeasurementModel` for its arguments.

    Branches are lossless and voltages are 1 pu. The state holds each bus's angle in radians, then
    each coupler's and feeder's active power in pu.

    Raises:
        InputError: A closed branch has resistance but no reactance.
    """

    name = "dc"
    kinds = ("p", "va")
    parts = 1

    def __init__(self, topology: Topology, meters: Meters) -> None:
        super().__init__(topology, meters)
        topology, meters = self.topology, self.meters
        network, positions = topology.network, topology.positions
        impedance = network.branches.impedance
        conducting = topology.closed & (impedance != 0)
        for branch in np.flatnonzero(conducting & (impedance.imag == 0)):
            name = network.branch_names[branch]
            raise InputError(Fault(f"branch {name} has no reactance, which the DC model needs"))
        b = conducting / np.where(conducting, impedance.imag * positions.ratio, 1)
        at_end = topology.end_flow(b, -b, -b, b)
        injected = sparse.csr_array(topology.bus_ends @ at_end)
        shifted = np.concatenate([-b * positions.shift, b * positions.shift])
        offset = (topology.bus_ends @ shifted + positions.shunt.real)[meters.bus]
        offset = offset * self.reads_bus_current - self.placement.shunt.real
        offset[self.on_branch] = shifted[meters.end[self.on_branch]]
        offset *= self.usable & (meters.kind == "p")
        matrix = self._select(pattern(topology.bus_voltage), injected, at_end)
        self._define(matrix, offset[meters.row_meter])

    def flat_start(self) -> Floats:
        return np.concatenate([self.topology.flat_angles, np.zeros(len(self.topology.current_bus))])

    def voltages(self, state: Floats) -> tuple[Floats, Floats]:
        return np.full(len(self.topology.node), np.nan), state[self.topology.node]

    def turn(self, state: Floats, z: Floats) -> Floats:
        # Angle residuals wrap, so the start must be within half a turn of the readings.
        meters, island = self.meters, self.topology.island
        read = self.usable & self.is_angle & ~np.isnan(z[meters.first_row])
        if not read.any():
            return state
        gap = np.exp(1j * self.residual(z, state)[meters.first_row[read]])
        turn = np.zeros(len(island), complex)
        np.add.at(turn, island[meters.bus[read]], gap)
        return self.turned(state, np.angle(turn))
