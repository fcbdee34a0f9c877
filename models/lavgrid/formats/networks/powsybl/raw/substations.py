"""The substations of RAW 34 and 35: nodes, the switches between them, and each terminal's node."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

from lavgrid.errors import Fault, raise_if_any
from lavgrid.formats.networks.powsybl.raw.records import RawFile, Record, number_in

_Terminal: TypeAlias = tuple[str, int, tuple[int, ...], str]

_TYPES = {"load": "L", "fixed shunt": "F", "generator": "M", "switched shunt": "S"}
_TYPES |= {"branch": "B", "switching device": "B", "induction machine": "I", "FACTS device": "A"}
_TYPES |= {"two-terminal DC line": "D", "VSC DC line": "V", "multi-terminal DC line": "N"}
_OTHER_BUSES = {"B": 1, "2": 1, "3": 2}


@dataclass(frozen=True)
class Node:
    """A node of a substation.

    Attributes:
        substation: The substation's number.
        number: The node's number within it.
        bus: The number of the bus that it is a part of.
        name: Its name, which need not be unique.
        in_service: Whether it is in service.
    """

    substation: int
    number: int
    bus: int
    name: str
    in_service: bool


@dataclass(frozen=True)
class Switch:
    """A switch between two nodes, with its record. One that is stuck closed is closed."""

    record: Record
    start: Node
    end: Node

    @property
    def closed(self) -> bool:
        return bool(self.record["STAT"])


class Substations:
    """The node-breaker model of a file.

    Attributes:
        nodes: All nodes, in the file's order.
        switches: All switches, in the file's order.
    Raises:
        InputError: A node is defined twice, or a switch or terminal is at no node.
    """

    def __init__(self, file: RawFile) -> None:
        self.nodes: list[Node] = []
        self.switches: list[Switch] = []
        self._terminals: dict[_Terminal, Node] = {}
        raise_if_any([f for record in file.sections["substation"] for f in self._read(record)])

    def node_of(self, element: Record, bus: int) -> Node | None:
        """The node at which an element meets one of its buses, if the file gives one."""
        kind = (
            str(len(element.buses)) if element.kind == "transformer" else _TYPES.get(element.kind)
        )
        others = sorted(element.buses) if kind in _OTHER_BUSES else [bus]
        others.remove(bus)
        return self._terminals.get((kind or "", bus, tuple(others), element.id or element.name))

    def busbars(self, with_terminals: Iterable[Node]) -> list[Node]:
        """The nodes that are taken for busbars, which the file does not mark.

        Those are the nodes without a terminal, or at a bus that has none, its node with the most
        switches.
        """
        taken = set(with_terminals)
        count = Counter(node for switch in self.switches for node in (switch.start, switch.end))
        hubs = {node.bus: node for node in sorted(self.nodes, key=lambda n: (count[n], -n.number))}
        for node in set(self.nodes) - taken:
            hubs.pop(node.bus, None)
        return [node for node in self.nodes if node not in taken or hubs.get(node.bus) == node]

    def levels(self, kv: dict[int, float]) -> dict[Node, str]:
        """Each node's voltage level: "VL", then its substation's buses of its nominal voltage."""
        buses = defaultdict(set)
        for node in self.nodes:
            buses[node.substation, kv[node.bus]].add(node.bus)
        names = {level: "VL" + "-".join(map(str, sorted(buses[level]))) for level in buses}
        return {node: names[node.substation, kv[node.bus]] for node in self.nodes}

    def _read(self, substation: Record) -> Iterator[Fault]:
        nodes: dict[float, Node] = {}
        for part in substation.parts:
            ends = [name for name in ("NI", "NJ") if name in part.numbers]
            if part.kind == "node":
                if part["NI"] in nodes:
                    yield Fault(f"node {part['NI']:g} is there twice", "NI", line=part.line)
                place = int(substation["IS"]), int(part["NI"]), int(part["I"])
                nodes[part["NI"]] = Node(*place, part.name, bool(part["STAT"]))
            elif missing := [name for name in ends if part[name] not in nodes]:
                cause = f"the substation has no node {part[missing[0]]:g}"
                yield Fault(cause, missing[0], line=part.line)
            elif part.kind == "substation switch":
                self.switches.append(Switch(part, nodes[part["NI"]], nodes[part["NJ"]]))
            elif (node := nodes[part["NI"]]).bus != part["I"]:
                yield Fault(f"node {node.number} is at bus {node.bus}", "I", line=part.line)
            else:
                self._terminals[_terminal(part)] = node
        self.nodes.extend(nodes.values())


def _terminal(record: Record) -> _Terminal:
    """After its type come the element's other buses, and then its id or name."""
    kind, rest = record.named["TYP"].upper(), [*map(str.strip, record.cells[3:]), "", "", ""]
    count = _OTHER_BUSES.get(kind, 0)
    others = sorted(abs(int(number_in(cell) or 0)) for cell in rest[:count])
    return kind, int(record["I"]), tuple(others), rest[count] or "1"
