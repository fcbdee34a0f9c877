"""The order of a meters file, and the conversion between readings by id and readings in order."""

import hashlib
import struct
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, compress
from typing import Any

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.measurement.meter import PHASOR_KINDS, Meter
from lavgrid.measurement.snapshot import Packed, Reading, Snapshot
from lavgrid.numerics.arrays import Floats, Indices, Mask

_NO_PHASOR = (None, None)


class MeterOrder:
    """Where each meter's reading stands in a compact or binary snapshot. It needs no network.

    Args:
        meters: The meters, in the order of their file.
    Attributes:
        ids: The meters' ids.
        is_phasor: By meter, whether it has two numbers, a magnitude and an angle.
        first_row: The place of each meter's first number, of shape (meters,).
        size: How many numbers a snapshot has.
    """

    def __init__(self, meters: Iterable[Meter]) -> None:
        self.meters = tuple(meters)
        self.ids = tuple(meter.id for meter in self.meters)
        self.is_phasor: Mask = np.array([meter.kind in PHASOR_KINDS for meter in self.meters], bool)
        widths = 1 + self.is_phasor
        self.first_row: Indices = np.cumsum(widths) - widths
        self.size = int(widths.sum())

    @cached_property
    def fingerprint(self) -> str:
        """The hash that a snapshot carries as `meter_order`."""
        shapes = zip(self.ids, self.is_phasor.tolist(), strict=True)
        names = (f"{name}.mag\n{name}.ang" if is_phasor else name for name, is_phasor in shapes)
        return hashlib.sha256("\n".join(names).encode()).hexdigest()[:16]

    @cached_property
    def index(self) -> dict[str, int]:
        """Each meter's position, by id."""
        return {name: place for place, name in enumerate(self.ids)}

    def is_order_of(self, names: Collection[str]) -> bool:
        """Whether these are all the ids, in order. That is quicker to see than to look each up."""
        return len(names) == len(self.ids) and tuple(names) == self.ids

    def numbers(self, snapshot: Snapshot) -> Floats:
        """Put a snapshot's readings in order. Those of unknown ids are left out.

        Returns:
            Shape (size,), in the meters' own units. NaN where there is no reading.
        Raises:
            InputError: A reading has the wrong shape, or the snapshot is in another order.
        """
        if snapshot.packed is not None:
            return self._checked(snapshot.packed)
        values, numbers = snapshot.values, np.empty(self.size)
        readings = list(values.values() if self.is_order_of(values) else map(values.get, self.ids))
        scalars, phasors = (list(compress(readings, chosen)) for chosen in self._by_shape)
        try:
            plain, polar = as_floats(scalars).reshape(len(scalars)), _as_pairs(phasors)
        except (ValueError, TypeError, OverflowError):
            raise InputError(*self._misshapen(snapshot)) from None
        numbers[self.first_row[~self.is_phasor]] = plain
        first = self.first_row[self.is_phasor]
        numbers[first], numbers[first + 1] = polar.T
        return numbers

    def pack(self, snapshot: Snapshot) -> Snapshot:
        """Convert a snapshot to its compact form. It raises InputError as `numbers` does."""
        packed = Packed(self.fingerprint, self.numbers(snapshot).copy())
        return replace(snapshot, values={}, packed=packed)

    def unpack(self, snapshot: Snapshot) -> Snapshot:
        """Give a snapshot its readings by id, without the meters that have none.

        Raises:
            InputError: The snapshot is in another order.
        """
        if snapshot.packed is None:
            return snapshot
        numbers = self._checked(snapshot.packed)
        first, second = numbers[self.first_row], numbers[self.first_row + self.is_phasor]
        rows = zip(self.ids, first.tolist(), second.tolist(), self.is_phasor.tolist(), strict=True)
        values: dict[str, Reading] = {
            name: (value, angle) if is_phasor else value
            for name, value, angle, is_phasor in compress(rows, (~np.isnan(first)).tolist())
        }
        return replace(snapshot, values=values, packed=None)

    @cached_property
    def _by_shape(self) -> tuple[list[bool], list[bool]]:
        return (~self.is_phasor).tolist(), self.is_phasor.tolist()

    def _checked(self, packed: Packed) -> Floats:
        if packed.meter_order != self.fingerprint:
            theirs, ours = packed.meter_order, self.fingerprint
            cause = f"{theirs!r:.40} is of other meters: these have {ours!r}"
            raise InputError(Fault(cause, "meter_order"))
        if len(packed.numbers) != self.size:
            cause = f"expected {self.size} numbers for these meters, got {len(packed.numbers)}"
            raise InputError(Fault(cause, "values"))
        return packed.numbers

    def _misshapen(self, snapshot: Snapshot) -> Iterator[Fault]:
        for name, is_phasor in zip(self.ids, self.is_phasor, strict=True):
            if (reading := snapshot.values.get(name)) is None:
                continue
            try:
                fits = np.array(reading, float).shape == ((2,) if is_phasor else ())
            except (ValueError, TypeError, OverflowError):
                fits = False
            if not fits:
                wanted = "[magnitude, angle]" if is_phasor else "one number"
                yield Fault(f"expected {wanted}, got {reading!r:.60}", f"values.{name}")


def as_floats(numbers: Sequence[Any]) -> Floats:
    """Convert a list as `np.array` does, with NaN for None. `struct` is three times as quick."""
    floats = np.empty(len(numbers))
    try:
        struct.Struct(f"{len(numbers)}d").pack_into(floats.data, 0, *numbers)
    except (struct.error, TypeError):
        return np.array(numbers, float)
    return floats


def _as_pairs(readings: Sequence[Any]) -> Floats:
    """Shape (readings, 2). numpy reads a flat run of numbers far faster than many small tuples."""
    kinds = set(map(type, readings))
    if type(None) in kinds:
        readings = [_NO_PHASOR if reading is None else reading for reading in readings]
    if kinds <= {tuple, list, type(None)} and set(map(len, readings)) == {2}:
        return as_floats(list(chain.from_iterable(readings))).reshape(len(readings), 2)
    return np.array(readings, float).reshape(len(readings), 2)
