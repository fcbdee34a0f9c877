"""The arrays that the page shows for one estimate: voltages, limits, flows and residuals."""

from functools import cached_property
from statistics import NormalDist

import numpy as np
from msgspec import UNSET

from lavgrid import Flows, InputError, compute_flows
from lavgrid._service import USUAL_VM_PU, Floats, Mask, Residuals, resolve
from lavstream.messages import EstimateMessage
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.frames import Sample
from lavstream.monitor.state.snapshots import SolvedSnapshot

LIMIT_TOLERANCE_PU = 0.002
"""A generator that holds its bus at the limit is estimated a little above it half of the time."""

CONFIDENCE = 0.95
"""The chance that every bus's true voltage is within its interval. Intervals that each held with
this chance would raise false alarms all the time on a large grid."""


def _fits(display: DisplayData, estimate: EstimateMessage) -> bool:
    network, flows = display.network, estimate.flows
    same_branches = flows is UNSET or tuple(flows.branches) == network.branch_names
    return same_branches and tuple(estimate.buses) == network.buses.ids


class DerivedValues:
    """One estimate's arrays. Each is computed when first read, and is None if it cannot be.

    Args:
        sample: The estimate, and its snapshot if that was seen.
        display: The grid's display data, if its files were given.
    """

    def __init__(self, sample: Sample, display: DisplayData | None) -> None:
        self.sample = sample
        self.buses = tuple(sample.estimate.buses)
        self.display = display if display and _fits(display, sample.estimate) else None
        """Files that do not fit the estimate are not used."""
        self.vm_pu = np.array(sample.estimate.vm_pu, float)
        self.va_deg = np.array(sample.estimate.va_deg, float)
        self.vm_sd_pu = np.array(sample.estimate.vm_sd_pu or [None] * len(self.buses), float)
        self._references = sample.estimate.angle_references or ()

    @cached_property
    def vm_limits(self) -> tuple[Floats, Floats]:
        if self.display:
            return self.display.limits.vm_min_pu, self.display.limits.vm_max_pu
        low, high = (np.full(len(self.buses), usual) for usual in USUAL_VM_PU)
        return low, high

    @cached_property
    def out_of_limits(self) -> tuple[Mask, Mask]:
        """The buses whose whole confidence interval is too low, and those where it is too high."""
        low, high = self.vm_limits
        sds = -NormalDist().inv_cdf((1 - CONFIDENCE) / (2 * max(1, len(self.buses))))
        margin = np.fmax(sds * self.vm_sd_pu, LIMIT_TOLERANCE_PU)
        return self.vm_pu < low - margin, self.vm_pu > high + margin

    @cached_property
    def _snapshot(self) -> SolvedSnapshot | None:
        if self.display is None or self.sample.snapshot is None:
            return None
        meters = self.display.meters
        return self.sample.snapshot.solved(meters, self.vm_pu, self.va_deg, self._references)

    @cached_property
    def closed(self) -> Mask | None:
        """For each branch, whether it is closed at both ends."""
        if self.display is None or self._snapshot is None:
            return None
        try:
            positions = resolve(self.display.network, self._snapshot.switching)
        except InputError:
            return None
        return positions.from_closed & positions.to_closed

    @cached_property
    def flows(self) -> Flows | None:
        """The flows in the estimate message, or else those that follow from its voltages."""
        if (sent := self.sample.estimate.flows) is not UNSET:
            columns = {name: np.array(column, float) for name, column in sent.columns().items()}
            return Flows(tuple(sent.branches), **columns)
        if self.display is None or self._snapshot is None or self.closed is None:
            return None
        return compute_flows(
            self.display.network,
            self.vm_pu,
            self.va_deg,
            self._snapshot.switching,
            rating_mva=self.display.network.limits.rating_mva,
            angle_references=self._references,
        )

    @cached_property
    def residuals(self) -> Residuals | None:
        """In the order of the display's meters. None if a reload has changed the meters since."""
        if self.display is None or (snapshot := self._snapshot) is None:
            return None
        return snapshot.residuals if snapshot.meter_ids == self.display.meters.ids else None
