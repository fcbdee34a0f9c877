"""One meter against what the others give for it, under each remedy that fits its kind."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lavgrid.bad_data.normalised_residuals import TWIN_SQUARES
from lavgrid.checks.corrections import Correction, remedies
from lavgrid.checks.leave_one_out import Fitted
from lavgrid.checks.sample import Sample
from lavgrid.numerics.arrays import Floats, Mask, wrap

CONVINCING_SQUARES = 36.0
"""What a remedy must gain over all snapshots. Noise gives that twice in 1e9."""

LEFT_OF_THE_MISFIT = 0.05
"""What a remedy may leave beyond noise: the fit is linearised, and other meters may be wrong."""

FAR_OFF_SQUARES = 50.0**2
"""Any reading shrinks to zero in a small enough unit. Where the others give about zero, only a
misfit as large as this is put down to the unit."""

ABSURD_SQUARES = 1e30


@dataclass(frozen=True, eq=False)
class Step:
    """What would best be done about one meter. Its arrays are by snapshot."""

    place: int
    gain: float
    """What it takes from the sum of squares."""
    remedy: Correction
    aside: Mask
    values: Floats
    """The rows that the fits should then hold."""


class Evidence:
    """Its arrays are by snapshot, then remedy, then row. A misfit beyond `limit` is no noise."""

    def __init__(
        self, sample: Sample, fits: Sequence[Fitted], place: int, now: Correction, limit: float
    ) -> None:
        meter, self._place, self._limit = sample.meters[place], place, limit
        self._options = [Correction(), *remedies(meter, sample.network)]
        self._now = self._options.index(now)
        self._meant, sigma = sample.meant(place, self._options)
        self._given, variance = np.array([fit.others_give(place) for fit in fits]).swapaxes(0, 1)
        error = self._meant - self._given[:, None]
        error = wrap(error) if meter.kind == "va" else error
        # A remedy must not win by its wider sigma alone.
        self._spread = variance[:, None] + np.minimum(sigma, sigma[self._now])[:, None] ** 2
        absurd = np.isnan(self._meant[:, self._now, 0])
        self._told = sample.sent[:, place] & (absurd | np.isfinite(variance).all(axis=1))
        squares = np.nan_to_num((error**2 / self._spread).sum(axis=2), nan=ABSURD_SQUARES)
        self._squares = squares * self._told[:, None]
        self._before = self._squares[:, self._now]

    def step(self) -> Step:
        """The plainest of the best remedies. With none, the readings that misfit go aside."""
        explains, before = self._explains(), self._before[:, None]
        gains = np.where(explains, before - self._squares, 0.0).sum(axis=0)
        able = (2 * explains.sum(axis=0) > self._told.sum()) & (gains > CONVINCING_SQUARES)
        best = self._now
        if able.any():
            left = np.where(explains, self._squares, np.minimum(before, self._limit)).sum(axis=0)
            best = int(np.argmax(able & (left <= left[able].min() + TWIN_SQUARES)))
        aside = (self._squares[:, best] > self._limit) & ~explains[:, best]
        # To set a reading aside always explains it, so that counts for less than a remedy.
        gain = ((1 - LEFT_OF_THE_MISFIT) * self._before[aside] - self._limit / 2).clip(0).sum()
        values = np.where(aside[:, None], self._given, self._meant[:, best])
        return Step(self._place, gain + gains[best], self._options[best], aside, values)

    def _explains(self) -> Mask:
        before, size = self._before[:, None], np.linalg.norm(self._meant, axis=2)
        near = self._squares <= np.maximum(self._limit, LEFT_OF_THE_MISFIT * before)
        nonzero = (self._given**2 / self._spread[:, self._now]).sum(axis=1) > self._limit
        shrinks = size < size[:, [self._now]] / 2
        telling = ~shrinks | nonzero[:, None] | (before > FAR_OFF_SQUARES)
        return np.asarray(self._told[:, None] & near & telling)
