"""A sample of raw snapshots, which can be converted to per unit under different corrections."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lavgrid.checks.corrections import Correction
from lavgrid.checks.network_and_meters import Model
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.snapshot import Reading, Snapshot
from lavgrid.numerics.arrays import Floats, Mask

Corrections: TypeAlias = Mapping[int, Correction]
"""Keyed by the meter's index."""

USUAL_SIGMA_SHARE = 0.02

PLAUSIBLE_VM_PU = (0.7, 1.3)
IMPLAUSIBLE_FACTOR = 10.0
IMPLAUSIBLE_SIGMAS = 30.0
"""A reading other than a voltage is implausible above IMPLAUSIBLE_FACTOR times its value in the
network file's power flow, plus this many sigmas. It is then excluded until the others confirm it.
"""


class SnapshotSample:
    """A few snapshots' raw readings. Masks have the shape (snapshots, meters)."""

    def __init__(self, model: Model, snapshots: Sequence[Snapshot]) -> None:
        self.model, self.meters, self.network = model, model.meters, model.meters.network
        self.snapshots = snapshots = sorted(
            snapshots, key=lambda snapshot: np.isnan(numbers_in(model.meters, snapshot)).sum()
        )
        """Sorted so that the one with the most readings is first."""
        self._numbers = np.array([numbers_in(self.meters, snapshot) for snapshot in snapshots])
        first = self._numbers[:, self.meters.first_row]
        self.sent: Mask = ~np.isnan(first) & (self.meters.sigma > 0)
        self.size: Floats = np.nanmedian(np.where(self.sent.any(axis=0), abs(first), 0), axis=0)
        """The median magnitude of each meter's readings, in its own unit."""

    @cached_property
    def expected(self) -> Floats:
        """The rows in the network file's power flow, or else at nominal voltage."""
        topology = Topology(self.network)
        model, variables = AcModel(topology, self.meters), solve_power_flow(topology)
        if variables is None:
            return model.predict(model.flat_start())
        return model.measure(model.with_feeders(variables))

    @cached_property
    def _usual(self) -> dict[str, float]:
        """For each kind of meter, the size of a reading in per unit."""
        size, kinds = self.meters.sizes(self.expected), self.meters.kind
        return {kind: float(size[kinds == kind].mean()) or 1.0 for kind in set(kinds.tolist())}

    def corrected_meter(self, place: int, correction: Correction) -> Meter:
        meter = self.meters[place]
        return correction.applied(meter, self.network, USUAL_SIGMA_SHARE * self._usual[meter.kind])

    def corrected_meters(self, corrections: Corrections) -> Meters:
        listed = (
            self.corrected_meter(k, corrections[k]) if k in corrections else m
            for k, m in enumerate(self.meters)
        )
        return Meters(self.network, listed) if corrections else self.meters

    def reading(self, snapshot: int, place: int) -> Reading:
        first = self.meters.first_row[place]
        value, *angle = self._numbers[snapshot, first : first + 1 + self.meters.is_phasor[place]]
        return (float(value), float(angle[0])) if angle else float(value)

    def in_per_unit(self, place: int, corrections: Sequence[Correction]) -> tuple[Floats, Floats]:
        """Return one meter's rows (snapshots, corrections, rows) and sigmas (corrections,)."""
        ids = list(map(str, range(len(corrections))))
        corrected = (
            replace(self.corrected_meter(place, r), id=n)
            for n, r in zip(ids, corrections, strict=True)
        )
        meters = Meters(self.network, corrected)
        readings = (self.reading(snapshot, place) for snapshot in range(len(self.snapshots)))
        rows = np.array([meters.rows(Snapshot(dict.fromkeys(ids, one))) for one in readings])
        return rows.reshape(len(self.snapshots), len(ids), -1), meters.sigma

    def implausible(self, meters: Meters) -> Mask:
        """Return a mask of the readings that are so far out that they could wreck a fit."""
        size = np.array([meters.sizes(meters.rows(snapshot)) for snapshot in self.snapshots])
        low, high = PLAUSIBLE_VM_PU
        largest = (
            IMPLAUSIBLE_FACTOR * meters.sizes(self.expected) + IMPLAUSIBLE_SIGMAS * meters.sigma
        )
        largest[meters.kind == "va"] = np.inf
        plausible = np.where(meters.is_voltage, (low < size) & (size < high), size <= largest)
        return np.asarray(self.sent & ~plausible)


def numbers_in(meters: Meters, snapshot: Snapshot) -> Floats:
    """Return a snapshot's raw readings by row, with no range check. NaN if missing or invalid."""
    packed = meters.pack(snapshot).packed
    assert packed is not None
    invalid = [meters.index[name] for name in snapshot.invalid if name in meters.index]
    lacking = [*invalid, *meters.row_meter[~np.isfinite(packed.numbers)]]
    return np.where(np.isin(meters.row_meter, lacking), np.nan, packed.numbers)
