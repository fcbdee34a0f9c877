"""Where the meters are in one switching state, since a meter follows its equipment.

A bus's injected current is split into shares: one for each device that has its own meter, one for
the other devices of each metered busbar section, and the rest. All shares but one are variables of
the topology, its feeders. The last is the bus's current less those, so a device that is alone at
its bus needs no variable, and meters on all the devices of a bus determine its injection.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from lavgrid.grid.node_breaker.substations import NO_BUS
from lavgrid.grid.switching import Positions
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.sites import NO_DEVICE, NO_END
from lavgrid.numerics.arrays import Complexes, Indices, Mask, Matrix, digest, sums_at

NO_SHARE = -1

GENERATOR_WEIGHT = 1e6
LEAST_POWER_PU = 1e-6
"""In a power flow, a bus's generators take up its unscheduled power, and else its loads by size."""


def placement_key(meters: Meters, positions: Positions) -> str:
    """A hash of the switching state, with all in it that changes what these meters measure."""
    parts: list[Indices | Mask | Complexes] = []
    if (on_shunts := meters.device[meters.reads_injection & (meters.device != NO_DEVICE)]).size:
        parts.append(positions.device_shunt[on_shunts] + 0j)
    if (connections := positions.connections) and len(sections := meters.metered_sections):
        nodes = connections.substations.device_node
        section = connections.section[nodes]
        parts += [np.where(np.isin(section, sections), section, NO_BUS)]
        parts += [connections.on_several_sections[nodes]]
    return digest(positions.fingerprint, *parts) if parts else positions.fingerprint


