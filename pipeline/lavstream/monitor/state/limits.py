"""Limit alarms, which allow for the error bars and have a dead band.

An alarm is raised when a value's whole confidence interval is beyond its limit. It is cleared when
the value itself is back within the limit. The dead band between the two is as wide as the noise,
so a value near either point does not make the alarm come and go.
"""

from collections.abc import Collection, Sequence
from datetime import datetime
from statistics import NormalDist

import numpy as np

from lavgrid import Switching
from lavgrid._service import Floats
from lavstream.messages import EstimateMessage
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.frames import ResultFrame, Violations
from lavstream.monitor.state.values import bus_column, flows_of, loading_sd_percent, vm_limits

CONFIDENCE = 0.95
"""The chance that all true values are within their intervals. Intervals that each held with this
chance would raise false alarms all the time on a large grid."""

LEAST_BAND_PU = 0.002
"""A generator that holds its bus at the limit is estimated a little above it half of the time."""

FULL_LOAD_PERCENT = 100.0
LEAST_BAND_PERCENT = 1.0

FAST_SECONDS = 2.0
"""Of checks that are closer than this by the data's clock, two in a row must raise an alarm.
Otherwise noise would raise one every few minutes at a bus that is held at its limit."""


class LimitAlarms:
    """One grid's limit alarms. `standing` has those of the last check."""

    def __init__(self) -> None:
        self.standing = self._found = Violations()
        self._checked: datetime | None = None

    def check(
        self, frame: ResultFrame, display: DisplayData | None, switching: Switching | None
    ) -> None:
        """Raise and clear alarms by a frame. The other arguments are as for `_find_violations`."""
        found = _find_violations(frame.estimate, display, switching, self.standing)
        self.standing = found
        if self._checked and abs((frame.time - self._checked).total_seconds()) < FAST_SECONDS:
            before = {kind: {*names} for kind, names in vars(self._found).items()}
            twice = ((*filter(before[k].__contains__, names),) for k, names in vars(found).items())
            self.standing = Violations(*twice)
        self._found, self._checked = found, frame.time


def _find_violations(
    estimate: EstimateMessage,
    display: DisplayData | None,
    switching: Switching | None,
    before: Violations,
) -> Violations:
    """Find the limit alarms of one estimate.

    Args:
        estimate: The estimate.
        display: Its grid's files, if they were given and fit it.
        switching: Its switching state, if that is known.
        before: The alarms that stood until now.
    """
    buses, vm, sd = estimate.buses, bus_column(estimate, "vm_pu"), bus_column(estimate, "vm_sd_pu")
    low, high = vm_limits(display, len(buses))
    rated = display is not None and (display.limits.rating_mva > 0).any()
    with np.errstate(all="ignore"):
        overloaded = before.overloaded if rated and switching is None else ()
        if flows := flows_of(estimate, display if rated else None, switching):
            excess, bars = flows.loading_percent - FULL_LOAD_PERCENT, loading_sd_percent(flows)
            overloaded = _beyond(
                flows.branches, excess, bars, LEAST_BAND_PERCENT, before.overloaded
            )
        return Violations(
            _beyond(buses, low - vm, sd, LEAST_BAND_PU, before.low),
            _beyond(buses, vm - high, sd, LEAST_BAND_PU, before.high),
            overloaded,
        )


def _beyond(
    names: Sequence[str], excess: Floats, sd: Floats, least_band: float, before: Collection[str]
) -> tuple[str, ...]:
    if not len(over := np.flatnonzero(excess > 0)):
        return ()
    sds, standing = -NormalDist().inv_cdf((1 - CONFIDENCE) / (2 * len(names))), {*before}
    raised = excess > np.fmax(sds * sd, least_band)
    rows = over[np.argsort(-excess[over], kind="stable")].tolist()
    return tuple(names[row] for row in rows if raised[row] or names[row] in standing)
