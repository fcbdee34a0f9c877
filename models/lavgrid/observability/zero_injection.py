"""Exact constraints for the buses at which the network file has no equipment that can inject."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lavgrid.grid.network import Network
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.meter import AddedMeter
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.sites import NO_DEVICE
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.results import LeverageReport, Verdict

CONTRADICTING_SIGMAS = 6.0
"""An injection meter this far from zero outranks the file. Noise gets there twice in 1e9."""

_INJECTIONS = {"ac": ("p", "q"), "dc": ("p",), "pmu": ("i_phasor",)}
"""How each model says that nothing is injected."""


def _internal(network: Network) -> Mask:
    """Star points and the like, and the junctions of a node-breaker model."""
    bus = np.arange(len(network.buses))
    sections = network.substations.sections if network.substations else len(bus)
    return np.isin(bus, network.buses.internal) | (bus >= sections)


def _passive(network: Network) -> Mask:
    """A shunt is part of the network, and so no injection. A reference bus always has one."""
    buses = network.buses
    if network.substations:  # Each switching state decides where the constraints apply.
        return buses.in_service
    equipped: Mask = (buses.load != 0) | buses.reference
    equipped[[*network.generators.bus, *network.equipped]] = True
    return buses.in_service & ~_across_open_bays(network, equipped)


def _across_open_bays(network: Network, equipped: Mask) -> Mask:
    """Also mark the buses from which only open switches part equipment that is out of service."""
    branches, equipped = network.branches, equipped.copy()
    coupler = branches.impedance == 0
    near = np.concatenate([branches.from_bus, branches.to_bus])
    far = np.concatenate([branches.to_bus, branches.from_bus])

    def spread(marked: Mask, over: Mask) -> None:
        while (reached := over & marked[near] & ~marked[far]).any():
            marked[far[reached]] = True

    on_the_grid = np.isin(np.arange(len(equipped)), near[~np.tile(coupler, 2)])
    spread(on_the_grid, np.tile(coupler & branches.in_service, 2))
    spread(equipped, np.tile(coupler, 2) & ~on_the_grid[near])
    return equipped


RULES: dict[str, Callable[[Network], Mask]] = {
    "off": _internal,
    "auto": _passive,
}


class ZeroInjections:
    """The user's meters, a constraint for each of the buses, and any pseudo-measurements.

    No result lists those that are added.
    """

    def __init__(
        self, meters: Meters, buses: Mask, model: str, pseudo: Sequence[AddedMeter] = ()
    ) -> None:
        at_bus = meters.reads_injection & (meters.device == NO_DEVICE)
        self._witnesses = np.flatnonzero(at_bus & buses[meters.bus])
        added = [
            AddedMeter(_unused_id(meters, f"zero injection {kind} {bus}"), kind, bus, 0.0)
            for bus in map(meters.network.buses.ids.__getitem__, np.flatnonzero(buses).tolist())
            for kind in _INJECTIONS[model]
        ]
        added += [replace(meter, id=_unused_id(meters, meter.id)) for meter in pseudo]
        self.meters = Meters(meters.network, [*meters, *added]) if added else meters
        self.added: Mask = np.arange(len(self.meters)) >= len(meters)
        self._given, self._users = len(meters), meters
        is_pseudo = self.meters.is_pseudo[self.meters.row_meter[len(meters.row_meter) :]]
        self._zeros = np.where(is_pseudo, np.nan, 0.0)

    def rows(self, snapshot: Snapshot) -> Floats:
        """A snapshot speaks only of the user's meters, and a compact one is in their order."""
        rows = self._users.rows(snapshot)
        return np.append(rows, self._zeros) if len(self._zeros) else rows

    def contradicted(self, model: MeasurementModel, rows: Floats) -> Mask:
        """The constraints at buses whose own meter reads an injection.

        Either the file or the meter is wrong. Without the constraint the other meters decide.
        """
        meters, witnesses = model.meters, self._witnesses
        if not len(witnesses):
            return np.zeros_like(self.added)
        loud = meters.sizes(rows)[witnesses] > CONTRADICTING_SIGMAS * meters.sigma[witnesses]
        applying = self.added & ~meters.is_pseudo & model.placement.defined
        return applying & np.isin(meters.bus, meters.bus[witnesses[loud]])

    def hide(self, report: LeverageReport) -> LeverageReport:
        return replace(report, rows=report.rows[: self._given]) if self.added.any() else report

    def restore(self, report: LeverageReport) -> LeverageReport:
        """The inverse of `hide`, as if every constraint took part: a view knows which do not."""
        added = [
            Verdict(name, False, False, None, True, "use", 1.0, False, "a zero injection")
            for name in self.meters.ids[self._given :]
        ]
        return replace(report, rows=(*report.rows, *added)) if added else report


def _unused_id(meters: Meters, name: str) -> str:
    while name in meters.index:
        name += "'"
    return name
