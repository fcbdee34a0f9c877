"""Meter placements for a network that has no meters. Each makes the network observable."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.random import Generator
from scipy.cluster.hierarchy import DisjointSet

from lavgrid.errors import Fault, InputError
from lavgrid.grid.network import Network
from lavgrid.grid.topology import Topology
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Indices, Mask

PlacementName = Literal["scada", "pmu", "mixed", "thin"]

VOLTAGE_SIGMA_PU = 0.004
POWER_SIGMA_PU = 0.01
PHASOR_SIGMA_PU = 0.002

THIN_SHARES = (0.4, 0.7, 0.8)
"""Of the voltages, the injections and the branches, in the thin placement."""

MIXED_PMU_SHARE = 0.2
"""The share of buses that have a PMU in the mixed placement."""


def place_meters(
    network: Network, placement: PlacementName = "scada", *, share: float = 1.0, seed: int = 0
) -> Meters:
    """Place meters at a random share of the possible places.

    If the share is too small to make the network observable in its file's switching state, more
    meters are placed.

    Args:
        network: The network.
        placement: "scada" has a voltage and a P, Q pair at each bus, and a P, Q pair at each branch
            end. "pmu" has, at each bus, its voltage phasor and the current phasors of all its
            branches. "mixed" is the given share of "scada", and PMUs at a fifth of the buses.
            "thin" has 40% of the voltages, 70% of the injections and 80% of the branches, at
            one end.
        share: The share of those places that get a meter, from 0 to 1.
        seed: The seed of the random choice.
    Returns:
        The meters, with sigmas of 0.004 pu for voltages, 0.01 pu for powers and 0.002 pu for
        phasors.
    Raises:
        InputError: The placement is unknown, or the share is out of range.
    """
    if placement not in _PLACEMENTS:
        raise InputError(Fault(f"{placement!r:.40} is not one of {PLACEMENTS}", "placement"))
    if not 0 <= share <= 1:
        raise InputError(Fault(f"must be from 0 to 1, not {share}", "share"))
    sites = _Sites(network)
    return Meters(network, _PLACEMENTS[placement](sites, share, np.random.default_rng(seed)))


class _Sites:
    """Where meters can go: the live buses, and the ends of closed branches between them."""

    def __init__(self, network: Network) -> None:
        topology, self._equipment = Topology(network), network.equipment
        branches = topology.network.branches
        self.topology, self.network = topology, topology.network
        self.buses: Indices = np.unique(topology.joined[topology.live])
        ends = np.column_stack([branches.from_bus, branches.to_bus])
        usable = topology.closed & topology.live[ends[:, 0]] & (ends[:, 0] != ends[:, 1])
        self.branch: Indices = np.repeat(np.flatnonzero(usable), 2)
        self.near: Indices = ends[usable].ravel()
        self.far: Indices = ends[usable, ::-1].ravel()

    def at_bus(self, prefix: str, kind: str, sigma: float, bus: int) -> Meter:
        name = self.network.buses.ids[bus]
        return Meter(f"{prefix}{name}", kind, name, sigma)

    def injections(self, sigma: float, bus: int) -> list[Meter]:
        """A P, Q pair for the bus or, in a node-breaker model, for each load and generator."""
        equipment, connections = self._equipment, self.topology.positions.connections
        pair = [self.at_bus("Pi", "p", sigma, bus), self.at_bus("Qi", "q", sigma, bus)]
        if not connections:
            return pair
        there = equipment.injects & (connections.bus[connections.substations.device_node] == bus)
        names = [equipment.ids[device] for device in np.flatnonzero(there)]
        if not (names and all(names)):
            return pair if bus < connections.substations.sections else []
        return [
            Meter(f"{kind.upper()}i{name}", kind, "", sigma, equipment=name)
            for name in names
            for kind in "pq"
        ]

    def at_end(self, prefix: str, kind: str, sigma: float, end: int) -> Meter:
        network, branch = self.network, self.branch[end]
        if self.topology.positions.connections:
            name, side = network.branch_names[branch], 1 + end % 2
            return Meter(f"{prefix}{name}:{side}", kind, "", sigma, equipment=name, side=side)
        near, far = network.buses.ids[self.near[end]], network.buses.ids[self.far[end]]
        if network.branch_names[branch] in (f"{near}-{far}", f"{far}-{near}"):
            return Meter(f"{prefix}{near}-{far}", kind, near, sigma, far)
        circuit = network.circuits[branch]
        return Meter(f"{prefix}{near}-{far}-{circuit}", kind, near, sigma, far, circuit)


def _scada(sites: _Sites, share: float, rng: Generator) -> list[Meter]:
    """Flows on a spanning tree and one voltage fix an island's state; the rest is redundancy."""
    count = len(sites.buses)
    needed = [np.isin(sites.buses, sites.topology.references), np.zeros(count, bool)]
    chosen = _top_up(np.concatenate([*needed, _spanning_ends(sites, rng)]), share, rng)
    voltages, injections, flows = np.split(chosen, [count, 2 * count])
    return _scada_at(sites, voltages, injections, flows)


