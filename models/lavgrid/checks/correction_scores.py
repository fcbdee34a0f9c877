"""Scores each candidate correction of a meter against the value that the other meters predict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lavgrid.bad_data.normalised_residuals import TWIN_SQUARES
from lavgrid.checks.corrections import Correction, candidate_corrections
from lavgrid.checks.leave_one_out import Fitted
from lavgrid.checks.sample import SnapshotSample
from lavgrid.numerics.arrays import Floats, Mask, wrap

MIN_GAIN_SQUARES = 36.0
"""The least that a correction must take off the sum of squares, over all snapshots. Noise alone
does so with probability 2e-9."""

REMAINING_MISFIT_SHARE = 0.05
"""The share of the misfit that a correction may leave beyond noise, since the fit is linearised and
other meters may be wrong."""

FAR_OFF_SQUARES = 50.0**2
"""Any reading shrinks to zero in a small enough unit. So where the other meters predict about zero,
only a misfit this large is attributed to the unit."""

ABSURD_SQUARES = 1e30


@dataclass(frozen=True, eq=False)
class ProposedCorrection:
    """The best correction of one meter, and which of its readings to exclude, by snapshot."""

    place: int
    gain: float
    """The reduction in the sum of squares."""
    correction: Correction
    excluded: Mask
    values: Floats
    """The meter's rows after the change, in per unit, shape (snapshots, rows)."""


class CorrectionScores:
    """The misfit of one meter under each candidate correction.

    Arrays are indexed by snapshot, correction and row. A squared misfit above `limit` is too large
    to be noise.
    """

    def __init__(
        self,
        sample: SnapshotSample,
        fits: Sequence[Fitted],
        place: int,
        current: Correction,
        limit: float,
    ) -> None:
        meter, self._place, self._limit = sample.meters[place], place, limit
        self._options = [Correction(), *candidate_corrections(meter, sample.network)]
        self._current = self._options.index(current)
        self._corrected, sigma = sample.in_per_unit(place, self._options)
        predictions = np.array([fit.others_give(place) for fit in fits])
        self._predicted, variance = predictions.swapaxes(0, 1)
        error = self._corrected - self._predicted[:, None]
        error = wrap(error) if meter.kind == "va" else error
        # A correction must not win only because it widens the sigma.
        self._spread = variance[:, None] + np.minimum(sigma, sigma[self._current])[:, None] ** 2
        absurd = np.isnan(self._corrected[:, self._current, 0])
        self._checkable = sample.sent[:, place] & (absurd | np.isfinite(variance).all(axis=1))
        squares = np.nan_to_num((error**2 / self._spread).sum(axis=2), nan=ABSURD_SQUARES)
        self._squares = squares * self._checkable[:, None]
        self._before = self._squares[:, self._current]

    def best(self) -> ProposedCorrection:
        """Choose the simplest of the best corrections, and exclude readings that still misfit."""
        explains, before = self._explains(), self._before[:, None]
        gains = np.where(explains, before - self._squares, 0.0).sum(axis=0)
        able = (2 * explains.sum(axis=0) > self._checkable.sum()) & (gains > MIN_GAIN_SQUARES)
        best = self._current
        if able.any():
            left = np.where(explains, self._squares, np.minimum(before, self._limit)).sum(axis=0)
            best = int(np.argmax(able & (left <= left[able].min() + TWIN_SQUARES)))
        excluded = (self._squares[:, best] > self._limit) & ~explains[:, best]
        # Excluding a reading always removes its misfit, so it scores less than a correction.
        removed = (1 - REMAINING_MISFIT_SHARE) * self._before[excluded]
        gain = (removed - self._limit / 2).clip(0).sum()
        values = np.where(excluded[:, None], self._predicted, self._corrected[:, best])
        return ProposedCorrection(
            self._place, gain + gains[best], self._options[best], excluded, values
        )

    def _explains(self) -> Mask:
        before, size = self._before[:, None], np.linalg.norm(self._corrected, axis=2)
        near = self._squares <= np.maximum(self._limit, REMAINING_MISFIT_SHARE * before)
        nonzero = (self._predicted**2 / self._spread[:, self._current]).sum(axis=1) > self._limit
        shrinks = size < size[:, [self._current]] / 2
        informative = ~shrinks | nonzero[:, None] | (before > FAR_OFF_SQUARES)
        return np.asarray(self._checkable[:, None] & near & informative)
