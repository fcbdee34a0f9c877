"""A network's meters as arrays, and the conversion between readings and the vector z."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import chain, filterfalse
from typing import NamedTuple

import numpy as np

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.grid.network import Network
from lavgrid.measurement.meter import (
    BUS_KINDS,
    PHASOR_KINDS,
    UNITS,
    AddedMeter,
    Meter,
    per_unit,
    radians_per,
)
from lavgrid.measurement.meter_order import MeterOrder
from lavgrid.measurement.sites import NO_DEVICE, NO_END, find_site
from lavgrid.measurement.snapshot import Reading, Snapshot
from lavgrid.numerics.arrays import Floats, Indices, Mask, digest, ranges

ABSURD_VOLTAGE_PU = 10.0
ABSURD_POWER_MVA = 1e6
ABSURD_ANGLE_RAD = 1e7
"""Beyond these a number is a sentinel or an overflow, not a reading. Angles may be unwrapped."""

SIGMA_RANGE_PU = (1e-12, 1e6)
"""Outside this range, squared weights differ by too much for double precision."""

NO_BRANCH = -1


class _Location(NamedTuple):
    bus: int
    terminal: int
    device: int
    gain: float
    angle_gain: float


class Meters:
    """The meters of one network, checked against it. It can be iterated and indexed.

    A phasor has two adjacent rows in z and H, its real and its imaginary part. Any other meter has
    one. Rows keep their positions: a meter that does not report gets weight zero.

    Args:
        network: The network that the meters are on.
        meters: The meters, in the order that all results will use.
    Attributes:
        ids: The meters' ids.
        index: Each meter's position, by id.
        kind: Each meter's kind, of shape (meters,).
        bus: The index of each meter's bus.
        branch: The index of each meter's branch, or NO_BRANCH.
        end: For a meter on a branch, its place among all from ends followed by all to ends.
        terminal: The same, also for a voltmeter at the end of a branch.
        device: The index of the load, generator or shunt that each meter is on, or NO_DEVICE.
        sigma: Each meter's standard deviation, in pu or radians.
        sigma_angle: That of each phasor's angle in radians, or 0 where none is given.
        in_use: Whether each meter may take part in an estimate.
        row_meter: The meter of each row, of shape (rows,).
        first_row: The first row of each meter, of shape (meters,).
    Raises:
        InputError: There are no meters, an id is repeated, or a meter's kind, place, unit or
            numbers are wrong. It lists the faults of all meters.
    """

    def __init__(self, network: Network, meters: Iterable[Meter]) -> None:
        self.network = network
        self._unmoved: Meters | None = None
        self._meters = tuple(meters)
        places = _place_all(network, self._meters)
        bus, terminal, device, gain, angle_gain = zip(*places, strict=True)
        self.ids = tuple(meter.id for meter in self)
        self.index = {name: place for place, name in enumerate(self.ids)}
        self.kind = np.array([meter.kind for meter in self])
        self.bus: Indices = np.array(bus)
        self.terminal: Indices = np.array(terminal)
        self.device: Indices = np.array(device)
        self.end: Indices = np.where(np.isin(self.kind, BUS_KINDS), NO_END, self.terminal)
        count = max(len(network.branches), 1)
        self.branch: Indices = np.where(self.end == NO_END, NO_BRANCH, self.end % count)
        self.is_phasor: Mask = np.isin(self.kind, PHASOR_KINDS)
        self.is_voltage: Mask = np.isin(self.kind, ("vm", "v_phasor"))
        self.is_ammeter: Mask = self.kind == "im"
        self._signed = np.isin(self.kind, ("p", "q", "va"))
        self._gain, self._angle_gain = np.array(gain), np.array(angle_gain)
        self._angle_offset = np.radians([meter.angle_offset for meter in self])
        self.sigma: Floats = np.array([meter.sigma for meter in self]) * abs(self._gain)
        self.sigma_angle: Floats = np.array([m.sigma_angle for m in self]) * self._angle_gain
        self.in_use: Mask = np.array([meter.in_use for meter in self], bool)
        self.row_meter: Indices = np.repeat(np.arange(len(self)), 1 + self.is_phasor)
        self.first_row: Indices = np.searchsorted(self.row_meter, np.arange(len(self)))

    def __repr__(self) -> str:
        kinds = Counter(meter.kind for meter in self)
        return f"<Meters: {', '.join(f'{count} {kind}' for kind, count in kinds.items())}>"

    def __len__(self) -> int:
        return len(self._meters)

    def __iter__(self) -> Iterator[Meter]:
        return iter(self._meters)

    def __getitem__(self, place: int) -> Meter:
        return self._meters[place]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the network and of the meters' ids, kinds, places and sigmas."""
        arrays = [self.kind, self.bus, self.branch, self.sigma]
        arrays += [self.sigma_angle] * bool(self.sigma_angle.any())
        arrays += [self.terminal, self.device, self.is_added] * self.follow_equipment
        equipment = self.network.equipment
        arrays += [equipment.bus, equipment.injects] * self.follow_equipment
        return digest(self.network.fingerprint, repr(self.ids), *arrays)

    @cached_property
    def order(self) -> str:
        """The hash of the meters' order that a compact snapshot carries. Senders compute it."""
        return self._order.fingerprint

    @cached_property
    def follow_equipment(self) -> bool:
        """Whether a switching can change where some meter is, or what it measures."""
        off_buses = (self.device != NO_DEVICE) | (self.terminal != self.end)
        return self.network.substations is not None or bool(off_buses.any())

    @cached_property
    def is_added(self) -> Mask:
        """By meter, whether the estimator added it."""
        return np.array([isinstance(meter, AddedMeter) for meter in self])

    @cached_property
    def is_pseudo(self) -> Mask:
        """By meter, whether it is a pseudo-measurement. No list of names includes one."""
        pseudo: Mask = self.is_added & (self.sigma > 0)
        return pseudo

    @cached_property
    def reads_injection(self) -> Mask:
        """By meter, whether it reads the power or current of a bus or a device."""
        injection: Mask = (self.end == NO_END) & ~np.isin(self.kind, BUS_KINDS)
        return injection

    @cached_property
    def reads_section(self) -> Mask:
        """By meter, whether it reads one busbar section's injection in a node-breaker model."""
        at_bus = self.reads_injection & (self.device == NO_DEVICE) & ~self.is_added
        section: Mask = at_bus & (self.network.substations is not None)
        return section

    @cached_property
    def metered_sections(self) -> Indices:
        """The buses of those meters, sorted."""
        return np.unique(self.bus[self.reads_section])

    @cached_property
    def metered_devices(self) -> Indices:
        """The loads and generators whose power or current some meter reads, sorted."""
        devices = np.unique(self.device[self.reads_injection & (self.device != NO_DEVICE)])
        return np.extract(self.network.equipment.injects[devices], devices)

    def moved(self, bus: Indices) -> "Meters":
        """Copy the meters with the buses, of shape (meters,), that a switching takes them to."""
        _ = self.fingerprint, self.partner, self.metered_sections  # These are of the usual buses.
        moved = copy(self)
        moved.bus, moved._unmoved = bus, self.unmoved
        return moved

    @property
    def unmoved(self) -> "Meters":
        """The meters at the buses where the network's tables have them."""
        return self._unmoved or self

    @cached_property
    def weight(self) -> Floats:
        """For each meter, 1/sigma: infinite for an exact constraint."""
        with np.errstate(divide="ignore"):
            return 1 / self.sigma

    @cached_property
    def gives_angle(self) -> Mask:
        """By meter, whether it measures an angle. An exact current is zero, and so has none."""
        currents: Mask = (self.kind == "i_phasor") & (self.sigma > 0)
        return np.isin(self.kind, ("va", "v_phasor")) | currents

    @cached_property
    def partner(self) -> Indices:
        """For a P meter the Q meter at the same place, and the reverse; else -1."""
        partner, first = np.full(len(self), -1), dict[tuple[str, tuple[int, ...]], int]()
        places = zip(self.bus.tolist(), self.end.tolist(), self.device.tolist(), strict=True)
        for meter, (kind, place) in enumerate(zip(self.kind.tolist(), places, strict=True)):
            if (other := first.pop(({"p": "q", "q": "p"}.get(kind, ""), place), -1)) >= 0:
                partner[[meter, other]] = other, meter
            else:
                first.setdefault((kind, place), meter)
        return partner

    def names(self, chosen: Mask) -> tuple[str, ...]:
        """Return the ids of the meters in a mask of shape (meters,)."""
        return tuple(map(self.ids.__getitem__, np.flatnonzero(chosen & ~self.is_pseudo).tolist()))

    def rows(self, snapshot: Snapshot) -> Floats:
        """Convert a snapshot's readings to the measurement vector z.

        Args:
            snapshot: Readings in the meters' own units.
        Returns:
            Shape (rows,), in pu and radians. NaN where a reading is missing, marked invalid or
            physically impossible. An exact constraint that is given no value at all is 0.
        Raises:
            InputError: A reading has the wrong shape, or a compact snapshot is for other meters.
        """
        value, angle = self._gather(snapshot)
        if len(exact := self._exact):
            implied = exact[np.isnan(value[exact])]
            value[implied] = angle[implied] = 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            usable = value >= self._least
            value *= self._gain
            angle *= self._angle_gain
            angle += self._angle_offset
            usable &= (abs(value) <= self._largest) & (abs(angle) <= ABSURD_ANGLE_RAD)
        usable[[self.index[name] for name in snapshot.invalid if name in self.index]] = False
        value[self.is_ammeter] = abs(value[self.is_ammeter])
        value[~usable], angle[~usable] = np.nan, 0.0
        z, (scalars, phasors) = np.empty(len(self.row_meter)), self._by_shape
        z[self.first_row[scalars]] = value[scalars] + self._angle_offset[scalars]
        first, size, angle = self.first_row[phasors], value[phasors], angle[phasors]
        z[first], z[first + 1] = size * np.cos(angle), size * np.sin(angle)
        return z

    def pack(self, snapshot: Snapshot) -> Snapshot:
        """Convert a snapshot to its compact form.

        Args:
            snapshot: Readings in the meters' own units.
        Returns:
            The snapshot with its readings in `packed`. Readings of unknown ids are left out.
        Raises:
            InputError: A reading has the wrong shape, or a compact snapshot is for other meters.
        """
        return self._order.pack(snapshot)

    def sizes(self, z: Floats) -> Floats:
        """Reduce values of shape (rows,) to each meter's absolute value, or phasor magnitude."""
        return np.sqrt(self.reduced(z * z))

    def reduced(self, by_row: Floats, join: np.ufunc = np.add) -> Floats:
        """Reduce values of shape (rows,) to shape (meters,), joining each phasor's two."""
        if len(by_row) == len(self):
            return by_row
        if len(by_row) == 2 * len(self):
            return np.asarray(join(by_row[::2], by_row[1::2]))
        return np.asarray(join.reduceat(by_row, self.first_row))

    def rows_of(self, chosen: Indices) -> Indices:
        """Return the rows of these meters, meter after meter."""
        first, width = self.first_row[chosen], len(self.row_meter) / len(self._meters)
        if width == 1 or not len(first):
            return first
        if width < 2:
            return ranges(first, 1 + self.is_phasor[chosen])
        rows = first.repeat(2)
        rows[1::2] += 1
        return rows

    def unknown(self, snapshot: Snapshot) -> tuple[str, ...]:
        """Return the ids in a snapshot that belong to no meter, sorted."""
        values = () if self._order.is_order_of(snapshot.values) else snapshot.values
        unknown = filterfalse(self.index.__contains__, chain(values, snapshot.invalid))
        return tuple(sorted(set(unknown)))

    def readings(self, z: Floats, chosen: Indices | None = None) -> dict[str, Reading]:
        """Convert a measurement vector to a snapshot's values: the inverse of `rows`.

        Args:
            z: Shape (rows,), in pu and radians.
            chosen: The indices of the meters wanted. By default, all.
        Returns:
            By meter id, a value in the meter's unit, or a phasor's magnitude and angle.
        """
        chosen = np.arange(len(self)) if chosen is None else chosen
        columns = chosen, self.is_phasor[chosen], *self.in_own_units(z, chosen).T
        return {
            self.ids[meter]: (value, angle) if is_phasor else value
            for meter, is_phasor, value, angle in zip(*(c.tolist() for c in columns), strict=True)
        }

    def in_own_units(self, z: Floats, chosen: Indices | slice = slice(None)) -> Floats:
        """Convert a measurement vector to the meters' own units, as an array.

        Args:
            z: Shape (rows,), in pu and radians.
            chosen: The indices of the meters wanted. By default, all.
        Returns:
            Shape (meters, 2): each value in its meter's unit, and a phasor's angle or else NaN.
        """
        first, is_phasor, gain = self.first_row[chosen], self.is_phasor[chosen], self._gain[chosen]
        offset = self._angle_offset[chosen]
        phasor = (z[first] + 1j * z[first + is_phasor]) * np.exp(-1j * offset) / gain
        plain = (z[first] - offset) / np.where(self.is_ammeter[chosen], abs(gain), gain)
        angle = np.where(is_phasor, np.angle(phasor) / self._angle_gain[chosen], np.nan)
        return np.column_stack([np.where(is_phasor, abs(phasor), plain), angle])

    @cached_property
    def polarity(self) -> Floats:
        """For each meter, -1 if a negative scale reverses its sign, and else 1."""
        return np.where(self.is_ammeter, 1.0, np.sign(self._gain))

    @cached_property
    def _exact(self) -> Indices:
        return np.flatnonzero(self.sigma == 0)

    @cached_property
    def _by_shape(self) -> tuple[Indices, Indices]:
        return np.flatnonzero(~self.is_phasor), np.flatnonzero(self.is_phasor)

    @cached_property
    def _least(self) -> Floats:
        """In the meters' own units. Noise may take a magnitude near zero just below it."""
        return np.where(self._signed, -np.inf, -10 * self.sigma / abs(self._gain))

    @cached_property
    def _largest(self) -> Floats:
        largest = np.full(len(self), ABSURD_POWER_MVA / self.network.base_mva)
        largest[self.is_voltage] = ABSURD_VOLTAGE_PU
        largest[self.kind == "va"] = ABSURD_ANGLE_RAD
        return largest

    @cached_property
    def _order(self) -> MeterOrder:
        return MeterOrder(self)

    def _gather(self, snapshot: Snapshot) -> tuple[Floats, Floats]:
        numbers, first = np.asarray(self._order.numbers(snapshot), float), self.first_row
        return numbers[first], np.where(self.is_phasor, numbers[first + self.is_phasor], 0.0)


