"""The switching state: the breakers, taps and shunts that differ from the network file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.grid.network import Network
from lavgrid.grid.node_breaker.substations import NO_BUS, Connections
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask, digest, sums_at

RATIO_RANGE = (0.1, 10.0)
"""An off-nominal turns ratio beyond this is a tap position or a voltage, given by mistake."""

LARGEST_SHUNT_MVAR = 1e6


@dataclass(frozen=True)
class Tap:
    """A transformer's tap setting. A field that is None keeps the network file's value.

    Attributes:
        ratio: The off-nominal turns ratio at the from end, from 0.1 to 10 pu.
        shift_deg: The phase shift, from -360 to 360 degrees.
    """

    ratio: float | None = None
    shift_deg: float | None = None


@dataclass(frozen=True)
class Switching:
    """The differences from the network file's switching state, by branch name and bus id.

    Attributes:
        open: Branches that are open at both ends, and open switches of a node-breaker model.
        closed: Branches and switches that are closed, although the file has them open.
        open_ends: For each branch that is open at one end only, the bus at that end.
        taps: Tap settings, by branch.
        shunts: By bus or by shunt's id, the MVAr injected at 1 pu, in place of the file's.
        uncertain: Branches or switches whose position is not known. `open` and `closed` give the
            last known one, if any.
    """

    open: tuple[str, ...] = ()
    closed: tuple[str, ...] = ()
    open_ends: Mapping[str, str] = field(default_factory=dict)
    taps: Mapping[str, Tap] = field(default_factory=dict)
    shunts: Mapping[str, float] = field(default_factory=dict)
    uncertain: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Positions:
    """A switching state as arrays, with the network file's values filled in.

    Attributes:
        from_closed: Whether the from end is closed, of shape (branches,).
        to_closed: Whether the to end is closed, of shape (branches,).
        ratio: Turns ratios in pu, of shape (branches,).
        shift: Phase shifts in radians, of shape (branches,).
        shunt: Admittances to ground in pu, of shape (buses,).
        device_shunt: Each device's share of those, of shape (devices,). NaN where a snapshot gives
            one value for several shunts.
        connections: What the switches of a node-breaker model join, and else None.
    """

    from_closed: Mask
    to_closed: Mask
    ratio: Floats
    shift: Floats
    shunt: Complexes
    device_shunt: Complexes
    connections: Connections | None = None

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the electrical state, the same whichever names or switches bring it about."""
        # The tap of an open branch changes nothing, and adding 0.0 turns -0.0 into 0.0.
        taps = np.stack([self.ratio, self.shift])[:, self.from_closed | self.to_closed]
        parts = [self.from_closed, self.to_closed, taps + 0.0, self.shunt + 0j]
        if self.connections:
            bus, substations = self.connections.bus, self.connections.substations
            ends = bus[substations.end_node][np.stack([self.from_closed, self.to_closed])]
            parts += [bus[: substations.buses], ends, bus[substations.device_node]]
            parts += [bus[substations.reference]]
        return digest(*parts)


def resolve(network: Network, switching: Switching) -> Positions:
    """Apply a switching state to the network file's.

    Args:
        network: The network.
        switching: The differences from its file.
    Returns:
        The position of every breaker, tap and shunt.
    Raises:
        InputError: A name is unknown or ambiguous, a branch or switch is both open and closed, an
            open end is not on its branch, a coupler has a tap, or a tap or shunt is out of range.
    """
    count, substations = len(network.branches), network.substations
    opened = network.find_switchable(switching.open, "open")
    closed = network.find_switchable(switching.closed, "closed")
    network.find_switchable(switching.uncertain, "uncertain")
    for both in {*opened.tolist()} & {*closed.tolist()}:
        what = f"{'branch' if both < count else 'switch'} {network.switchable_names[both]}"
        raise InputError(Fault(f"{what} is listed as both open and closed", "closed"))
    ends = _ends(network, opened[opened < count], closed[closed < count], switching.open_ends)
    connections = None
    if substations:
        switches = substations.switches.closed.copy()
        switches[opened[opened >= count] - count] = False
        switches[closed[closed >= count] - count] = True
        connections = Connections(substations, switches)
        ends &= _connected_ends(network, connections, closed[closed < count])
    taps, shunts = _taps(network, switching.taps), _shunts(network, switching.shunts, connections)
    return Positions(ends[0], ends[1], *taps, *shunts, connections)


