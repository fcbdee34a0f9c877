"""The bus-branch network that a node-breaker model forms in one switching state."""

from dataclasses import replace

import numpy as np

from lavgrid.grid.network import Generators, Network
from lavgrid.grid.node_breaker.substations import NO_BUS, Substations
from lavgrid.grid.switching import Positions
from lavgrid.numerics.arrays import Indices, sums_at


def circuit_of(network: Network, positions: Positions) -> Network:
    """Reduce a node-breaker network to the bus-branch network of one switching state.

    Args:
        network: The node-breaker network.
        positions: Its switching state.
    Returns:
        A network with each terminal at the first of the busbar sections that it is joined to. An
        open branch end stays where `network` has it.
    """
    connections = positions.connections
    assert connections is not None
    substations, closed = connections.substations, [positions.from_closed, positions.to_closed]
    end_bus = np.where(closed, connections.bus[substations.end_node], network.branches.ends)
    return attached(network, substations, connections.bus, end_bus)


def attached(network: Network, substations: Substations, bus: Indices, end_bus: Indices) -> Network:
    """Move a network's branches, generators and loads to the buses that their nodes are joined to.

    Args:
        network: Its tables give all that does not move.
        substations: Its nodes.
        bus: For each node its bus, or NO_BUS to leave out the loads and generators there.
        end_bus: The buses at each branch's from and to end, of shape (2, branches).
    Returns:
        A bus-branch network with the same buses and branches, in the same order.
    """
    count, on = len(network.buses), bus != NO_BUS
    references = np.flatnonzero(substations.reference & on)[::-1]
    voltage = network.buses.voltage.copy()
    voltage[bus[references]] = substations.voltage[references]
    buses = replace(
        network.buses,
        load=sums_at(bus[on], substations.load[on], count),
        voltage=voltage,
        reference=np.isin(np.arange(count), bus[references]),
        regulated=np.isin(np.arange(count), bus[substations.regulated]),
    )
    at, generators = bus[substations.generator_node], network.generators
    running = at != NO_BUS
    return replace(
        network,
        buses=buses,
        branches=replace(network.branches, from_bus=end_bus[0], to_bus=end_bus[1]),
        generators=Generators(at[running], generators.power[running], generators.setpoint[running]),
        substations=None,
    )
