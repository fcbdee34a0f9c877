"""Branch flows and bus injections, computed from bus voltages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lavgrid.grid.network import Network
from lavgrid.grid.switching import Switching, resolve
from lavgrid.grid.topology import Topology
from lavgrid.numerics.arrays import Complexes, Floats, Mask
from lavgrid.numerics.cache import Cache
from lavgrid.reprs import short_repr

_topologies: Cache[Topology] = Cache(16)
"""Making a topology's matrices takes far longer than using them."""


@dataclass(frozen=True, eq=False)
class Flows:
    """The power into each branch at both ends, and the injection at each bus.

    NaN marks what the voltages do not determine: anything that touches a bus without an estimate, a
    closed coupler's flow and the injections at its ends, and all reactive power under the DC model.

    Attributes:
        branches: The branches' names, in the network's order.
        p_from_mw: Active power into the from end, of shape (branches,).
        q_from_mvar: Reactive power into the from end, of shape (branches,).
        p_to_mw: Active power into the to end, of shape (branches,).
        q_to_mvar: Reactive power into the to end, of shape (branches,).
        loading_percent: Apparent power at the more loaded end over the rating, of shape
            (branches,). NaN without a rating.
        p_injected_mw: Generation less load, of shape (buses,). A bus's shunt is part of the
            network, and not of the injection.
        q_injected_mvar: The same for reactive power.
        p_from_sd_mw: The standard deviations of `p_from_mw`, and likewise the five fields after it.
            Only an estimator gives them, since the voltages alone do not.
    """

    branches: tuple[str, ...]
    p_from_mw: Floats
    q_from_mvar: Floats
    p_to_mw: Floats
    q_to_mvar: Floats
    loading_percent: Floats
    p_injected_mw: Floats
    q_injected_mvar: Floats
    p_from_sd_mw: Floats | None = None
    q_from_sd_mvar: Floats | None = None
    p_to_sd_mw: Floats | None = None
    q_to_sd_mvar: Floats | None = None
    p_injected_sd_mw: Floats | None = None
    q_injected_sd_mvar: Floats | None = None

    __repr__ = short_repr


def compute_flows(
    network: Network,
    vm_pu: Floats,
    va_deg: Floats,
    switching: Switching | None = None,
    *,
    rating_mva: Floats | None = None,
    angle_references: Sequence[str] = (),
) -> Flows:
    """Compute the branch flows and bus injections at an estimate's voltages.

    Args:
        network: The network.
        vm_pu: Voltage magnitudes, of shape (buses,), NaN where unknown. If all are NaN, as in an
            estimate of the DC model, the DC flows are computed.
        va_deg: Voltage angles, of shape (buses,), NaN where unknown.
        switching: The snapshot's switching state. By default, the network file's.
        rating_mva: Branch ratings, of shape (branches,), such as `network.limits.rating_mva`. 0 or
            NaN means no rating. By default no branch has one.
        angle_references: The estimate's. A branch between buses whose angles count from different
            references gets NaN.
    Returns:
        The flows and injections, in MW and MVAr.
    Raises:
        InputError: The switching state does not fit the network.
    """
    positions = resolve(network, switching or Switching())
    key = network.fingerprint + positions.fingerprint
    topology = _topologies.fetch(key, lambda: Topology(network, positions))
    return flows_in(topology, vm_pu, va_deg, rating_mva, angle_references)


