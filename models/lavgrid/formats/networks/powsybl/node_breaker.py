"""The busbar sections, nodes and switches of a pypowsybl network.

With every switch retained, its bus/breaker view has a bus for each node.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from lavgrid.formats.networks.builder import NetworkBuilder
from lavgrid.formats.networks.inventory import Busbar, Switch
from lavgrid.formats.networks.powsybl.cim_objects import objects_of

_SIDES = {f"CGMES.Terminal{side}": side for side in (1, 2, 3)} | {"CGMES.Terminal_Boundary": 2}
_BRANCH_SIDES = {
    "lines": ("1", "2"),
    "2_windings_transformers": ("1", "2"),
    "3_windings_transformers": ("1", "2", "3"),
    "boundary_lines": ("",),
}


def behind_switches(frame: Any) -> Any:
    """A table of elements in which each terminal at a node is connected: its switches decide."""
    for side in ("", "1", "2", "3"):
        if f"connected{side}" in frame and f"node{side}" in frame:
            frame[f"connected{side}"] |= frame[f"node{side}"] >= 0
    return frame


def list_busbars(grid: NetworkBuilder, rows: Iterable[tuple[str, Mapping[str, Any]]]) -> None:
    """List the busbar sections. In a node-breaker model, each gets a bus of its own."""
    inventory, taken = grid.inventory, set[str]()
    for name, row in rows:
        if (bus := grid.buses.get(row["bus_breaker_bus_id"])) is None:
            continue
        if inventory.node_breaker and bus.id in taken:
            twin = replace(bus, id=name, reference=False, load_mva=0.0)
            inventory.switches.append(Switch("", "", (bus.id, twin.id), True, False))
            bus = grid.add_bus((name, "busbar"), twin)
        taken.add(bus.id)
        inventory.busbars.append(Busbar(name.strip(), row["name"], bus.id))


def list_nodes(grid: NetworkBuilder, source: Any) -> None:
    """List the buses that are nodes of a node/breaker voltage level."""
    levels = source.get_voltage_levels(attributes=["topology_kind"]).topology_kind
    level_of = source.get_bus_breaker_view_buses(attributes=["voltage_level_id"]).voltage_level_id
    for key in level_of.index[level_of.map(levels) == "NODE_BREAKER"]:
        grid.inventory.bay_nodes[grid.buses[key].id] = key


def list_switch(grid: NetworkBuilder, name: str, row: Mapping[str, Any]) -> None:
    """List a switch of a node-breaker model."""
    start, end = (grid.bus(row[f"bus_breaker_bus{side}_id"]).id for side in "12")
    closed, is_breaker = not row["open"], row["kind"] != "DISCONNECTOR"
    grid.inventory.switches.append(
        Switch(name.strip(), row["name"], (start, end), closed, is_breaker)
    )


def list_terminals(grid: NetworkBuilder, source: Any) -> None:
    """List the ids of the terminals, which a network has if it came from CGMES."""
    aliases = source.get_aliases()
    for name, alias, kind in zip(aliases.index, aliases.alias, aliases.alias_type, strict=True):
        if side := _SIDES.get(kind):
            grid.inventory.terminals[alias] = name, side


def name_nodes(grid: NetworkBuilder, source: Any, profiles: Mapping[str, bytes]) -> None:
    """Give the nodes at which equipment ends the ids of their connectivity nodes."""
    inventory, node_at = grid.inventory, {}
    for terminal, properties in objects_of(profiles, "Terminal").items():
        if terminal in inventory.terminals and "ConnectivityNode" in properties:
            node_at[inventory.terminals[terminal]] = properties["ConnectivityNode"]
    at_ends = [((device.id, 1), device.bus) for device in inventory.devices]
    for table, sides in _BRANCH_SIDES.items():
        frame = getattr(source, f"get_{table}")(all_attributes=True)
        for side, column in enumerate(sides, start=1):
            at_ends += [((n, side), bus) for n, bus in frame[f"bus_breaker_bus{column}_id"].items()]
    for end, bus in at_ends:
        if end in node_at and bus in inventory.bay_nodes:
            inventory.bay_nodes[bus] = node_at[end]
