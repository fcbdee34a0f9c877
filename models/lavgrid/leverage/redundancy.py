"""The meters that all the others together predict only to within several of their sigmas."""

import numpy as np
from scipy import sparse

from lavgrid.leverage.prediction import PREDICTION_SIGMAS
from lavgrid.leverage.weighted_jacobian import WeightedJacobian, distinct
from lavgrid.numerics.arrays import Indices, Mask, Matrix, entry_rows, with_entries
from lavgrid.numerics.gain import Gain, GainPattern

DOUBT = 0.003
"""Round-off depends on the shared pattern, and so on earlier configurations. A row whose variance
is within this share of the limit is therefore judged by a solve that depends on none."""

MOST_PADDING = 1.1
"""A shared pattern that has grown by this factor is started afresh."""


class Redundancy:
    """Finds barely checked meters. The configurations of one grid share its symbolic work."""

    def __init__(self) -> None:
        self._keys: Indices = np.zeros(0, np.int64)
        self._pattern: GainPattern | None = None

    def barely_checked(self, jacobian: WeightedJacobian, gain: Gain, deciding: Mask) -> Mask:
        """By meter, whether the deciding meters predict it only to beyond PREDICTION_SIGMAS.

        Args:
            jacobian: The weighted Jacobian.
            gain: The gain of the deciding meters.
            deciding: Those that take part and can outvote others, as a mask of shape (meters,).
        """
        matrix, in_gain = jacobian.matrix, deciding[jacobian.row_meter]
        padded = self._padded(matrix)
        shared = Gain(padded, in_gain.astype(float), gain.free, gain.ridge, self._pattern)
        limit = PREDICTION_SIGMAS**2
        limits = np.where(in_gain, limit / (1 + limit), limit)
        variances = shared.row_variances.copy()
        for row in np.flatnonzero(abs(variances / limits - 1) < DOUBT).tolist():
            dense, entries = np.zeros(matrix.shape[1]), slice(*matrix.indptr[row : row + 2])
            dense[matrix.indices[entries]] = matrix.data[entries]
            variances[row] = dense @ gain.solve(dense)
        poor = np.zeros(len(jacobian), bool)
        poor[jacobian.row_meter[variances > limits]] = True
        return poor & ~jacobian.exact

    def _padded(self, matrix: Matrix) -> Matrix:
        """The matrix on the shared pattern, which first grows if it lacks an entry."""
        count, width = matrix.shape
        keys = entry_rows(matrix) * width + matrix.indices
        places = self._keys.searchsorted(keys)
        if self._pattern is None or (np.append(self._keys, -1)[places] != keys).any():
            earlier = self._keys if len(self._keys) < MOST_PADDING * len(keys) else keys
            self._keys = distinct(np.concatenate([earlier, keys]))
            starts = self._keys.searchsorted(np.arange(count + 1) * width)
            entries = np.ones(len(self._keys)), self._keys % width, starts
            self._pattern = GainPattern(sparse.csr_array(entries, matrix.shape))
            places = self._keys.searchsorted(keys)
        padded = np.zeros(len(self._keys))
        padded[places] = matrix.data
        return with_entries(self._pattern.pattern, padded)
