"""Where in a network a meter is: at a bus, at the end of a branch, or on a device."""

from typing import NamedTuple

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.grid.network import Network
from lavgrid.measurement.meter import BUS_KINDS, AddedMeter, Meter

NO_END = NO_DEVICE = -1


class Site(NamedTuple):
    """A meter's place, by indices into the network's tables.

    Attributes:
        bus: Its bus. In a node-breaker model, switches may take a terminal to another.
        end: Its place among all from ends followed by all to ends, or NO_END.
        device: The load, generator or shunt that it is on, or NO_DEVICE.
    """

    bus: int
    end: int = NO_END
    device: int = NO_DEVICE


def find_site(network: Network, meter: Meter) -> Site:
    """Find a meter's place.

    Args:
        network: The network.
        meter: With a `bus`, and perhaps a branch; or with `equipment`, and perhaps a `side`.
    Returns:
        The place.
    Raises:
        InputError: A name is unknown or ambiguous, or the meter cannot measure anything there.
    """
    if meter.equipment is None:
        site, field = _by_bus(network, meter), "bus"
    else:
        site, field = _by_equipment(network, meter.equipment, meter.side), "equipment"
    if site == Site(site.bus) and meter.kind not in BUS_KINDS:
        _check_injection(network, meter, site.bus, field)
    return site


def _by_bus(network: Network, meter: Meter) -> Site:
    bus = network.find_bus(meter.bus)
    if meter.to_bus is not None:
        branch = network.find_circuit(bus, network.find_bus(meter.to_bus, "to_bus"), meter.circuit)
    elif meter.branch is not None:
        branch = network.find_branch(meter.branch)
    else:
        return Site(bus)
    if (end := network.end_at(branch, bus)) is None:
        raise InputError(Fault(f"branch {meter.branch} does not end at bus {meter.bus}", "bus"))
    return _at_end(network, branch, end)


def _by_equipment(network: Network, name: str, side: int | None) -> Site:
    equipment = network.equipment
    if side is None and name in equipment.terminals:
        name, side = equipment.terminals[name]
    if (device := equipment.index.get(name)) is not None:
        site = Site(int(equipment.bus[device]), device=device)
    elif name in equipment.busbars:
        site = Site(equipment.busbars[name])
    elif windings := _windings(network, name):
        return _on_side(windings, name, side)
    elif network.has_branch(name):
        return _on_side(_ends(network, name), name, side)
    elif network.has_bus(name):
        site = Site(network.find_bus(name))
    elif name in equipment.merged_switches or name in network.switchable_names:
        cause = f"{name} is a switch: place the meter on the line or device behind it"
        raise InputError(Fault(cause, "equipment"))
    else:
        cause = f"the network has no busbar, branch, load, generator or shunt {name!r:.60}"
        raise InputError(Fault(cause, "equipment"))
    if side not in (None, 1):
        raise InputError(Fault(f"{name} has only one side", "side"))
    return site


def _at_end(network: Network, branch: int, end: int) -> Site:
    return Site(int(network.branches.ends[end, branch]), branch + end * len(network.branches))


def _ends(network: Network, name: str) -> list[Site]:
    """A branch's two ends. A name of the form FROM-TO gives their order itself."""
    branch = network.find_branch(name, "equipment")
    sites = [_at_end(network, branch, end) for end in (0, 1)]
    backwards = "-".join(network.buses.ids[site.bus] for site in reversed(sites))
    spelled = name != network.branch_names[branch] and f"{name}-".startswith(f"{backwards}-")
    return sites[::-1] if spelled else sites


def _windings(network: Network, name: str) -> list[Site]:
    """The outer ends of the three branches at the star point that has this id, if any."""
    if not network.has_bus(name) or (star := network.find_bus(name)) not in network.buses.internal:
        return []
    legs = np.argwhere(star == network.branches.ends.T).tolist()
    return [_at_end(network, branch, 1 - end) for branch, end in legs] if len(legs) == 3 else []


def _on_side(sites: list[Site], name: str, side: int | None) -> Site:
    if side is None or side not in range(1, len(sites) + 1):
        sides = "1 or 2" if len(sites) == 2 else "1, 2 or 3"
        raise InputError(Fault(f"give the side of {name}: {sides}", "side"))
    return sites[int(side) - 1]


def _check_injection(network: Network, meter: Meter, bus: int, field: str) -> None:
    """A meter of power or current at a bus reads the sum of that bus's own devices."""
    name, substations = meter.equipment or meter.bus, network.substations
    if meter.kind == "im":
        raise InputError(Fault("an im meter is on a branch or a device, not on a busbar", field))
    if substations and bus >= substations.sections and not isinstance(meter, AddedMeter):
        cause = f"{name} is no busbar section: place this meter by its load or generator"
        raise InputError(Fault(cause, field))
    busbars = network.equipment.busbars
    if meter.equipment in busbars and not substations and [*busbars.values()].count(bus) > 1:
        cause = f"{name} shares its bus with another busbar, unless you give --node-breaker"
        raise InputError(Fault(cause, field))
