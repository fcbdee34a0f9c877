"""Detection of a change in the grid since the last scan, from the phasors alone."""

import math
from collections.abc import Mapping

import numpy as np

STEP_RATIO, FEW_PHASORS, RATIO_PER_LOG = 16.0, 16, 4.0
"""A phasor has stepped if the square of its movement is STEP_RATIO times the usual. Among more than
a few, noise reaches that too often, so the ratio grows with the logarithm of their number."""

CLEAR_RATIO = 2.0
"""A step within this many times that limit may be noise, and must last for a second frame."""

LEAST_STEP = 0.001
"""A smaller share of a phasor's magnitude is within the accuracy of any SCADA meter."""

RAMP_STEP, RAMP_SHARE = 0.02, 0.25
"""However usual it is, the grid has changed once this share of the phasors has moved so far."""

LEARNT_FRAMES = 600
LEAST_FRAMES, YOUNG_FRAMES = 4, 20
"""The usual movement is a mean over up to LEARNT_FRAMES. It is not used until it rests on the least
number, and is widened while it is young."""

SMOOTHED_FRAMES = 4


class StepDetector:
    """Compares each frame with the phasors as they were at the last scan or the last change.

    It needs no sigmas, since it learns each phasor's noise and its usual movement within a scan.
    One phasor that jumps alone is more likely faulty, and then the scan is needed to outvote it.
    """

    def __init__(self) -> None:
        self._rows: dict[str, int] = {}
        self._values = np.empty((3, 0), complex)
        """By phasor: its last value, its smoothed value, and the value to compare with."""
        self._learnt = np.empty((3, 0))
        """By phasor: the mean squares of its noise and of its movement, and the frames in them."""
        self._calm_frames, self._suspected = 0, False

    def scanned(self) -> None:
        """Compare from now on with the present state."""
        self._values[2] = self._values[1]

    def has_changed(self, phasors: Mapping[str, complex]) -> bool:
        """Take new phasors on a steady reference, and tell whether the grid has changed."""
        new = {name: phasor for name, phasor in phasors.items() if name not in self._rows}
        rows = [self._rows[name] for name in phasors if name not in new]
        now = np.array([phasor for name, phasor in phasors.items() if name not in new], complex)
        self._add(new)
        if not rows:
            return False
        (last, smooth, base), (noise, usual, frames) = self._values[:, rows], self._learnt[:, rows]
        moved, size = abs(now - base) ** 2, abs(base) ** 2
        crowd = RATIO_PER_LOG * math.log(max(len(rows) / FEW_PHASORS, 1))
        ratio = (STEP_RATIO + crowd) * (1 + (YOUNG_FRAMES / np.maximum(frames, 1)) ** 2)
        limit, noise_limit = (
            np.where(frames >= LEAST_FRAMES, np.maximum(ratio * mean, LEAST_STEP**2 * size), np.inf)
            for mean in (usual, noise)
        )
        ramped = (moved > np.maximum(noise_limit, RAMP_STEP**2 * size)).sum()
        stepped, least = (moved > limit).sum(), min(2, len(rows))
        suspected = bool(stepped >= least or ramped >= max(least, RAMP_SHARE * len(rows)))
        clear = (moved > CLEAR_RATIO * limit).sum() >= least
        changed = bool(clear or (suspected and self._suspected))
        self._suspected = suspected and not changed

        share = 1 / np.minimum(frames + 1, LEARNT_FRAMES)
        noise += share * (np.minimum(abs(now - last) ** 2 / 2, noise_limit) - noise)
        usual += share * (np.minimum(moved, limit) - usual)
        self._learnt[:, rows] = noise, usual, frames + 1
        self._calm_frames = 1 if changed else self._calm_frames + 1
        smooth += (now - smooth) / min(self._calm_frames, SMOOTHED_FRAMES)
        # One frame is too noisy to compare with, so the first few after a change are averaged.
        self._values[:, rows] = (
            now,
            smooth,
            smooth if self._calm_frames <= SMOOTHED_FRAMES else base,
        )
        return changed

    def _add(self, phasors: dict[str, complex]) -> None:
        if phasors:
            self._rows |= {name: row for row, name in enumerate(phasors, start=len(self._rows))}
            self._values = np.hstack([self._values, np.tile([*phasors.values()], (3, 1))])
            self._learnt = np.hstack([self._learnt, np.zeros((3, len(phasors)))])