def _thin(sites: _Sites, share: float, rng: Generator) -> list[Meter]:
    """Each injection joins the bus to one more neighbour. Flows are added where none is left."""
    voltages, injections = (rng.random(len(sites.buses)) < share * each for each in THIN_SHARES[:2])
    branches, node = len(sites.branch) // 2, sites.topology.node
    ends = 2 * np.arange(branches) + rng.integers(2, size=branches)
    flows = np.zeros(len(sites.branch), bool)
    flows[ends] = rng.random(branches) < share * THIN_SHARES[2]
    flows[ends] |= np.isin(sites.branch[ends], sites.topology.couplers)
    joined, spare = DisjointSet(node.tolist()), set(sites.buses[injections].tolist())

    def joins(end: int) -> bool:
        return bool(joined.merge(int(node[sites.near[end]]), int(node[sites.far[end]])))

    for end in np.flatnonzero(flows).tolist():
        joins(end)
    for end in rng.permutation(len(flows)).tolist():
        if sites.near[end] in spare and joins(end):
            spare.remove(sites.near[end])
    flows[ends] |= np.array([joins(end) for end in ends.tolist()], bool)
    island = sites.topology.island[sites.buses]
    voltages |= np.isin(sites.buses, sites.topology.references) & ~np.isin(island, island[voltages])
    return _scada_at(sites, voltages, injections, flows)


def _scada_at(sites: _Sites, voltages: Mask, injections: Mask, flows: Mask) -> list[Meter]:
    sigma = POWER_SIGMA_PU * sites.network.base_mva
    meters = [sites.at_bus("V", "vm", VOLTAGE_SIGMA_PU, bus) for bus in sites.buses[voltages]]
    for bus in sites.buses[injections]:
        meters += sites.injections(sigma, bus)
    for end in np.flatnonzero(flows).tolist():
        meters += [sites.at_end("Pf", "p", sigma, end), sites.at_end("Qf", "q", sigma, end)]
    return meters


def _pmu(sites: _Sites, share: float, rng: Generator) -> list[Meter]:
    return _phasors(sites, sites.buses[_top_up(_covering_buses(sites, rng), share, rng)])


def _mixed(sites: _Sites, share: float, rng: Generator) -> list[Meter]:
    chosen = _top_up(np.isin(sites.buses, sites.topology.references), MIXED_PMU_SHARE, rng)
    return _scada(sites, share, rng) + _phasors(sites, sites.buses[chosen])


def _phasors(sites: _Sites, buses: Indices) -> list[Meter]:
    ends = np.flatnonzero(np.isin(sites.near, buses)).tolist()
    return [
        *(sites.at_bus("Vp", "v_phasor", PHASOR_SIGMA_PU, bus) for bus in buses.tolist()),
        *(sites.at_end("Ip", "i_phasor", PHASOR_SIGMA_PU, end) for end in ends),
    ]


def _top_up(needed: Mask, share: float, rng: Generator) -> Mask:
    """Those needed, and as many more at random as make up the share."""
    lacking = max(0, round(share * len(needed)) - int(needed.sum()))
    chosen = needed.copy()
    chosen[rng.permutation(np.flatnonzero(~needed))[:lacking]] = True
    return chosen


def _spanning_ends(sites: _Sites, rng: Generator) -> Mask:
    """One end of each branch of a random spanning forest, and of each coupler.

    A coupler's current does not follow from the voltages, so it needs a meter of its own.
    """
    chosen = np.zeros(len(sites.branch), bool)
    chosen[::2] = np.isin(sites.branch[::2], sites.topology.couplers)
    node = sites.topology.node
    joined = DisjointSet(node.tolist())
    for end in rng.permutation(len(chosen)):
        chosen[end] |= joined.merge(int(node[sites.near[end]]), int(node[sites.far[end]]))
    return chosen


def _covering_buses(sites: _Sites, rng: Generator) -> Mask:
    """Buses such that every other is one branch from them, and every coupler ends at one."""
    neighbours: dict[int, list[int]] = {bus: [bus] for bus in sites.buses.tolist()}
    for near, far in zip(sites.near.tolist(), sites.far.tolist(), strict=True):
        neighbours[near].append(far)
    topology = sites.topology
    chosen = set(sites.near[::2][np.isin(sites.branch[::2], topology.couplers)].tolist())
    covered = {far for bus in chosen for far in neighbours[bus]}
    for bus in rng.permutation(sites.buses).tolist():
        if bus not in covered:
            best = max(neighbours[bus], key=lambda near: len(set(neighbours[near]) - covered))
            chosen.add(best)
            covered.update(neighbours[best])
    return np.isin(sites.buses, list(chosen))


_PLACEMENTS: dict[PlacementName, Callable[[_Sites, float, Generator], list[Meter]]] = {
    "scada": _scada,
    "pmu": _pmu,
    "mixed": _mixed,
    "thin": _thin,
}
PLACEMENTS = tuple(_PLACEMENTS)
