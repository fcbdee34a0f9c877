"""A few snapshots as they were sent, to be read with some meters described in another way."""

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
"""By the meter's place."""

USUAL_SIGMA_SHARE = 0.02

BELIEVABLE_VM_PU = (0.7, 1.3)
WILD_FACTOR = 10.0
WILD_SIGMAS = 30.0
"""Any other reading is wild beyond so many times its value in the network file's power flow,
and so many sigmas more. That is no fault yet: it only has to be vouched for by the others."""


class Sample:
    """Its masks are by snapshot and meter."""

    def __init__(self, model: Model, snapshots: Sequence[Snapshot]) -> None:
        self.model, self.meters, self.network = model, model.meters, model.meters.network
        self.snapshots = snapshots = sorted(
            snapshots, key=lambda snapshot: np.isnan(numbers_in(model.meters, snapshot)).sum()
        )
        """The fullest first."""
        self._numbers = np.array([numbers_in(self.meters, snapshot) for snapshot in snapshots])
        first = self._numbers[:, self.meters.first_row]
        self.sent: Mask = ~np.isnan(first) & (self.meters.sigma > 0)
        self.size: Floats = np.nanmedian(np.where(self.sent.any(axis=0), abs(first), 0), axis=0)
        """For each meter, the median size of what it sends."""

    @cached_property
    def expected(self) -> Floats:
        """The rows in the network file's power flow, or else at nominal voltage."""
        topology = Topology(self.network)
        model, variables = AcModel(topology, self.meters), solve_power_flow(topology)
        return model.predict(model.flat_start()) if variables is None else model.measure(variables)

    @cached_property
    def _usual(self) -> dict[str, float]:
        """For each kind of meter, the size of a reading in per unit."""
        size, kinds = self.meters.sizes(self.expected), self.meters.kind
        return {kind: float(size[kinds == kind].mean()) or 1.0 for kind in set(kinds.tolist())}

    def mended(self, place: int, remedy: Correction) -> Meter:
        meter = self.meters[place]
        return remedy.applied(meter, self.network, USUAL_SIGMA_SHARE * self._usual[meter.kind])

    def under(self, cure: Corrections) -> Meters:
        listed = (self.mended(k, cure[k]) if k in cure else m for k, m in enumerate(self.meters))
        return Meters(self.network, listed) if cure else self.meters

    def reading(self, snapshot: int, place: int) -> Reading:
        first = self.meters.first_row[place]
        value, *angle = self._numbers[snapshot, first : first + 1 + self.meters.is_phasor[place]]
        return (float(value), float(angle[0])) if angle else float(value)

    def meant(self, place: int, remedies: Sequence[Correction]) -> tuple[Floats, Floats]:
        """One meter in per unit: its rows by snapshot and remedy, and its sigma by remedy."""
        ids = list(map(str, range(len(remedies))))
        mended = (replace(self.mended(place, r), id=n) for n, r in zip(ids, remedies, strict=True))
        meters = Meters(self.network, mended)
        readings = (self.reading(snapshot, place) for snapshot in range(len(self.snapshots)))
        rows = np.array([meters.rows(Snapshot(dict.fromkeys(ids, one))) for one in readings])
        return rows.reshape(len(self.snapshots), len(ids), -1), meters.sigma

    def wild(self, meters: Meters) -> Mask:
        """The readings that are absurd, or so far out that they could wreck a fit."""
        size = np.array([meters.sizes(meters.rows(snapshot)) for snapshot in self.snapshots])
        low, high = BELIEVABLE_VM_PU
        largest = WILD_FACTOR * meters.sizes(self.expected) + WILD_SIGMAS * meters.sigma
        largest[meters.kind == "va"] = np.inf
        tame = np.where(meters.is_voltage, (low < size) & (size < high), size <= largest)
        return np.asarray(self.sent & ~tame)


def numbers_in(meters: Meters, snapshot: Snapshot) -> Floats:
    """A snapshot's readings by row as they were sent, however absurd. NaN where there is none."""
    packed = meters.pack(snapshot).packed
    assert packed is not None
    invalid = [meters.index[name] for name in snapshot.invalid if name in meters.index]
    lacking = [*invalid, *meters.row_meter[~np.isfinite(packed.numbers)]]
    return np.where(np.isin(meters.row_meter, lacking), np.nan, packed.numbers)
