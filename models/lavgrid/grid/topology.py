"""Topology processing: the islands, nodes and admittance matrices of one switching state."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import breadth_first_order

from lavgrid.grid.network import Network
from lavgrid.grid.node_breaker.circuit import circuit_of
from lavgrid.grid.node_breaker.substations import NO_BUS, first_connected
from lavgrid.grid.switching import Positions, Switching, resolve
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask, Matrix

VECTOR_GROUP_SHIFT = np.radians(20)
"""A larger phase shift comes from a transformer's vector group, and rotates all the angles behind
it. A smaller one controls the flow round a loop, and changes the angles little."""


class Topology:
    """The electrical circuit that a network forms in one switching state.

    Its variables are complex, in pu: a voltage for each bus, then a current for each coupler, from
    its from end to its to end, then one for each feeder. Every voltage and current in the grid is
    linear in them. Their positions do not depend on the switching state; `used` tells which ones it
    needs.

    Args:
        network: The network.
        switching: Its switching state. By default, the network file's.
        feeders: The buses at which a part of the injected current is a variable of its own, because
            it is metered apart from the rest. NO_BUS for one that this switching does not need.
    Attributes:
        network: The bus-branch network. For a node-breaker model it has each terminal at the first
            of the busbar sections that closed switches join it to.
        joined: For each bus, that first section; or else the bus itself.
        positions: The switching state as arrays.
        closed: Whether both ends are closed, of shape (branches,).
        couplers: The indices of the branches of zero impedance.
        size: The number of variables: buses, couplers and feeders.
    Raises:
        InputError: The switching state does not fit the network.
    """

    def __init__(
        self,
        network: Network,
        switching: Switching | Positions | None = None,
        feeders: Indices | None = None,
    ) -> None:
        if not isinstance(switching, Positions):
            switching = resolve(network, switching or Switching())
        count, connections = len(network.buses), switching.connections
        self.network = circuit_of(network, switching) if network.substations else network
        self.joined: Indices = connections.bus[:count] if connections else np.arange(count)
        self.positions = switching
        self.closed: Mask = switching.from_closed & switching.to_closed
        self.couplers: Indices = np.flatnonzero(network.branches.impedance == 0)
        self.feeders: Indices = np.zeros(0, np.intp) if feeders is None else feeders
        self.size = count + len(self.couplers) + len(self.feeders)

    @cached_property
    def current_bus(self) -> Indices:
        """For each variable that is a current, a bus at which it flows."""
        return np.append(self.network.branches.from_bus[self.couplers], self.feeders)

    @cached_property
    def island(self) -> Indices:
        """For each bus, the first bus of its island."""
        return self._first_connected(np.flatnonzero(self.closed))

    @cached_property
    def node(self) -> Indices:
        """For each bus, the one whose voltage variable it shares through closed couplers."""
        return self._first_connected(self.couplers[self.closed[self.couplers]])

    @cached_property
    def references(self) -> Indices:
        """One bus for each live island: the file's reference, or else its largest generator's."""
        buses, generators = self.network.buses, self.network.generators
        by_size = generators.bus[np.argsort(-generators.power.real, kind="stable")]
        sources = np.concatenate([np.flatnonzero(buses.reference), by_size])
        sources = sources[buses.in_service[sources]]
        first: Indices = sources[np.unique(self.island[sources], return_index=True)[1]]
        return first

    @cached_property
    def live(self) -> Mask:
        """The buses that have a path to a generator or a reference bus."""
        return np.isin(self.island, self.island[self.references])

    def used(self, metered: Indices | None = None) -> Mask:
        """Find the variables that this switching state needs.

        No meter can see a current that circulates in a ring of unmetered couplers, so one coupler
        of each such ring is taken to carry none.

        Args:
            metered: The indices of the branches whose flow is metered.
        Returns:
            A mask of shape (size,).
        """
        branches = self.network.branches
        carrying = self.closed[self.couplers] & self.live[branches.from_bus[self.couplers]]
        unmetered = carrying & ~np.isin(self.couplers, [] if metered is None else metered)
        start, end = branches.from_bus[self.couplers], branches.to_bus[self.couplers]
        joined = DisjointSet([*start.tolist(), *end.tolist()])
        for coupler in np.flatnonzero(unmetered):
            carrying[coupler] = joined.merge(int(start[coupler]), int(end[coupler]))
        voltages = self.live & (self.node == np.arange(len(self.node)))
        fed = (self.feeders != NO_BUS) & self.live[self.feeders]
        return np.concatenate([voltages, carrying, fed])

    @cached_property
    def flat_angles(self) -> Floats:
        """Flat-start angles by bus, in radians: the reference's, plus vector groups' shifts."""
        branches, buses = self.network.branches, self.network.buses
        angle = np.zeros(len(buses))
        angle[self.island[self.references]] = np.angle(buses.voltage[self.references])
        angle = angle[self.island]
        turning = np.flatnonzero(self.closed & (abs(self.positions.shift) > VECTOR_GROUP_SHIFT))
        turn: dict[tuple[int, int], float] = {}
        for branch in turning:
            start, end = int(branches.from_bus[branch]), int(branches.to_bus[branch])
            turn[end, start] = self.positions.shift[branch]
            turn[start, end] = -turn[end, start]
        graph = self._graph(np.flatnonzero(self.closed))
        for reference in self.references if turn else ():
            order, parent = breadth_first_order(graph, reference, directed=False)
            for bus in order[1:].tolist():
                angle[bus] = angle[parent[bus]] + turn.get((int(parent[bus]), bus), 0.0)
        return angle

    @cached_property
    def bus_voltage(self) -> Matrix:
        """The matrix that gives each bus's voltage from the variables."""
        count = len(self.node)
        entries = (np.ones(count, complex), self.node, np.arange(count + 1))
        return sparse.csr_array(entries, shape=(count, self.size))

    @cached_property
    def end_current(self) -> Matrix:
        """The matrix that gives the current into each branch: all from ends, then all to ends."""
        return self.end_flow(*self._admittances())

    @cached_property
    def bus_current(self) -> Matrix:
        """The matrix that gives the current injected at each bus. Shunts are in the network."""
        shunts = sparse.diags_array(self.positions.shunt) @ self.bus_voltage
        return sparse.csr_array(self.bus_ends @ self.end_current + shunts)

    @cached_property
    def bus_ends(self) -> Matrix:
        """The matrix that sums, for each bus, over the branch ends that lie at it."""
        bus = np.concatenate([self.network.branches.from_bus, self.network.branches.to_bus])
        entries = (np.ones(len(bus)), (bus, np.arange(len(bus))))
        return sparse.csr_array(entries, shape=(len(self.node), len(bus)))

    def end_flow(self, *two_port: Complexes | Floats) -> Matrix:
        """Build the matrix that gives the flow into every branch end from the variables.

        Args:
            *two_port: The from-from, from-to, to-from and to-to coefficients, each of shape
                (branches,).
        Returns:
            Shape (2 * branches, size): all from ends, then all to ends.
        """
        branches = self.network.branches
        at_from = np.arange(len(branches))
        at_to = at_from + len(branches)
        start, end = self.node[branches.from_bus], self.node[branches.to_bus]
        own = len(self.node) + np.arange(len(self.couplers))
        through = self.closed[self.couplers].astype(float)
        rows = [at_from, at_from, at_to, at_to, at_from[self.couplers], at_to[self.couplers]]
        columns = [start, end, start, end, own, own]
        entries = np.concatenate([*two_port, through, -through])
        matrix = sparse.csr_array(
            (entries, (np.concatenate(rows), np.concatenate(columns))),
            shape=(2 * len(branches), self.size),
        )
        matrix.eliminate_zeros()
        return matrix

    def _admittances(self) -> tuple[Complexes, Complexes, Complexes, Complexes]:
        branches, positions = self.network.branches, self.positions
        series = np.zeros(len(branches), complex)
        np.divide(1, branches.impedance, out=series, where=branches.impedance != 0)
        ground = np.stack(branches.grounds)
        # Seen from its closed end, a branch that is open at the other is a shunt.
        stub = ground + (ground / (1 + ground * branches.impedance))[::-1]
        at_from, at_to = np.where(self.closed, series + ground, stub)
        mutual = -series * self.closed
        tap = positions.ratio * np.exp(1j * positions.shift)
        return (
            at_from * positions.from_closed / positions.ratio**2,
            mutual / tap.conj(),
            mutual / tap,
            at_to * positions.to_closed,
        )

    def _edges(self, branches: Indices) -> Indices:
        """The buses at the ends of these branches, and of the links that closed switches make."""
        apart = np.flatnonzero(self.joined != np.arange(len(self.joined)))
        return np.hstack([self.network.branches.ends[:, branches], [apart, self.joined[apart]]])

    def _graph(self, branches: Indices) -> Matrix:
        edges, count = self._edges(branches), len(self.joined)
        return sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), shape=(count, count))

    def _first_connected(self, branches: Indices) -> Indices:
        return first_connected(self._edges(branches), len(self.joined))
