"""What one switching operation in a substation would change."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lavgrid.grid.node_breaker.substations import NO_BUS, Connections, first_connected
from lavgrid.numerics.arrays import Indices


class Operation(NamedTuple):
    """One change of the electrical topology.

    Attributes:
        ways: The sets of switches that each bring it about when reversed, breakers first.
        moved: The nodes of buses and terminals that it connects, disconnects or takes elsewhere.
    """

    ways: list[tuple[int, ...]]
    moved: Indices


def operations(connections: Connections, yard: int) -> list[Operation]:
    """List what reversing one switch, or taking one bay to another busbar, can do in a yard.

    Args:
        connections: The state of the switches.
        yard: As in `Substations.yard`.
    Returns:
        Each different outcome but the present one.
    """
    substations, switches = connections.substations, connections.substations.switches
    own = np.flatnonzero(substations.yard[switches.nodes[0]] == yard)
    ways: list[tuple[int, ...]] = [(switch,) for switch in own.tolist() if switches.ids[switch]]
    ways.sort(key=lambda way: not switches.is_breaker[way[0]])
    if not (ways := ways + _transfers(connections, own)):
        return []

    # One graph holds a copy of the yard for each way.
    nodes = np.flatnonzero(substations.yard == yard)
    closed = np.array([connections.closed[own] ^ np.isin(own, way) for way in ways])
    copy, switch = np.nonzero(closed & substations.in_service[switches.nodes[:, own]].all(axis=0))
    edges = np.searchsorted(nodes, switches.nodes[:, own[switch]]) + copy * len(nodes)
    first = nodes[first_connected(edges, len(ways) * len(nodes)) % len(nodes)]
    bus = np.where(first < substations.buses, first, NO_BUS).reshape(len(ways), -1)

    terminals = np.append(substations.end_node, substations.device_node)
    matters = (nodes < substations.buses) | np.isin(nodes, terminals)
    found: dict[bytes, Operation] = {}
    for way, outcome in zip(ways, bus[:, matters], strict=True):
        if len(moved := nodes[matters][outcome != connections.bus[nodes[matters]]]):
            known = found.setdefault(outcome.tobytes(), Operation([], moved)).ways
            known += [way] if not known or len(way) == len(known[0]) else []
    return list(found.values())


def _transfers(connections: Connections, own: Indices) -> list[tuple[int, ...]]:
    """Pairs of a closed and an open switch from one node to two busbar sections."""
    substations, at_node = connections.substations, defaultdict(list)
    for switch in own.tolist():
        section, node = sorted(substations.switches.nodes[:, switch].tolist())
        if section < substations.sections <= node:
            at_node[node].append(switch)
    return [
        (one, other)
        for selectors in at_node.values()
        for one in selectors
        for other in selectors
        if connections.closed[one] and not connections.closed[other]
    ]
