"""What the AC, DC and PMU measurement models have in common."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from lavgrid.grid.topology import Topology
from lavgrid.measurement.meter import BUS_KINDS
from lavgrid.measurement.meter_set import NO_BRANCH, Meters
from lavgrid.numerics.arrays import (
    Floats,
    Indices,
    Mask,
    Matrix,
    entry_rows,
    scale_rows,
    with_entries,
    wrap,
)

ROUND_OFF = 1e-13
"""An entry of H this small beside the largest in its row is what is left of a cancellation."""

REAL_PART, POWER, MAGNITUDE, ANGLE = range(4)


class Forms(NamedTuple):
    """A model as plain arrays, for compiled code. Offsets aside, it says all that h does.

    Each row looks at a linear form F of the complex variables, and `reads` Re F, the power
    Re(F conj V), |F| or arg F.
    """

    matrix: Matrix
    reads: Indices
    own: Indices
    """For a power, the variable V. The matrix has an entry there, if only a zero."""
    polar: int
    """So many variables come first whose parts are an angle and a magnitude."""


class MeasurementModel(ABC):
    """The function h from a state to all meters' rows, on one topology.

    A state is real: `parts` neighbouring numbers for each of the topology's variables. The
    Jacobian keeps one pattern at every state. A meter that is not `usable` has empty rows.
    """

    name: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]]
    parts: ClassVar[int]
    linear: ClassVar[bool]

    pattern: Matrix
    """An entry wherever a row depends on a column, even if the slope there is zero."""

    def __init__(self, topology: Topology, meters: Meters) -> None:
        self.topology = topology
        self.meters = meters
        self.on_branch: Mask = meters.branch != NO_BRANCH
        positions = topology.positions
        end_closed = np.concatenate([positions.from_closed, positions.to_closed, [True]])
        self.understood: Mask = np.isin(meters.kind, self.kinds)
        self.is_angle: Mask = meters.kind == "va"
        self.usable: Mask = self.understood & topology.live[meters.bus] & end_closed[meters.end]
        self.used: Mask = topology.used(meters.branch[self.usable & self.on_branch])
        self.row_kind = meters.kind[meters.row_meter]
        self._angle_rows: Indices = np.flatnonzero(self.row_kind == "va")

    @abstractmethod
    def predict(self, state: Floats) -> Floats:
        """h(state)."""

    @abstractmethod
    def jacobian(self, state: Floats) -> Matrix: ...

    @abstractmethod
    def forms(self) -> Forms: ...

    @abstractmethod
    def flat_start(self) -> Floats: ...

    @abstractmethod
    def voltages(self, state: Floats) -> tuple[Floats, Floats]:
        """Each bus's voltage magnitude and angle."""

    def residual(self, rows: Floats, state: Floats) -> Floats:
        """Readings less predictions; 0 where there is no reading."""
        residual = np.where(np.isnan(rows), 0.0, rows - self.predict(state))
        residual[self._angle_rows] = wrap(residual[self._angle_rows])
        return residual

    def design(self, reporting: Mask) -> Matrix:
        """The H that observability and leverage are judged on. It depends on no reading."""
        return self._flat_jacobian

    def references(self, reporting: Mask) -> Indices:
        """The buses that keep the file's angle, since no meter gives one in their island."""
        topology = self.topology
        gives_angle = reporting & self.meters.gives_angle
        measured = np.zeros(len(topology.island), bool)
        measured[topology.island[self.meters.bus[gives_angle]]] = True
        return topology.references[~measured[topology.island[topology.references]]]

    def turn(self, state: Floats, rows: Floats) -> Floats:
        """The state with each island turned as a whole, to face the angles that were read."""
        return state

    @cached_property
    def has_ammeters(self) -> bool:
        return not self.linear and bool((self.usable & (self.meters.kind == "im")).any())

    @cached_property
    def _flat_jacobian(self) -> Matrix:
        return without_round_off(self.jacobian(self.flat_start()))

    def _select(self, at_bus: Matrix, injected: Matrix, at_end: Matrix) -> Matrix:
        """For each row, the linear form of the variables that its meter looks at."""
        meters, buses = self.meters, len(self.topology.node)
        source = np.where(np.isin(meters.kind, BUS_KINDS), meters.bus, buses + meters.bus)
        source = np.where(self.on_branch, 2 * buses + meters.end, source)
        forms = sparse.csr_array(sparse.vstack([at_bus, injected, at_end], format="csr"))
        forms = scale_rows(forms[source[meters.row_meter]], self.usable[meters.row_meter])
        forms.data *= self.used[forms.indices]
        forms.eliminate_zeros()
        forms.sort_indices()
        return forms


def without_round_off(matrix: Matrix) -> Matrix:
    largest = np.zeros(matrix.shape[0])
    rows, size = entry_rows(matrix), abs(matrix.data)
    np.maximum.at(largest, rows, size)
    cleaned = with_entries(matrix, matrix.data * (size > ROUND_OFF * largest[rows])).copy()
    cleaned.eliminate_zeros()
    return cleaned