def faults_without_network(meters: Sequence[Meter]) -> list[Fault]:
    """List what is wrong with meters whatever their network: repeated ids, kinds and numbers."""
    own = (_of_meter(meter, fault) for meter in meters for fault in _own_faults(meter))
    return sorted([*_repeated_ids(meters), *own], key=lambda fault: fault.line or 0)


def _repeated_ids(meters: Sequence[Meter]) -> Iterator[Fault]:
    seen: dict[str, Meter] = {}
    for meter in meters:
        if first := seen.get(meter.id):
            where = f", first on line {first.line}" if first.line else ""
            yield Fault(f"id {meter.id!r} is used twice{where}", "id", line=meter.line)
        seen.setdefault(meter.id, meter)


def _of_meter(meter: Meter, fault: Fault) -> Fault:
    return Fault(f"meter {meter.id!r:.60}: {fault.cause}", fault.field, line=meter.line)


def _place_all(network: Network, meters: tuple[Meter, ...]) -> list[_Location]:
    faults = [*_repeated_ids(meters)] if meters else [Fault("there are no meters")]
    placed = []
    for meter in meters:
        try:
            placed.append(_place(network, meter))
        except InputError as error:
            faults.extend(_of_meter(meter, fault) for fault in error.faults)
    raise_if_any(sorted(faults, key=lambda fault: fault.line or 0))
    return placed


