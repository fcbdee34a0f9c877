"""From a network that has a bus for every node to one whose buses are its busbar sections."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from lavgrid.grid.limits import Limits
from lavgrid.grid.network import Buses, Network
from lavgrid.grid.node_breaker.circuit import attached
from lavgrid.grid.node_breaker.substations import NO_BUS, Substations, Switches, first_connected
from lavgrid.numerics.arrays import Indices, Mask, sums_at


def with_substations(nodes: Network, switches: Switches, is_section: Mask) -> Network:
    """Build a node-breaker network.

    Args:
        nodes: A network with a bus for every node, and without the switches.
        switches: The switches between those buses.
        is_section: By node, whether it is a busbar section or a bus of the file itself.
    Returns:
        The network. Its tables show each terminal at the bus that the file's switches connect it
        to, or else at the nearest one.
    """
    is_bus = is_section | _junctions(nodes, switches, is_section)
    order = np.lexsort((~is_section, ~is_bus))
    place, count = np.argsort(order), int(is_bus.sum())
    table, branches = nodes.buses, nodes.branches
    substations = Substations(
        replace(switches, nodes=place[switches.nodes]),
        sections=int(is_section.sum()),
        buses=count,
        in_service=table.in_service[order],
        load=table.load[order],
        voltage=table.voltage[order],
        reference=_at_generators(nodes, switches)[order],
        regulated=table.regulated[order],
        end_node=place[branches.ends],
        end_in_service=branches.closed_ends,
        device_node=place[nodes.equipment.bus],
        generator_node=place[nodes.generators.bus],
    )
    home = _homes(substations)
    closed = substations.end_in_service & (substations.as_filed.bus[substations.end_node] != NO_BUS)
    end_bus, device_bus = home[substations.end_node], home[substations.device_node]
    hanging = np.argwhere((closed & ~closed[::-1]).T).tolist()
    connected = substations.as_filed.bus[substations.device_node] != NO_BUS
    shunt = sums_at(device_bus, nodes.equipment.shunt * connected, count)
    network = replace(
        nodes,
        buses=replace(_chosen(table, order[:count]), shunt=shunt),
        branches=replace(
            branches,
            in_service=closed[0] & closed[1],
            hanging=tuple((branch, int(end_bus[end, branch])) for branch, end in hanging),
            ids=nodes.branch_names,
        ),
        file_limits=nodes.file_limits and _limits_of(nodes.file_limits, order[:count]),
        equipped=tuple(np.unique(device_bus[nodes.equipment.injects]).tolist()),
        equipment=replace(
            nodes.equipment,
            bus=device_bus,
            busbars={name: int(place[node]) for name, node in nodes.equipment.busbars.items()},
        ),
    )
    return replace(attached(network, substations, home, end_bus), substations=substations)


def _junctions(nodes: Network, switches: Switches, is_section: Mask) -> Mask:
    """The other nodes that must be buses, as in a ring or a breaker-and-a-half diameter.

    They are the branch ends in a bay with two terminals or more, which can feed each other without
    a busbar, and one node wherever terminals can reach no busbar at all.
    """
    count, ends = len(is_section), nodes.branches.ends.ravel()
    terminals = np.concatenate([ends, nodes.equipment.bus])
    bay = first_connected(switches.nodes[:, ~is_section[switches.nodes].any(axis=0)], count)
    junction = np.zeros(count, bool)
    junction[ends] = np.bincount(bay[terminals], minlength=count)[bay[ends]] > 1
    yard = first_connected(switches.nodes, count)
    stranded = terminals[~np.isin(yard[terminals], yard[is_section | junction])]
    junction[stranded[np.unique(yard[stranded], return_index=True)[1]]] = True
    return junction


def _at_generators(nodes: Network, switches: Switches) -> Mask:
    """The reference nodes, each moved to a generator that closed switches join it to, if any."""
    reference, at = nodes.buses.reference.copy(), nodes.generators.bus
    joined = first_connected(switches.nodes[:, switches.closed], len(reference))
    for node in np.setdiff1d(np.flatnonzero(reference), at):
        for generator in at[joined[at] == joined[node]][:1]:
            reference[node], reference[generator] = False, True
    return reference


def _homes(substations: Substations) -> Indices:
    """For each node, the bus that is fewest switches away. Closed ones are preferred."""
    switches, count = substations.switches, len(substations.in_service)
    length = np.where(switches.closed, 1.0, count)
    graph = sparse.csr_array((length, tuple(switches.nodes)), shape=(count, count))
    buses = np.arange(substations.buses)
    *_, home = dijkstra(graph, False, buses, return_predecessors=True, min_only=True)
    return np.maximum(home, NO_BUS).astype(np.intp)


def _chosen(buses: Buses, chosen: Indices) -> Buses:
    return Buses(
        ids=tuple(buses.ids[bus] for bus in chosen.tolist()),
        base_kv=buses.base_kv[chosen],
        load=buses.load[chosen],
        shunt=buses.shunt[chosen],
        voltage=buses.voltage[chosen],
        reference=buses.reference[chosen],
        regulated=buses.regulated[chosen],
        in_service=buses.in_service[chosen],
        names=tuple(buses.names[bus] for bus in chosen.tolist()),
        internal=tuple(np.flatnonzero(np.isin(chosen, buses.internal)).tolist()),
    )


def _limits_of(limits: Limits, chosen: Indices) -> Limits:
    return replace(limits, vm_min_pu=limits.vm_min_pu[chosen], vm_max_pu=limits.vm_max_pu[chosen])