def flows_in(
    topology: Topology,
    vm_pu: Floats,
    va_deg: Floats,
    rating_mva: Floats | None,
    angle_references: Sequence[str] = (),
) -> Flows:
    """Compute the flows as `compute_flows` does, in a topology that is already built.

    Args:
        topology: The network in its switching state.
        vm_pu: Voltage magnitudes, of shape (buses,), NaN where unknown.
        va_deg: Voltage angles, of shape (buses,), NaN where unknown.
        rating_mva: Branch ratings, of shape (branches,), or None.
        angle_references: As for `compute_flows`.
    Returns:
        The flows and injections, in MW and MVAr.
    """
    network = topology.network
    if is_dc(vm_pu, va_deg):
        p_end, p_bus = _dc_powers(topology, variables_of(topology, np.radians(va_deg)))
        q_end, q_bus, apparent = p_end * np.nan, p_bus * np.nan, abs(p_end)
    else:
        variables = variables_of(topology, vm_pu * np.exp(1j * np.radians(va_deg)))
        at_end, at_bus = _ac_powers(topology, variables)
        p_end, q_end, apparent = at_end.real, at_end.imag, np.abs(at_end)
        p_bus, q_bus = at_bus.real, at_bus.imag
    if len(angle_references):
        apart = np.where(ends_apart(topology, angle_references), np.nan, 0.0)
        p_end, q_end, apparent = p_end + apart, q_end + apart, apparent + apart
        p_bus, q_bus = np.array([p_bus, q_bus]) + topology.bus_ends @ apart
    # Adding 0.0 turns -0.0 into 0.0.
    base, count = network.base_mva, len(network.branches)
    p_from, p_to = p_end.reshape(2, count) * base + 0.0
    q_from, q_to = q_end.reshape(2, count) * base + 0.0
    rating = np.nan if rating_mva is None else np.where(rating_mva > 0, rating_mva, np.nan)
    loading = 100 * base * apparent.reshape(2, count).max(axis=0) / rating
    injected = p_bus * base + 0.0, q_bus * base + 0.0
    return Flows(network.branch_names, p_from, q_from, p_to, q_to, loading, *injected)


def ends_apart(topology: Topology, angle_references: Sequence[str]) -> Mask:
    """For all from ends and then all to ends, whether the angle across the branch is unknown."""
    references, branches = np.array(angle_references), topology.network.branches
    apart = references[branches.from_bus] != references[branches.to_bus]
    return np.tile(apart & topology.closed, 2)


def is_dc(vm_pu: Floats, va_deg: Floats) -> bool:
    """Tell whether voltages come from the DC model.

    Args:
        vm_pu: Voltage magnitudes, of shape (buses,).
        va_deg: Voltage angles, of shape (buses,).
    Returns:
        True if there is some angle and no magnitude.
    """
    return bool(np.isnan(vm_pu).all() and not np.isnan(va_deg).all())


def variables_of(topology: Topology, by_bus: Complexes | Floats) -> Complexes:
    """Lay out the buses' values as a topology's variables.

    Args:
        topology: The network in its switching state.
        by_bus: Complex voltages in pu, or DC angles in radians, of shape (buses,).
    Returns:
        Shape (topology.size,): the values, with 0 at dead buses, then NaN for each coupler.
    """
    variables = np.full(topology.size, complex(np.nan, np.nan))
    variables[: len(by_bus)] = np.where(topology.live, by_bus, 0)
    return variables


def _ac_powers(topology: Topology, variables: Complexes) -> tuple[Complexes, Complexes]:
    branches, voltage = topology.network.branches, variables[topology.node]
    end_bus = np.concatenate([branches.from_bus, branches.to_bus])
    current = topology.end_current @ variables
    # Nothing flows through an open end or in a dead island, whatever else is unknown.
    carrying = (np.diff(topology.end_current.indptr) > 0) & topology.live[end_bus]
    at_end = np.where(carrying, voltage[end_bus] * current.conj(), 0)
    shunt = topology.positions.shunt
    to_ground = np.where(shunt == 0, 0, abs(voltage) ** 2 * shunt.conj())
    return at_end, topology.bus_ends @ at_end + to_ground


def _dc_powers(topology: Topology, angles: Complexes) -> tuple[Floats, Floats]:
    branches, positions = topology.network.branches, topology.positions
    across = angles.real[branches.from_bus] - angles.real[branches.to_bus] - positions.shift
    reactance = branches.impedance.imag * positions.ratio
    flow = across / np.where(reactance == 0, np.nan, reactance)
    flow = np.where(topology.closed & topology.live[branches.from_bus], flow, 0.0)
    at_end = np.concatenate([flow, -flow])
    return at_end, topology.bus_ends @ at_end + positions.shunt.real * topology.live
