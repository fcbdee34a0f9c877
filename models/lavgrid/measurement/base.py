"""The base class of the AC, DC and PMU measurement models."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from lavgrid.grid.topology import Topology
from lavgrid.measurement.meter import BUS_KINDS
from lavgrid.measurement.meter_set import NO_BRANCH, Meters
from lavgrid.measurement.placement import Placement, placement_key
from lavgrid.numerics.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    Matrix,
    entry_rows,
    pattern,
    scale_rows,
    with_entries,
    wrap,
)
from lavgrid.numerics.gain import GainPattern

ROUND_OFF = 1e-13
"""An entry of H below this share of the largest in its row is round-off from a cancellation."""

REAL_PART, POWER, MAGNITUDE, ANGLE = range(4)


class Forms(NamedTuple):
    """A measurement model as plain arrays, for compiled code. It defines h but for its offsets.

    Each row depends on one linear form F of the complex variables.

    Attributes:
        matrix: The forms' complex coefficients, of shape (rows, variables).
        reads: What each row measures: REAL_PART for Re F, POWER for Re(F conj V), MAGNITUDE for
            |F|, or ANGLE for arg F.
        own: For each row that is a power, the index of the variable V. The matrix stores an entry
            there, even if it is zero.
        polar: The number of leading variables that the state holds as an angle and a magnitude.
    """

    matrix: Matrix
    reads: Indices
    own: Indices
    polar: int


class MeasurementModel(ABC):
    """The measurement function h and its Jacobian H, for one set of meters on one topology.

    A state is a real vector with `parts` adjacent numbers for each of the topology's variables. A
    measurement vector z has one row for each meter, and two for a phasor. Both are in pu and
    radians. The Jacobian has the same sparsity pattern at every state.

    Args:
        topology: The network in its switching state.
        meters: The meters.
    Attributes:
        topology: That topology, with a feeder for each device that is metered beside another.
        meters: Those meters, each at the bus to which the switching takes it.
        name: The value of the `model` option that selects this model.
        kinds: The kinds of meter that it can use.
        parts: The number of states for each variable.
        linear: Whether H is the same at every state.
        pattern: Shape (rows, states), with an entry wherever a row depends on a state, even if the
            derivative there is zero.
        understood: By meter, whether its kind is one of `kinds`, and the model knows what it should
            read.
        usable: By meter, whether it is also at a live bus and not behind an open switch. The other
            meters have empty rows in H.
        angle_rows: The rows of `va` meters.
        used: By variable, whether this topology and these meters need it.
    """

    name: ClassVar[str]
    kinds: ClassVar[tuple[str, ...]]
    parts: ClassVar[int]
    linear: ClassVar[bool]

    pattern: Matrix

    def __init__(self, topology: Topology, meters: Meters) -> None:
        self.placement = placement = Placement(meters.unmoved, topology.positions)
        if meters.follow_equipment:
            meters = meters.moved(placement.bus)
            if len(placement.feeders):
                topology = Topology(topology.network, topology.positions, placement.feeders)
        self.topology = topology
        self.meters = meters
        self.on_branch: Mask = meters.branch != NO_BRANCH
        self.understood: Mask = np.isin(meters.kind, self.kinds) & placement.defined
        self.is_angle: Mask = meters.kind == "va"
        self.usable: Mask = self.understood & topology.live[meters.bus] & placement.connected
        self.used: Mask = topology.used(meters.branch[self.usable & self.on_branch])
        self.row_kind = meters.kind[meters.row_meter]
        self.angle_rows: Indices = np.flatnonzero(self.row_kind == "va")

    @abstractmethod
    def predict(self, state: Floats) -> Floats:
        """Evaluate h at a state of shape (states,), which gives shape (rows,)."""

    @abstractmethod
    def jacobian(self, state: Floats) -> Matrix:
        """Evaluate H at a state of shape (states,), which gives shape (rows, states)."""

    @abstractmethod
    def forms(self) -> Forms:
        """Describe the model as plain arrays, for compiled code."""

    @abstractmethod
    def flat_start(self) -> Floats:
        """Return the state with 1 pu and the topology's flat angle at every bus."""

    @abstractmethod
    def voltages(self, state: Floats) -> tuple[Floats, Floats]:
        """Return a state's magnitudes in pu and angles in radians, each of shape (buses,)."""

    def residual(self, z: Floats, state: Floats) -> Floats:
        """Compute z - h(state).

        Args:
            z: The measurement vector, of shape (rows,), NaN where there is no reading.
            state: Shape (states,).
        Returns:
            Shape (rows,), 0 where there is no reading. Angles are wrapped to within pi.
        """
        residual = z - self.predict(state)
        residual[np.isnan(z)] = 0.0
        if len(self.angle_rows):
            residual[self.angle_rows] = wrap(residual[self.angle_rows])
        return residual

    def design(self, reporting: Mask) -> Matrix:
        """Return the Jacobian on which observability and leverage are analysed.

        Args:
            reporting: By meter, whether it has a reading. The readings' values play no part.
        Returns:
            H at flat start, unweighted, of shape (rows, states).
        """
        return self._flat_jacobian

    def references(self, reporting: Mask) -> Indices:
        """Find the buses whose angle is fixed at the file's, one in each island that needs it.

        Args:
            reporting: By meter, whether it has a reading.
        Returns:
            The indices of the reference buses of islands in which no meter gives an angle.
        """
        topology = self.topology
        gives_angle = reporting & self.meters.gives_angle
        measured = np.zeros(len(topology.island), bool)
        measured[topology.island[self.meters.bus[gives_angle]]] = True
        return topology.references[~measured[topology.island[topology.references]]]

    def turn(self, state: Floats, z: Floats) -> Floats:
        """Rotate all the angles of each island together, to agree with the measured angles.

        Args:
            state: Shape (states,).
            z: The measurement vector, of shape (rows,), NaN where there is no reading.
        Returns:
            The rotated state. A model that needs no rotation returns `state` itself.
        """
        return state

    def turned(self, state: Floats, turn: Floats) -> Floats:
        """Rotate all the angles of each island together.

        Args:
            state: Shape (states,).
            turn: Radians, of shape (buses,). Each island takes the entry at its first bus.
        Returns:
            A rotated copy of the state. Unless overridden, the state is taken to begin with the
            buses' angles.
        """
        turned = state.copy()
        turned[: len(turn)] += turn[self.topology.island]
        return turned

    @cached_property
    def switching_key(self) -> str:
        """A hash of the switching state, as far as it shapes this model."""
        return placement_key(self.placement.meters, self.topology.positions)

    @cached_property
    def gain_pattern(self) -> GainPattern:
        """The pattern of H'H, which every least-squares step on this model shares."""
        return GainPattern(self.pattern, paired=self.parts == 2)

    @cached_property
    def buses_seen(self) -> Matrix:
        """Of shape (meters, buses), with a one where a meter depends on a bus's voltage."""
        rows, node = self.pattern[self.meters.first_row], self.topology.node
        columns = (self.parts * node[:, None] + np.arange(self.parts)).ravel()
        entries = np.ones(len(columns)), (columns, np.arange(len(node)).repeat(self.parts))
        return pattern(
            sparse.csr_array(rows @ sparse.csr_array(entries, (rows.shape[1], len(node))))
        )

    @cached_property
    def meters_seeing(self) -> Matrix:
        """The transpose of `buses_seen`."""
        return sparse.csr_array(self.buses_seen.T)

    @cached_property
    def has_ammeters(self) -> bool:
        """Whether the model uses any current magnitude meter."""
        return not self.linear and bool((self.usable & self.meters.is_ammeter).any())

    @cached_property
    def _flat_jacobian(self) -> Matrix:
        return without_round_off(self.jacobian(self.flat_start()))

    def _select(self, at_bus: Matrix, injected: Matrix, at_end: Matrix) -> Matrix:
        """For each row, the linear form of the variables that its meter measures."""
        meters, buses = self.meters, len(self.topology.node)
        injection = meters.bus
        if meters.follow_equipment:
            injection, injected = np.arange(len(meters)), self._of_equipment(at_bus, injected)
        source = np.where(np.isin(meters.kind, BUS_KINDS), meters.bus, buses + injection)
        source = np.where(self.on_branch, buses + injected.shape[0] + meters.end, source)
        forms = sparse.csr_array(sparse.vstack([at_bus, injected, at_end], format="csr"))
        forms = scale_rows(forms[source[meters.row_meter]], self.usable[meters.row_meter])
        forms.data *= self.used[forms.indices]
        forms.eliminate_zeros()
        forms.sort_indices()
        return forms

    def _of_equipment(self, at_bus: Matrix, injected: Matrix) -> Matrix:
        """For each meter, the current that its bus, busbar section or device injects."""
        size, feeders = self.topology.size, len(self.placement.feeders)
        currents = sparse.vstack([injected, sparse.eye_array(feeders, size, k=size - feeders)])
        forms = self.placement.injections @ sparse.csr_array(currents)
        if self.parts == 2:  # In the DC model, a shunt's power is a constant.
            forms = forms - scale_rows(at_bus[self.meters.bus], self.placement.shunt)
        return sparse.csr_array(forms)

    @cached_property
    def reads_bus_current(self) -> Mask:
        """By meter, whether its reading includes all that flows from its bus into the branches."""
        if not self.meters.follow_equipment:
            return self.meters.reads_injection
        return np.greater(self.placement.injections[:, : len(self.topology.node)].sum(axis=1), 0)

    def with_feeders(self, variables: Complexes) -> Complexes:
        """Complete a power flow's variables, which begin with the buses' and couplers'."""
        topology, feeders = self.topology, self.topology.feeders
        if not len(feeders):
            return variables
        variables = np.append(variables[: topology.size - len(feeders)], np.zeros(len(feeders)))
        voltage = variables[topology.node]
        powers = self.placement.feeder_powers(
            voltage * np.conj(np.asarray(topology.bus_current @ variables))
        )
        fed = self.used[-len(feeders) :] & (voltage[feeders] != 0)
        variables[-len(feeders) :][fed] = (powers[fed] / voltage[feeders[fed]]).conj()
        return variables


def without_round_off(matrix: Matrix) -> Matrix:
    """Copy a Jacobian without the entries that are below ROUND_OFF of their row's largest."""
    largest = np.zeros(matrix.shape[0])
    rows, size = entry_rows(matrix), abs(matrix.data)
    np.maximum.at(largest, rows, size)
    cleaned = with_entries(matrix, matrix.data * (size > ROUND_OFF * largest[rows])).copy()
    cleaned.eliminate_zeros()
    return cleaned
