"""The parts into which a substation's switches split the buses of a RAW file."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

from scipy.cluster.hierarchy import DisjointSet

from lavgrid.formats.networks.builder import NetworkBuilder, Section
from lavgrid.formats.networks.inventory import Busbar, Switch
from lavgrid.formats.networks.powsybl.elements import MERGED
from lavgrid.formats.networks.powsybl.raw.records import Record
from lavgrid.formats.networks.powsybl.raw.substations import Node, Substations

_DISCONNECTOR = 3


def bus_key(number: int) -> str:
    """The key of a bus in the builder, which is pypowsybl's id for it."""
    return f"B{number}"


class BusParts:
    """Adds the lesser parts of split buses to a builder that has the buses, and places terminals.

    In a node-breaker model each node is a part. Otherwise closed switches join nodes: the part with
    the most equipment keeps the bus's number, and the others are 4:2, 4:3 and so on. A part without
    equipment is named after its voltage level and its first node.

    Attributes:
        stranded: The keys of the parts that hold one terminal and no busbar. Such a terminal is
            disconnected. A node-breaker model has none, since its switches decide.
    """

    def __init__(
        self, grid: NetworkBuilder, substations: Substations, elements: Iterable[Record]
    ) -> None:
        self._grid, self._substations = grid, substations
        self._node_breaker, nodes = grid.inventory.node_breaker, substations.nodes
        self._levels = substations.levels({n.bus: grid.bus(bus_key(n.bus)).kv for n in nodes})
        self._joined = DisjointSet(nodes)
        for switch in () if self._node_breaker else substations.switches:
            start, end = switch.start, switch.end
            if switch.closed and start.bus == end.bus and start.in_service and end.in_service:
                self._joined.merge(start, end)
        terminals = [n for e in elements for bus in e.buses if (n := substations.node_of(e, bus))]
        busbars = substations.busbars(terminals)
        used = Counter(self._joined[node] for node in terminals)
        self._keys: dict[Node, str] = {}
        self._split: set[int] = set()
        self._add_parts(Counter(busbars) if self._node_breaker else used)
        if self._node_breaker:
            self._list_nodes(busbars)
        lone = {root for root in used if used[root] == 1 and not self._node_breaker}
        self.stranded = {self._keys[root] for root in lone - {self._joined[n] for n in busbars}}

    def key(self, element: Record, bus: int) -> str:
        """The builder's key for the part of this bus at which an element ends."""
        if node := self._substations.node_of(element, bus):
            return self._keys[self._joined[node]]
        if bus in self._split:
            what = (
                "These have no terminal in their substation, and are put on their bus's main part"
            )
            self._grid.remark(what, element.label)
        return bus_key(bus)

    def add_switches(self) -> None:
        """List a node-breaker model's switches, or else add those that part buses as couplers."""
        grid = self._grid
        for switch in self._substations.switches:
            record, nodes, closed = switch.record, (switch.start, switch.end), switch.closed
            name = f"{self._levels[nodes[0]]}-Sw-{nodes[0].number}-{nodes[1].number}-{record.id}"
            start, end = (grid.bus(self._keys[self._joined[node]]) for node in nodes)
            if self._node_breaker:
                is_breaker = record["TYPE"] != _DISCONNECTOR
                ends = start.id, end.id
                grid.inventory.switches.append(Switch(name, record.name, ends, closed, is_breaker))
            elif closed and start is end:
                grid.remark(MERGED, name)
                grid.inventory.merged_switches.add(name)
            else:
                grid.add_branch(name, start, end, Section(turns=start.kv / end.kv), (closed,) * 2)

    def _add_parts(self, weight: Counter[Node]) -> None:
        """Of each bus's parts, the one with the most weight is the main part."""
        first_nodes: dict[Node, Node] = {}
        for node in self._substations.nodes:
            first_nodes.setdefault(self._joined[node], node)
        parts: dict[int, list[Node]] = defaultdict(list)
        for root in dict.fromkeys([*weight, *first_nodes]):
            parts[root.bus].append(root)
        self._split = {bus for bus, roots in parts.items() if len(roots) > 1}
        for root, first in first_nodes.items():
            ranked = sorted(parts[root.bus], key=lambda part: (not part.in_service, -weight[part]))
            numbered = root in weight or self._node_breaker
            self._keys[root] = self._add(first, ranked.index(root) + 1, numbered)

    def _add(self, first: Node, rank: int, numbered: bool) -> str:
        main = self._grid.bus(bus_key(first.bus))
        if rank == 1:
            main.in_service &= first.in_service
            return bus_key(first.bus)
        key = f"{self._levels[first]}_{first.number}"
        part = replace(main, id=f"{first.bus}:{rank}", reference=False)
        part.in_service &= first.in_service
        if not numbered:
            part.id, part.name, part.voltage = key, first.name, 0.0
        self._grid.add_bus(key, part)
        return key

    def _list_nodes(self, busbars: list[Node]) -> None:
        inventory = self._grid.inventory
        for node, key in self._keys.items():
            inventory.bay_nodes[self._grid.bus(key).id] = f"{self._levels[node]}_{node.number}"
        for node in busbars:
            name = f"{self._levels[node]}-Busbar-{node.number}"
            inventory.busbars.append(Busbar(name, node.name, self._grid.bus(self._keys[node]).id))