@dataclass(frozen=True, eq=False)
class Placement:
    """Meters in one switching state. Arrays have shape (meters,) unless they say otherwise.

    Attributes:
        meters: The meters, where the network's tables have them.
        positions: The switching state.
    """

    meters: Meters
    positions: Positions

    @cached_property
    def bus(self) -> Indices:
        """Each meter's bus in the topology's network. A disconnected one keeps its usual bus."""
        return np.where(self._bus == NO_BUS, self.meters.bus, self._bus)

    @cached_property
    def connected(self) -> Mask:
        """False for a meter that must read zero, as at an open end, or that has no meaning."""
        meters, equipment = self.meters, self.meters.network.equipment
        connected: Mask = (self._bus != NO_BUS) & self.defined
        on_device = meters.reads_injection & (meters.device != NO_DEVICE)
        kind, shunt = meters.kind[on_device], self.shunt[on_device]
        drawn = np.select([kind == "p", kind == "q"], [shunt.real, shunt.imag], abs(shunt))
        connected[on_device] &= equipment.injects[meters.device[on_device]] | (drawn != 0)
        return connected

    @cached_property
    def defined(self) -> Mask:
        """False for a meter of which the model cannot say what it should read.

        Such are a voltmeter behind an open switch, and a busbar's meter while one of its devices is
        on another busbar too. So is an added meter at a bus to which it does not apply.
        """
        meters = self.meters
        defined: Mask = (self._bus != NO_BUS) | meters.reads_injection | (meters.end != NO_END)
        on_device = meters.reads_injection & (meters.device != NO_DEVICE)
        defined[on_device] = ~np.isnan(self.positions.device_shunt[meters.device[on_device]])
        if connections := self.positions.connections:
            substations = connections.substations
            defined &= ~(meters.reads_section & np.isin(self.bus, self._entangled))
            defined &= ~meters.is_added | (self.bus == meters.bus)
            fed = self._device_bus[meters.network.equipment.injects]
            fed = np.append(fed, connections.bus[substations.reference])
            defined &= ~(meters.is_added & (meters.sigma == 0) & np.isin(self.bus, fed))
        return defined

    @cached_property
    def shunt(self) -> Complexes:
        """The admittance of the device whose power or current each meter reads, or 0."""
        meters = self.meters
        shunt = np.append(np.nan_to_num(self.positions.device_shunt), 0)[meters.device]
        return np.where(meters.reads_injection, shunt, 0)

    @cached_property
    def feeders(self) -> Indices:
        """The topology's feeders, of shape (feeders,). Their number is the same in every state."""
        return np.where(self._is_variable, self._share_bus, NO_BUS)[self._has_feeder]

    @cached_property
    def injections(self) -> Matrix:
        """Each meter's current, from those injected at the buses and then those of the feeders."""
        meters, buses = self.meters, len(self.meters.network.buses)
        columns = buses + len(self.feeders)
        own = np.flatnonzero(self._is_variable)
        feeder = buses + np.cumsum(self._has_feeder)[own] - 1
        last = np.flatnonzero(~self._is_variable & (self._share_bus != NO_BUS))
        count = len(self._share_bus)
        at_bus = _ones(last, self._share_bus[last], (count, buses))
        less_feeders = sparse.eye_array(buses, columns) - _ones(
            self._share_bus[own], feeder, (buses, columns)
        )
        shares = _ones(own, feeder, (count, columns)) + at_bus @ less_feeders

        at_a_bus = meters.reads_injection & (meters.device == NO_DEVICE)
        whole = np.flatnonzero(at_a_bus & ~meters.reads_section)
        total = _ones(whole, self.bus[whole], (len(meters), columns)) + self._reads @ shares
        injections = sparse.csr_array(total)
        injections.eliminate_zeros()
        return injections

    def feeder_powers(self, injected: Complexes) -> Complexes:
        """Divide a power flow's injections among the feeders.

        Args:
            injected: P + jQ in pu, of shape (buses,).
        Returns:
            P + jQ of each feeder in pu: the file's, and its part of what the file does not explain.
        """
        equipment, count = self.meters.network.equipment, len(injected)
        on = equipment.injects & (self._device_bus != NO_BUS)
        bus, power = self._device_bus[on], equipment.power[on]
        weight = (abs(power) + LEAST_POWER_PU) * GENERATOR_WEIGHT ** equipment.generates[on]
        unexplained = injected - sums_at(bus, power, count)
        power = power + weight * unexplained[bus] / np.bincount(bus, weight, count)[bus]
        share = self._device_share[on]
        by_share = sums_at(share[share != NO_SHARE], power[share != NO_SHARE], len(self._share_bus))
        return by_share[self._has_feeder]

    @cached_property
    def _bus(self) -> Indices:
        """As `bus`, but NO_BUS for a meter at an open end or on a disconnected device."""
        meters, positions = self.meters, self.positions
        bus = meters.bus
        end_bus = meters.network.branches.ends
        if connections := positions.connections:
            bus, end_bus = connections.bus[bus], connections.bus[connections.substations.end_node]
        end_bus = np.where([positions.from_closed, positions.to_closed], end_bus, NO_BUS)
        at_end, on_device = meters.terminal != NO_END, meters.device != NO_DEVICE
        bus = np.where(at_end, np.append(end_bus, NO_BUS)[meters.terminal], bus)
        return np.where(on_device, np.append(self._device_bus, NO_BUS)[meters.device], bus)

    @cached_property
    def _device_bus(self) -> Indices:
        if connections := self.positions.connections:
            return connections.bus[connections.substations.device_node]
        return self.meters.network.equipment.bus

    @cached_property
    def _entangled(self) -> Indices:
        """The buses with a device on several busbar sections, whose meters cannot be told apart."""
        connections = self.positions.connections
        assert connections is not None
        several = connections.on_several_sections[connections.substations.device_node]
        return self._device_bus[several & self.meters.network.equipment.injects]

    @cached_property
    def _section_share(self) -> Indices:
        """By device, the share of the metered section that it is on, or NO_SHARE."""
        meters, connections = self.meters, self.positions.connections
        if not connections or not len(sections := meters.metered_sections):
            return np.full(len(meters.network.equipment), NO_SHARE)
        section = connections.section[connections.substations.device_node]
        share = len(meters.metered_devices) + np.searchsorted(sections, section)
        metered = np.isin(section, sections) & ~np.isin(self._device_bus, self._entangled)
        return np.where(metered & meters.network.equipment.injects, share, NO_SHARE)

    @cached_property
    def _device_share(self) -> Indices:
        """By device, its own share, or else its section's, or else NO_SHARE for the rest."""
        share = self._section_share.copy()
        share[self.meters.metered_devices] = np.arange(len(self.meters.metered_devices))
        return share

    @cached_property
    def _share_bus(self) -> Indices:
        """By share, its bus; or NO_BUS if it is disconnected or empty.

        A metered section without devices keeps its share, for whatever the file may lack.
        """
        meters, connections = self.meters, self.positions.connections
        of_devices = self._device_bus[meters.metered_devices]
        if not connections:
            return of_devices
        bus = connections.bus[meters.metered_sections]
        share = len(of_devices) + np.arange(len(bus))
        needed = np.isin(share, self._device_share) | ~np.isin(share, self._section_share)
        needed &= ~np.isin(bus, self._entangled)
        return np.append(of_devices, np.where(needed, bus, NO_BUS))

    @cached_property
    def _has_feeder(self) -> Mask:
        """By share, whether some switching state can put another at its bus."""
        meters, network = self.meters, self.meters.network
        yard = network.substations.yard if network.substations else np.arange(len(network.buses))
        of_devices, of_sections = yard[network.equipment.bus], yard[meters.metered_sections]
        there = np.append(of_devices[network.equipment.injects], of_sections)
        own = np.append(of_devices[meters.metered_devices], of_sections)
        shared: Mask = np.bincount(there, minlength=len(yard))[own] > 1
        return shared

    @cached_property
    def _is_variable(self) -> Mask:
        """By share, whether it is a feeder's current in this state."""
        bus, injects = self._share_bus, self.meters.network.equipment.injects
        rest = self._device_bus[injects & (self._device_share == NO_SHARE)]
        is_variable: Mask = bus != NO_BUS
        first = np.unique(bus, return_index=True)[1]
        is_variable[first] &= np.isin(bus[first], rest)
        return is_variable

    @cached_property
    def _reads(self) -> Matrix:
        """Which shares each meter adds up, of shape (meters, shares)."""
        meters, count = self.meters, len(self._share_bus)
        devices, sections = meters.metered_devices, meters.metered_sections
        on_device = np.flatnonzero(meters.reads_injection & np.isin(meters.device, devices))
        on_section = np.flatnonzero(meters.reads_section)
        own = np.searchsorted(devices, meters.device[on_device])
        own = np.append(own, len(devices) + np.searchsorted(sections, meters.bus[on_section]))
        reads = _ones(np.append(on_device, on_section), own, (len(meters), count))
        inside = np.flatnonzero(self._section_share[devices] != NO_SHARE)
        within = _ones(self._section_share[devices[inside]], inside, (count, count))
        return sparse.csr_array(reads + reads @ within)


def _ones(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Matrix:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
