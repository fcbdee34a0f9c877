"""The AC measurement model: every kind of meter, as a nonlinear function of polar voltages."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from lavgrid.grid.network import Network
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.topology import Topology
from lavgrid.measurement.base import (
    ANGLE,
    MAGNITUDE,
    POWER,
    REAL_PART,
    Forms,
    MeasurementModel,
    without_round_off,
)
from lavgrid.measurement.meter import UNITS
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    Matrix,
    entry_rows,
    scale_rows,
    with_entries,
    wrap,
)

NO_CURRENT_PU = 1e-9
"""Below this a current has no direction, and so its magnitude has no gradient."""


class AcModel(MeasurementModel):
    """The AC measurement model. See `MeasurementModel` for its arguments.

    The state holds each bus's angle in radians and magnitude in pu, then the real and imaginary
    parts of each coupler's and feeder's current.

    Each row depends on one linear form F of the variables, which is a voltage or a current. A power
    also depends on its bus's voltage V. With c = 1 for a real part and -j for an imaginary one:

        a phasor's part   Re(c F)            a magnitude   |F|
        a power           Re(c V conj F)     an angle      arg F
    """

    name = "ac"
    kinds = tuple(UNITS)
    parts = 2
    linear = False

    def __init__(self, topology: Topology, meters: Meters) -> None:
        super().__init__(topology, meters)
        topology, meters = self.topology, self.meters
        kind, count = self.row_kind, len(self.row_kind)
        self._buses = len(topology.node)
        self._forms = self._select(topology.bus_voltage, topology.bus_current, topology.end_current)
        self._own = topology.node[meters.bus[meters.row_meter]]
        self._is_power = np.isin(kind, ("p", "q")) & (np.diff(self._forms.indptr) > 0)
        self._magnitudes = np.flatnonzero(np.isin(kind, ("vm", "im")))
        second_part = np.arange(count) != meters.first_row[meters.row_meter]
        self._part = np.where(second_part | (kind == "q"), -1j, 1)

        size, powers = topology.size, np.flatnonzero(self._is_power)
        in_forms = entry_rows(self._forms) * size + self._forms.indices
        at_own_bus = powers * size + self._own[powers]
        entries = np.union1d(in_forms, at_own_bus)
        self._row, self._variable = np.divmod(entries, size)
        self._coefficient = np.zeros(len(entries), complex)
        self._coefficient[np.searchsorted(entries, in_forms)] = self._forms.data
        self._at_own_bus = np.searchsorted(entries, at_own_bus)
        self._kept = np.flatnonzero(np.stack([kind != "vm", kind != "va"], axis=1)[self._row])
        row, column = np.divmod((2 * entries[:, None] + [0, 1]).ravel()[self._kept], 2 * size)
        starts = np.searchsorted(row, np.arange(count + 1))
        self.pattern = sparse.csr_array(
            (np.ones(len(row)), column.astype(np.int32), starts.astype(np.int32)),
            shape=(count, 2 * size),
        )

    def measure(self, variables: Complexes) -> Floats:
        """Evaluate h from the topology's complex variables, instead of from a state.

        Args:
            variables: In pu, of shape (topology.size,).
        Returns:
            The noise-free measurement vector in pu and radians, of shape (rows,).
        """
        form = np.asarray(self._forms @ variables)
        measured = np.where(self._is_power, variables[self._own] * form.conj(), form)
        z: Floats = (self._part * measured).real.copy()
        z[self._magnitudes] = abs(form[self._magnitudes])
        z[self.angle_rows] = np.angle(form[self.angle_rows])
        return z

    def predict(self, state: Floats) -> Floats:
        return self.measure(self.variables(state))

    def jacobian(self, state: Floats) -> Matrix:
        # A row moves by Re(a dF + b dV), and a variable by `slopes` times its two parts.
        variables = self.variables(state)
        form = np.asarray(self._forms @ variables)
        a = np.where(self._is_power, (self._part * variables[self._own]).conj(), self._part)
        a[self._magnitudes] = _direction(form[self._magnitudes]).conj()
        voltage = form[self.angle_rows]
        a[self.angle_rows] = -1j / np.where(voltage == 0, 1, voltage)
        gradient = a[self._row] * self._coefficient
        gradient[self._at_own_bus] += (self._part * form.conj())[self._is_power]
        slopes = self._slopes(state, variables)
        entries = (gradient[:, None] * slopes[self._variable]).real.ravel()[self._kept]
        return sparse.csr_array(
            (entries, self.pattern.indices, self.pattern.indptr), shape=self.pattern.shape
        )

    def curvature(self, state: Floats, amounts: Floats) -> Matrix:
        """Compute the Hessian of sum(amounts * h), at a state where its gradient is zero.

        The second derivatives of the polar coordinates add a term in proportion to the gradient,
        which is left out. The terms that remain are:

            a power   2 Re(c dV conj dF)      |F|   |F| Im(dF/F)^2      arg F   -Im((dF/F)^2)

        Args:
            state: Shape (states,).
            amounts: A multiplier for each row, of shape (rows,).
        Returns:
            A symmetric matrix of shape (states, states).
        """
        variables = self.variables(state)
        parts = self._slopes(state, variables).ravel(), np.arange(len(state))
        moves = sparse.csr_array((*parts, 2 * np.arange(len(variables) + 1)))
        form, of_form = np.asarray(self._forms @ variables), sparse.csr_array(self._forms @ moves)
        powers = scale_rows(moves[self._own], amounts * self._is_power * self._part)
        half = (of_form.conj().T @ powers).real

        inverse = _direction(form).conj() / np.maximum(abs(form), NO_CURRENT_PU)
        relative = scale_rows(of_form, inverse)
        sized, turned = relative[self._magnitudes].imag, relative[self.angle_rows]
        half += sized.T @ scale_rows(sized, (amounts * abs(form))[self._magnitudes] / 2)
        half -= turned.real.T @ scale_rows(turned.imag, amounts[self.angle_rows])
        return sparse.csr_array(half + half.T)

    def forms(self) -> Forms:
        reads = np.where(self._is_power, POWER, REAL_PART)
        reads[self._magnitudes], reads[self.angle_rows] = MAGNITUDE, ANGLE
        part = np.where(self._is_power, self._part.conj(), self._part)
        starts = np.searchsorted(self._row, np.arange(len(reads) + 1))
        entries = part[self._row] * self._coefficient, self._variable, starts
        return Forms(sparse.csr_array(entries, self._forms.shape), reads, self._own, self._buses)

    def variables(self, state: Floats) -> Complexes:
        """Convert a state to the topology's complex variables, of shape (topology.size,)."""
        first, second = state[::2], state[1::2]
        variables: Complexes = second * np.exp(1j * first)
        variables[self._buses :] = first[self._buses :] + 1j * second[self._buses :]
        return variables

    def state(self, variables: Complexes) -> Floats:
        """Convert the topology's complex variables to a state: the inverse of `variables`."""
        state = np.stack([np.angle(variables), abs(variables)], axis=1)
        currents = variables[self._buses :]
        state[self._buses :] = np.stack([currents.real, currents.imag], axis=1)
        return state.ravel()

    def flat_start(self) -> Floats:
        state = np.zeros((self.topology.size, 2))
        state[: self._buses, 0], state[: self._buses, 1] = self.topology.flat_angles, 1.0
        return state.ravel()

    def voltages(self, state: Floats) -> tuple[Floats, Floats]:
        return state[1::2][self.topology.node], state[::2][self.topology.node]

    def design(self, reporting: Mask) -> Matrix:
        """Return the Jacobian on which observability and leverage are analysed.

        It is taken at flat start, except for rows that carry no information until current flows:
        current magnitudes, and current phasors where nothing else gives the angle. Those are taken
        at the network file's power flow.

        Args:
            reporting: By meter, whether it has a reading.
        Returns:
            H, unweighted, of shape (rows, states).
        """
        meters = self.meters
        loaded = meters.is_ammeter | self.orienting_currents(reporting)
        if not loaded.any():
            return self._flat_jacobian
        loaded = loaded[meters.row_meter]
        at_load = scale_rows(self.loaded_design, loaded)
        return sparse.csr_array(scale_rows(self._flat_jacobian, ~loaded) + at_load)

    def orienting_currents(self, reporting: Mask) -> Mask:
        """Mask the reporting current phasors of islands in which nothing else gives an angle."""
        meters = self.meters
        if not (angles := reporting & meters.gives_angle).any():
            return angles
        island = self.topology.island[meters.bus]
        return angles & ~np.isin(island, island[angles & (meters.kind != "i_phasor")])

    def decoupled(self, jacobian: Matrix) -> Matrix:
        """Copy a flat-start Jacobian without the faint derivatives of P by magnitude, Q by angle.

        They are not faint across a branch that has more resistance than reactance, and stay.
        """
        row, variable, part = entry_rows(jacobian), *np.divmod(jacobian.indices, 2)
        across = np.array([self.row_kind == "q", self.row_kind == "p"])
        cut = across[part, row] & (variable < self._buses)
        branches, node = self.topology.network.branches, self.topology.node
        resistive = self.topology.closed & (branches.impedance.real > abs(branches.impedance.imag))
        start, end = node[branches.from_bus[resistive]], node[branches.to_bus[resistive]]
        pairs = np.concatenate([start * self._buses + end, end * self._buses + start])
        kept = cut & np.isin(self._own[row] * self._buses + variable, pairs)
        # The meter's own bus keeps the opposite slope, so that only differences count.
        opposite = -np.bincount(row, jacobian.data * kept, jacobian.shape[0])
        own = np.where(variable == self._own[row], opposite[row], 0.0)
        decoupled = with_entries(jacobian, np.where(cut & ~kept, own, jacobian.data)).copy()
        decoupled.eliminate_zeros()
        return decoupled

    def turn(self, state: Floats, z: Floats) -> Floats:
        # Synchrophasor angles drift together whenever the frequency is off nominal.
        meters, island = self.meters, self.topology.island
        reporting = self.usable & ~np.isnan(z[meters.first_row])
        references = self.references(reporting)
        angle = state[: 2 * self._buses : 2]
        turn = np.zeros(self._buses)
        at = self.topology.node[references]
        turn[island[references]] = np.angle(self.topology.network.buses.voltage[references])
        turn[island[references]] -= angle[at]
        predicted = None
        for group in self._angle_meters:
            if len(chosen := group[reporting[group]]):
                predicted = self.predict(state) if predicted is None else predicted
                gap = self._angles(z, chosen) - self._angles(predicted, chosen)
                where = island[meters.bus[chosen]]
                for label in np.unique(where):
                    turn[label] = _circular_median(gap[where == label])
        return self.turned(state, turn)

    def turned(self, state: Floats, turn: Floats) -> Floats:
        turned, island = state.copy(), self.topology.island
        turned[: 2 * self._buses : 2] += turn[island]
        home = island[self.topology.current_bus]
        turned[2 * self._buses :].view(complex)[:] *= np.exp(1j * turn[home])
        return turned

    def loaded_start(self) -> Floats:
        """Return the state at the network file's power flow, an alternative to a flat start."""
        return self._loaded_state.copy()

    @cached_property
    def loaded_design(self) -> Matrix:
        """The Jacobian at the network file's power flow."""
        return without_round_off(self.jacobian(self._loaded_state))

    @cached_property
    def _angle_meters(self) -> list[Indices]:
        """The meters that read an angle: currents, then voltages, which take precedence."""
        kind, measured = self.meters.kind, self.meters.sigma > 0
        ranks = ("i_phasor",), ("va", "v_phasor")
        return [np.flatnonzero(np.isin(kind, kinds) & measured) for kinds in ranks]

    @cached_property
    def _loaded_state(self) -> Floats:
        return self.state(self.with_feeders(_operating_point(self.meters.network)))

    def _slopes(self, state: Floats, variables: Complexes) -> Complexes:
        """The derivatives of each complex variable by its two states."""
        slopes = np.empty((len(variables), 2), complex)
        slopes[:, 0], slopes[:, 1] = 1j * variables, np.exp(1j * state[::2])
        slopes[self._buses :] = 1, 1j
        return slopes

    def _angles(self, z: Floats, chosen: Indices) -> Floats:
        first, is_phasor = self.meters.first_row[chosen], self.meters.is_phasor[chosen]
        return np.where(is_phasor, np.arctan2(z[first + is_phasor], z[first]), z[first])


def _direction(values: Complexes) -> Complexes:
    size = abs(values)
    return values / np.where(size > NO_CURRENT_PU, size, np.inf)


def _circular_median(angles: Floats) -> float:
    centre = np.angle(np.exp(1j * angles).sum())
    return float(centre + np.median(wrap(angles - centre)))


@lru_cache(maxsize=8)
def _operating_point(network: Network) -> Complexes:
    """The power flow in the file's switching state, or the stored voltages where it has none."""
    topology, buses = Topology(network), len(network.buses)
    solved = solve_power_flow(topology)
    variables = np.zeros(topology.size, complex) if solved is None else solved.copy()
    voltage = variables[topology.node]
    voltage = np.where(voltage == 0, network.buses.voltage, voltage)
    variables[:buses] = np.where(voltage == 0, 1, voltage)
    return variables
