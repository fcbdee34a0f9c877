"""How well the other meters predict those that a plan outvotes."""

from functools import cached_property

import numpy as np

from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.numerics.gain import Gain, GainPattern

PREDICTION_SIGMAS = 3.5
"""LAV takes an outvoted meter's quantity from the others, in every snapshot. A plan lowers a weight
only if least squares on them would give it to within this many of the meter's own sigmas."""

TRACE_WEIGHT = 1e-3
"""Stands for none, so that the gain can be factored whichever meters are left out."""

RANKING_DIGITS = 3
"""Variances are ranked by so many decimals of their logarithm, so that round-off decides no tie."""


class Prediction:
    """The variances with which metered quantities are estimated when some meters have no say.

    Args:
        jacobian: H, with each row over its sigma.
        gain: The gain of the meters that take part.
        in_gain: By row, the factor with which it enters that gain.
    """

    def __init__(self, jacobian: WeightedJacobian, gain: Gain, in_gain: Floats) -> None:
        self._jacobian, self._gain, self._in_gain = jacobian, gain, in_gain

    @cached_property
    def poor_alone(self) -> Mask:
        """By meter, whether the others predict it too poorly even if they all keep their weight."""
        variances = self._variances(np.zeros(len(self._jacobian), bool))
        in_gain = self._in_gain[self._jacobian.first_row] > 0
        limit = PREDICTION_SIGMAS**2
        return variances > np.where(in_gain, limit / (1 + limit), limit)

    def needed(self, lowered: Mask) -> Mask:
        """Of the `lowered` meters, those that must keep their weight for the rest to be predicted.

        Each round gives it back to the worst predicted meter of every neighbourhood.
        """
        left = lowered.copy()
        while left.any():
            variances = self._variances(left)
            if not (poor := left & (variances > PREDICTION_SIGMAS**2)).any():
                break
            rank = -np.log(np.maximum(variances, 1.0)).round(RANKING_DIGITS)
            left &= ~self._jacobian.local_minima(poor, rank)
        return lowered & ~left

    @cached_property
    def _pattern(self) -> GainPattern:
        return GainPattern(self._jacobian.matrix)

    def _variances(self, without: Mask) -> Floats:
        jacobian, like = self._jacobian, self._gain
        weights = self._in_gain * np.where(without, TRACE_WEIGHT, 1.0)[jacobian.row_meter]
        gain = Gain(jacobian.matrix, weights, like.free, like.ridge, self._pattern)
        return np.maximum.reduceat(gain.row_variances, jacobian.first_row)
