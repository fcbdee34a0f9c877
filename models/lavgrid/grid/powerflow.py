"""The AC power flow, by Newton's method in polar coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lavgrid.grid.topology import Topology
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask, Matrix

CONVERGED_STEP = 1e-8
"""In pu and radians. Newton's method squares the error, so after such a step only rounding is left.
A bound on the power mismatch could not be met next to a branch of very low impedance."""

LONGEST_STEP = 1.0
"""In pu and radians. A longer step tends to lead to a solution at collapsed voltage."""

MOST_ITERATIONS = 25
"""A power flow that has a solution near its start takes fewer than ten."""


def solve_power_flow(
    topology: Topology,
    *,
    load: Complexes | None = None,
    generation: Complexes | None = None,
    start: Complexes | None = None,
) -> Complexes | None:
    """Solve the AC power flow.

    Each island's reference bus balances its power and keeps the file's angle. Regulated buses hold
    their setpoints, with no reactive limits.

    Args:
        topology: The network in its switching state.
        load: P + jQ in pu, of shape (buses,). By default, the network's.
        generation: P + jQ in pu, of shape (generators,). By default, the network's.
        start: An earlier solution to start from. The voltages in the file are tried next, and then
            a flat start.
    Returns:
        The topology's variables in pu, of shape (topology.size,) and 0 where unused, or None if
        Newton's method does not converge from any start.
    """
    buses, generators = topology.network.buses, topology.network.generators
    injection = -(buses.load if load is None else load)
    np.add.at(injection, generators.bus, generators.power if generation is None else generation)
    equations = _Equations.of(topology, injection)
    starts = [buses.voltage, np.exp(1j * topology.flat_angles)]
    for guess in starts if start is None else [start, *starts]:
        voltage = _newton(equations, guess[equations.nodes])
        if voltage is not None:
            variables = np.zeros(topology.size, complex)
            variables[equations.nodes] = voltage
            _fill_coupler_currents(topology, variables, injection, equations.balancing)
            return variables
    return None


@dataclass(frozen=True, eq=False)
class _Equations:
    """V conj(Y V) = S at each live node, which is a bus or several joined by couplers."""

    nodes: Indices
    balancing: Indices
    """For each node, the bus that supplies whatever power is not scheduled."""
    admittance: Matrix
    injection: Complexes
    free: Mask
    """Which of the angles, then of the magnitudes, are unknown."""
    held: Floats
    """The values of the others."""

    @classmethod
    def of(cls, topology: Topology, injection: Complexes) -> "_Equations":
        buses, generators = topology.network.buses, topology.network.generators
        node, references = topology.node, topology.references
        nodes = np.unique(node[topology.live])
        regulated = generators.bus[buses.regulated[generators.bus]]
        balancing = np.arange(len(buses))
        balancing[node[regulated]] = regulated
        balancing[node[references]] = references
        magnitude = np.where(buses.voltage == 0, 1.0, abs(buses.voltage))
        magnitude[generators.bus] = generators.setpoint
        total = topology.bus_voltage[:, nodes].T
        free_angle = ~np.isin(nodes, node[references])
        return cls(
            nodes=nodes,
            balancing=balancing[nodes],
            admittance=sparse.csr_array(total @ topology.bus_current[:, nodes]),
            injection=np.asarray(total @ injection),
            free=np.concatenate([free_angle, free_angle & ~np.isin(nodes, node[regulated])]),
            held=np.stack([np.angle(buses.voltage), magnitude])[:, balancing[nodes]].ravel(),
        )


def _newton(equations: _Equations, guess: Complexes) -> Complexes | None:
    if not np.all(abs(guess) > 0):
        return None
    free = equations.free
    polar = np.where(free, np.concatenate([np.angle(guess), abs(guess)]), equations.held)
    angle, magnitude = np.split(polar, 2)
    for _ in range(MOST_ITERATIONS):
        voltage = magnitude * np.exp(1j * angle)
        power = voltage * np.conj(equations.admittance @ voltage)
        mismatch = equations.injection - power
        step = _solve(
            _jacobian(equations.admittance, voltage, power, free),
            np.concatenate([mismatch.real, mismatch.imag])[free],
        )
        length = abs(step).max(initial=0.0)
        if not np.isfinite(length):
            return None
        polar[free] += step * (LONGEST_STEP / max(length, LONGEST_STEP))
        if np.any(magnitude <= 0):
            return None
        if length < CONVERGED_STEP:
            return np.asarray(magnitude * np.exp(1j * angle), complex)
    return None


def _jacobian(admittance: Matrix, voltage: Complexes, power: Complexes, free: Mask) -> Matrix:
    """The derivatives of P, then Q, by the free angles, then magnitudes.

    With T_ik = V_i conj(Y_ik V_k), dS/dθ = j (diag(S) - T) and dS/d|V| = (diag(S) + T) / |V|.
    """
    count, entries = len(voltage), admittance.tocoo()
    term = voltage[entries.row] * np.conj(entries.data * voltage[entries.col])
    row, column = (np.concatenate([place, np.arange(count)]) for place in entries.coords)
    by_angle = 1j * np.concatenate([-term, power])
    by_magnitude = np.concatenate([term, power]) / abs(voltage)[column]
    values = np.concatenate([by_angle.real, by_magnitude.real, by_angle.imag, by_magnitude.imag])
    rows = np.concatenate([row, row, row + count, row + count])
    columns = np.tile(np.concatenate([column, column + count]), 2)
    kept, place, size = free[rows] & free[columns], np.cumsum(free) - 1, int(free.sum())
    coordinates = place[rows[kept]], place[columns[kept]]
    return sparse.csr_array((values[kept], coordinates), shape=(size, size))


def _solve(matrix: Matrix, right: Floats) -> Floats:
    """The solution of a square system, or NaN if it is singular."""
    try:
        return np.asarray(splu(matrix.tocsc()).solve(right), float)
    except RuntimeError:
        return np.full(len(right), np.nan)


def _fill_coupler_currents(
    topology: Topology, variables: Complexes, injection: Complexes, balancing: Indices
) -> None:
    """Meet Kirchhoff's current law at every bus of a node but its balancing one.

    The couplers in use form a tree in each node, so there are as many currents as such buses.
    """
    count = len(injection)
    currents = count + np.flatnonzero(topology.used()[count:][: len(topology.couplers)])
    if len(currents):
        buses = np.setdiff1d(topology.joined[topology.live], balancing)
        law = topology.bus_current[buses]
        lacking = np.conj(injection[buses] / variables[topology.node[buses]]) - law @ variables
        variables[currents] = splu(law[:, currents].tocsc()).solve(lacking)
