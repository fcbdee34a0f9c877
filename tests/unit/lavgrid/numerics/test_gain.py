"""The gain's variances against a dense inverse, on random sparse matrices."""

import numpy as np
import pytest
from scipy import sparse

from lavgrid.numerics.gain import Gain, GainPattern


@pytest.mark.parametrize("seed", range(12))
def test_variances_are_those_of_the_dense_inverse(seed):
    rng = np.random.default_rng(seed)
    columns = int(rng.choice([1, 5, 60, 200]))
    extra = sparse.random_array((columns, columns), density=min(1, 2 / columns), rng=rng)
    matrix = sparse.csr_array(sparse.vstack([sparse.eye_array(columns), extra]))
    weights, free = rng.uniform(0.1, 10, 2 * columns), rng.random(columns) < 0.9
    weights[columns:] *= rng.random(columns) < 0.8
    h = matrix.toarray()[:, free]
    covariance = np.linalg.inv((weights[:, None] * h).T @ (weights[:, None] * h))
    shared = Gain(matrix, weights, free, pattern=GainPattern(matrix))
    for gain in (shared, Gain(matrix, weights, free)):
        assert gain.variances[free] == pytest.approx(np.diag(covariance), rel=1e-9)
        assert not gain.variances[~free].any()
    assert shared.row_variances == pytest.approx(np.diag(h @ covariance @ h.T), rel=1e-8)
