"""The switches of a node-breaker model, and the topology processor that makes its buses."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lavgrid.numerics.arrays import Complexes, Indices, Mask, digest

NO_BUS = -1


@dataclass(frozen=True, eq=False)
class Switches:
    """The switch table. Each array has shape (switches,), unless it says otherwise.

    Attributes:
        ids: Each switch's id, or "" for a fixed link between two busbar sections at one node.
        names: Display names. One that is unique may be used in place of the id.
        nodes: The nodes at its two ends, of shape (2, switches).
        closed: Whether the file has it closed.
        is_breaker: Whether it can break a load current, which a disconnector cannot.
    """

    ids: tuple[str, ...]
    names: tuple[str, ...]
    nodes: Indices
    closed: Mask
    is_breaker: Mask

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, name: str) -> int | None:
        """The index of the switch that has this id or unique name, if any."""
        return self._index.get(name.strip())

    @cached_property
    def _index(self) -> dict[str, int]:
        uses = Counter(self.names)
        unique = {name: place for place, name in enumerate(self.names) if uses[name] == 1}
        index = unique | {name: place for place, name in enumerate(self.ids)}
        index.pop("", None)
        return index


@dataclass(frozen=True, eq=False)
class Substations:
    """The nodes and switches behind a network's buses.

    The first nodes are the network's buses, in the same order: the busbar sections, and then the
    nodes that can join equipment without any busbar. So a group of nodes that closed switches join
    either contains a bus, or carries no current.

    Attributes:
        switches: The switch table.
        sections: How many of the buses are busbar sections, or buses of the file itself.
        buses: How many of the nodes are buses.
        in_service: Whether a switch may connect the node, of shape (nodes,).
        load: P + jQ in pu, of shape (nodes,).
        voltage: The voltage stored in the file in pu, of shape (nodes,).
        reference: Whether it is a reference (slack) node, of shape (nodes,).
        regulated: Whether its generators hold its voltage, of shape (nodes,).
        end_node: The nodes at each branch's from and to end, of shape (2, branches).
        end_in_service: Whether the file has each end connected to its node, in the same shape.
        device_node: Each device's node, of shape (devices,).
        generator_node: Each generator's node, of shape (generators,).
    """

    switches: Switches
    sections: int
    buses: int
    in_service: Mask
    load: Complexes
    voltage: Complexes
    reference: Mask
    regulated: Mask
    end_node: Indices
    end_in_service: Mask
    device_node: Indices
    generator_node: Indices

    @cached_property
    def fingerprint(self) -> str:
        """A hash of what the network's own tables do not show."""
        terminals = self.end_node, self.end_in_service, self.device_node, self.generator_node
        return digest(repr(self.switches.ids), self.switches.nodes, self.in_service, *terminals)

    @cached_property
    def yard(self) -> Indices:
        """For each node, the first of those that switches can join it to."""
        return first_connected(self.switches.nodes, len(self.in_service))

    @cached_property
    def bay(self) -> Indices:
        """For each node, the first of those that it can reach without passing a busbar section."""
        nodes = self.switches.nodes
        return first_connected(nodes[:, nodes.min(axis=0) >= self.sections], len(self.in_service))

    @cached_property
    def ties(self) -> Indices:
        """The first bus of a yard with each of its other buses, of shape (2, pairs)."""
        later = np.flatnonzero(self.yard[: self.buses] != np.arange(self.buses))
        return np.stack([self.yard[later], later])

    @cached_property
    def as_filed(self) -> "Connections":
        """The connections with every switch as the file has it."""
        return Connections(self, self.switches.closed)


@dataclass(frozen=True, eq=False)
class Connections:
    """What one state of the switches joins. Its arrays have shape (nodes,).

    Attributes:
        substations: The nodes and switches.
        closed: Whether each switch is closed, of shape (switches,).
    """

    substations: Substations
    closed: Mask

    @cached_property
    def bus(self) -> Indices:
        """The first bus that closed switches join each node to, or NO_BUS."""
        first = first_connected(self._conducting, len(self.substations.in_service))
        return np.where(first < self.substations.buses, first, NO_BUS)

    @property
    def section(self) -> Indices:
        """The busbar section that each node's bay is connected to. Else as `bus`."""
        return self._sections[0]

    @property
    def on_several_sections(self) -> Mask:
        """The nodes whose bay is connected to more sections than the one in `section`."""
        first, last = self._sections
        several: Mask = last > first
        return several

    @cached_property
    def _conducting(self) -> Indices:
        nodes = self.substations.switches.nodes
        return nodes[:, self.closed & self.substations.in_service[nodes].all(axis=0)]

    @cached_property
    def _sections(self) -> tuple[Indices, Indices]:
        count, sections = len(self.substations.in_service), self.substations.sections
        low, high = np.sort(self._conducting, axis=0)
        bay = first_connected(self._conducting[:, low >= sections], count)
        tapping = (low < sections) & (high >= sections)
        first, last = np.arange(count), np.full(count, NO_BUS)
        np.minimum.at(first, bay[high[tapping]], low[tapping])
        np.maximum.at(last, bay[high[tapping]], low[tapping])
        return np.where(self.bus == NO_BUS, NO_BUS, first[bay]), last[bay]


def first_connected(edges: Indices, count: int) -> Indices:
    """Label the connected parts of a graph.

    Args:
        edges: The vertices at the two ends of each edge, of shape (2, edges).
        count: The number of vertices.
    Returns:
        For each vertex, the lowest one that it is connected to.
    """
    graph = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), shape=(count, count))
    _, label = connected_components(graph, directed=False)
    return np.unique(label, return_index=True)[1][label]