def _place(network: Network, meter: Meter) -> _Location:
    raise_if_any(_own_faults(meter))
    site = find_site(network, meter)
    base_kv = float(network.buses.base_kv[site.bus])
    gain = meter.scale * per_unit(meter.kind, meter.unit, network.base_mva, base_kv)
    low, high = SIGMA_RANGE_PU
    if meter.sigma and not low <= abs(meter.sigma * gain) <= high:
        cause = f"sigma is {abs(meter.sigma * gain):g} pu; give {low:g} to {high:g}, or 0 for exact"
        raise InputError(Fault(cause, "sigma"))
    return _Location(*site, gain, radians_per(meter.angle_unit))


def _own_faults(meter: Meter) -> Iterator[Fault]:
    on_branch = meter.to_bus is not None or meter.branch is not None
    if not meter.id:
        yield Fault("the id is empty", "id")
    if meter.kind not in UNITS:
        yield Fault(f"{meter.kind!r:.40} is not one of {', '.join(UNITS)}", "kind")
    if meter.kind in BUS_KINDS and on_branch:
        yield Fault(f"a {meter.kind} meter is at a bus, not on a branch", "to_bus")
    if meter.equipment is not None and (meter.bus or on_branch):
        yield Fault("give equipment, or bus with to_bus or branch, but not both", "equipment")
    if meter.side is not None and meter.equipment is None:
        yield Fault("a side needs equipment", "side")
    if meter.kind == "im" and not on_branch and meter.equipment is None:
        yield Fault("an im meter is on a branch: give to_bus or branch", "to_bus")
    if meter.to_bus is not None and meter.branch is not None:
        yield Fault("give to_bus or branch, not both", "branch")
    if meter.circuit is not None and meter.to_bus is None:
        yield Fault("a circuit needs to_bus", "circuit")
    if not 0 <= meter.sigma < math.inf:
        yield Fault(f"sigma must be a positive number, or 0 for exact, not {meter.sigma}", "sigma")
    if not 0 < abs(meter.scale) < math.inf or (meter.kind == "vm" and meter.scale < 0):
        yield Fault(f"{meter.scale} cannot be the scale of this meter", "scale")
    if not math.isfinite(meter.angle_offset):
        yield Fault(f"{meter.angle_offset} is not an angle", "angle_offset")
    if meter.angle_offset and meter.kind not in (*PHASOR_KINDS, "va"):
        yield Fault(f"a {meter.kind} meter has no angle to offset", "angle_offset")
    if meter.angle_unit is not None and meter.kind not in PHASOR_KINDS:
        yield Fault("angle_unit is for phasors; a va meter's goes under unit", "angle_unit")
    if not 0 <= meter.sigma_angle < math.inf:
        yield Fault(
            f"sigma_angle must be a positive number, not {meter.sigma_angle}", "sigma_angle"
        )
    elif meter.sigma_angle and (meter.kind not in PHASOR_KINDS or not meter.sigma):
        yield Fault("sigma_angle is for phasors that have a sigma", "sigma_angle")
