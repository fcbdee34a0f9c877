"""The switching state: the breakers, taps and shunts that differ from the network file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.grid.network import Network
from lavgrid.numerics.arrays import Complexes, Floats, Mask, digest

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
        open: Branches that are open at both ends.
        closed: Branches that are closed, although the file has them out of service.
        open_ends: For each branch that is open at one end only, the bus at that end.
        taps: Tap settings, by branch.
        shunts: By bus, the MVAr that its shunt injects at 1 pu, in place of the file's.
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
    """

    from_closed: Mask
    to_closed: Mask
    ratio: Floats
    shift: Floats
    shunt: Complexes

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the state, the same whichever names were used to give it."""
        # The tap of an open branch changes nothing, and adding 0.0 turns -0.0 into 0.0.
        taps = np.stack([self.ratio, self.shift])[:, self.from_closed | self.to_closed]
        return digest(self.from_closed, self.to_closed, taps + 0.0, self.shunt + 0j)


def resolve(network: Network, switching: Switching) -> Positions:
    """Apply a switching state to the network file's.

    Args:
        network: The network.
        switching: The differences from its file.
    Returns:
        The position of every breaker, tap and shunt.
    Raises:
        InputError: A name is unknown or ambiguous, a branch is both open and closed, an open end is
            not on its branch, a coupler has a tap, or a tap or shunt is out of range.
    """
    branches, buses = network.branches, network.buses
    opened = [network.find_branch(name, "open") for name in switching.open]
    closed = [network.find_branch(name, "closed") for name in switching.closed]
    for name in switching.uncertain:
        network.find_branch(name, "uncertain")
    for branch in set(opened) & set(closed):
        name = network.branch_names[branch]
        raise InputError(Fault(f"branch {name} is listed as both open and closed", "closed"))

    in_service = branches.in_service.copy()
    in_service[closed] = True
    ends = {network.find_branch(n, "open_ends"): bus for n, bus in switching.open_ends.items()}
    in_service[list(ends)] = True
    in_service[opened] = False
    in_service &= buses.in_service[branches.from_bus] & buses.in_service[branches.to_bus]
    from_closed, to_closed = in_service.copy(), in_service.copy()
    for branch, live_bus in branches.hanging:
        if not in_service[branch] and branch not in opened:
            (from_closed if live_bus == branches.from_bus[branch] else to_closed)[branch] = True
    for name, bus_name in switching.open_ends.items():
        branch, bus = network.find_branch(name), network.find_bus(bus_name, "open_ends")
        if bus not in (branches.from_bus[branch], branches.to_bus[branch]):
            raise InputError(Fault(f"branch {name} does not end at bus {bus_name}", "open_ends"))
        (from_closed if bus == branches.from_bus[branch] else to_closed)[branch] = False

    return Positions(
        from_closed, to_closed, *_taps(network, switching.taps), _shunts(network, switching.shunts)
    )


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


def _shunts(network: Network, shunts: Mapping[str, float]) -> Complexes:
    shunt = network.buses.shunt.copy()
    for name, mvar in shunts.items():
        if not abs(mvar) <= LARGEST_SHUNT_MVAR:
            raise InputError(Fault(f"no shunt is as large as {mvar} MVAr (bus {name})", "shunts"))
        shunt.imag[network.find_bus(name, "shunts")] = mvar / network.base_mva
    return shunt