def _ends(network: Network, opened: Indices, closed: Indices, open_ends: Mapping[str, str]) -> Mask:
    """Whether each from end and each to end is closed, if no switch of a substation parts it."""
    branches, substations = network.branches, network.substations
    filed = substations.end_in_service if substations else branches.closed_ends
    in_service = filed[0] & filed[1]
    in_service[closed] = True
    in_service[[network.find_branch(name, "open_ends") for name in open_ends]] = True
    in_service &= network.buses.in_service[branches.ends].all(axis=0)
    ends: Mask = in_service | (filed & ~filed[::-1])
    ends[:, opened] = False
    for name, bus_name in open_ends.items():
        branch, bus = network.find_branch(name), network.find_bus(bus_name, "open_ends")
        if (end := network.end_at(branch, bus)) is None:
            raise InputError(Fault(f"branch {name} does not end at bus {bus_name}", "open_ends"))
        ends[end, branch] = False
    return ends


def _connected_ends(network: Network, connections: Connections, closed: Indices) -> Mask:
    """The ends that switches join to a bus. Listing a branch as closed cannot close them."""
    substations = connections.substations
    connected: Mask = connections.bus[substations.end_node] != NO_BUS
    parted = ~connected & (substations.as_filed.bus[substations.end_node] == NO_BUS)
    for branch in closed[parted[:, closed].any(axis=0)]:
        cause = f"switches keep branch {network.branch_names[branch]} open: list them as closed"
        raise InputError(Fault(cause, "closed"))
    return connected


def _taps(network: Network, taps: Mapping[str, Tap]) -> tuple[Floats, Floats]:
    ratio, shift = network.branches.ratio.copy(), network.branches.shift.copy()
    for name, tap in taps.items():
        branch = network.find_branch(name, "taps")
        if network.branches.impedance[branch] == 0:
            raise InputError(Fault(f"branch {name} is a coupler, which has no tap", "taps"))
        if tap.ratio is not None:
            low, high = RATIO_RANGE
            if not low <= tap.ratio <= high:
                cause = f"the ratio of {name} is {tap.ratio}, not between {low} and {high} pu"
                raise InputError(Fault(cause, "taps"))
            ratio[branch] = tap.ratio
        if tap.shift_deg is not None:
            if not abs(tap.shift_deg) <= 360:
                cause = f"the shift of {name} is {tap.shift_deg}, not within 360 degrees"
                raise InputError(Fault(cause, "taps"))
            shift[branch] = math.radians(tap.shift_deg)
    return ratio, shift


def _shunts(
    network: Network, shunts: Mapping[str, float], connections: Connections | None
) -> tuple[Complexes, Complexes]:
    """The admittances by bus and by device, with those that the snapshot gives for either."""
    equipment, count = network.equipment, len(network.buses)
    if not shunts and not connections:
        return network.buses.shunt, equipment.shunt
    own, at = equipment.shunt.copy(), equipment.bus
    given: dict[int, float] = {}
    for name, mvar in shunts.items():
        if not abs(mvar) <= LARGEST_SHUNT_MVAR:
            raise InputError(Fault(f"no shunt is as large as {mvar} MVAr (bus {name})", "shunts"))
        if (device := equipment.index.get(name)) is not None and not network.has_bus(name):
            own.imag[device] = mvar / network.base_mva
        else:
            given[network.find_bus(name, "shunts")] = mvar / network.base_mva
    if connections:
        by_node = connections.section if given else connections.bus
        at = by_node[connections.substations.device_node]
        by_bus = sums_at(at[at != NO_BUS], own[at != NO_BUS], count)
    else:
        by_bus = network.buses.shunt + sums_at(at, own - equipment.shunt, count)
    for bus_index, susceptance in given.items():
        by_bus.imag[bus_index] = susceptance
        there = (at == bus_index) & (~equipment.injects | (own != 0))
        own.imag[there] = susceptance if there.sum() == 1 else np.nan
    if connections:
        by_bus = sums_at(connections.bus[:count], by_bus, count)
    return by_bus, own
