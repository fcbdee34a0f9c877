"""The devices, busbar sections and switches that a reader meets, under the file's own ids."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavgrid.formats.account import remark
from lavgrid.grid.equipment import Equipment
from lavgrid.grid.network import Network
from lavgrid.grid.node_breaker.reduction import with_substations
from lavgrid.grid.node_breaker.substations import Switches
from lavgrid.numerics.arrays import sums_at

LEFTOVER_PU = 1e-9
"""If a bus's power or shunt exceeds that of its named devices by more, another device is there."""

NO_SWITCHES = "The network has no switches, so it is read as it would be without --node-breaker"


class Device(NamedTuple):
    """A row of `Equipment`, with its bus's id."""

    id: str
    bus: str
    injects: bool
    generates: bool
    power: complex
    shunt: complex


class Switch(NamedTuple):
    """A row of `Switches`, with its nodes' ids."""

    id: str
    name: str
    nodes: tuple[str, str]
    closed: bool
    is_breaker: bool


class Busbar(NamedTuple):
    id: str
    name: str
    bus: str


class Inventory:
    """What a reader has met beside buses and branches.

    Args:
        node_breaker: Whether the reader makes a bus of every node, and lists its switches here.
    Attributes:
        bay_nodes: For each such bus that is only a node, its id in results should it need one.
    """

    def __init__(self, node_breaker: bool) -> None:
        self.node_breaker = node_breaker
        self.devices: list[Device] = []
        self.busbars: list[Busbar] = []
        self.switches: list[Switch] = []
        self.merged_switches: set[str] = set()
        self.terminals: dict[str, tuple[str, int]] = {}
        self.bay_nodes: dict[str, str] = {}

    def complete(self, network: Network) -> Network:
        """Give a network its equipment and, for a node-breaker model, its substations."""
        network = replace(network, equipment=self._equipment(network))
        if self.node_breaker and not self.switches:
            remark(NO_SWITCHES)
        return self._with_switches(network) if self.switches else network

    def _equipment(self, network: Network) -> Equipment:
        devices = [*self.devices, *self._unnamed(network)]
        return Equipment(
            tuple(device.id for device in devices),
            np.array([network.find_bus(device.bus) for device in devices], np.intp),
            np.array([device.injects for device in devices], bool),
            np.array([device.generates for device in devices], bool),
            np.array([device.power for device in devices], complex),
            np.array([device.shunt for device in devices], complex),
            {busbar.id: network.find_bus(busbar.bus) for busbar in self.busbars},
            tuple(sorted(self.merged_switches)),
            dict(sorted(self.terminals.items())),
        )

    def _unnamed(self, network: Network) -> list[Device]:
        """What the named devices leave of each bus's power and shunt, such as a boundary's load."""
        buses, generators, count = network.buses, network.generators, len(network.buses)
        named = [(d.power, d.shunt, d.injects, d.generates) for d in self.devices]
        at = np.array([network.find_bus(device.bus) for device in self.devices], np.intp)
        sums = (sums_at(at, column, count) for column in np.array(named, complex).reshape(-1, 4).T)
        power, shunt, injecting, generating = sums
        power = sums_at(generators.bus, generators.power, count) - buses.load - power
        shunt = buses.shunt - shunt
        generates = np.bincount(generators.bus, minlength=count) > generating.real
        injects = np.isin(np.arange(count), network.equipped) & (injecting == 0)
        injects |= generates | (abs(power) > LEFTOVER_PU)
        return [
            Device("", buses.ids[bus], injects[bus], generates[bus], power[bus], shunt[bus])
            for bus in np.flatnonzero(injects | (abs(shunt) > LEFTOVER_PU))
        ]

    def _with_switches(self, network: Network) -> Network:
        buses = network.buses
        ids = [self.bay_nodes.get(bus, bus) for bus in buses.ids]
        names, is_section = [*buses.names], np.array([b not in self.bay_nodes for b in buses.ids])
        for busbar in self.busbars:
            node = network.find_bus(busbar.bus)
            ids[node], names[node], is_section[node] = busbar.id, busbar.name, True
        nodes = [[network.find_bus(node) for node in switch.nodes] for switch in self.switches]
        switches = Switches(
            tuple(switch.id for switch in self.switches),
            tuple(switch.name for switch in self.switches),
            np.array(nodes, np.intp).T.copy(),
            np.array([switch.closed for switch in self.switches]),
            np.array([switch.is_breaker for switch in self.switches]),
        )
        named = replace(network, buses=replace(buses, ids=tuple(ids), names=tuple(names)))
        return with_substations(named, switches, is_section)
