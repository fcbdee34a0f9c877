"""Leverage points by the classical statistics: projection statistics and hat values.

Both measure how far a row lies from the others, and not whether LAV would follow its error.
"""

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from lavgrid.errors import Fault
from lavgrid.leverage.margins import CRITICAL, Margins, Progress
from lavgrid.leverage.matrix import DEPENDENT_COLUMNS_RIDGE
from lavgrid.leverage.weighted_jacobian import CRITICAL_MARGIN
from lavgrid.methods.input_matrix import InputMatrix, TooLargeError
from lavgrid.methods.reports import StatisticRow
from lavgrid.numerics.arrays import Floats
from lavgrid.numerics.gain import Gain

QUANTILE = 0.975

CONSISTENCY = 1.1926
"""Makes the median of medians estimate the standard deviation of normal data."""

CANCELLED = 1e-12
"""A projection or scale below this share of its inputs is zero but for round-off."""

MOST_PAIRS = 10**10
"""Medians over this many pairs take a minute or two. Only a dense H of thousands of rows has
more."""

DENSE_ENTRIES = 2_000_000
"""Up to this size, hat values come from an orthogonal basis, which keeps twice the digits."""

HIGHEST_HAT_CUTOFF = 0.999
"""With no redundancy at all every hat value is 1, and every row should be flagged."""


def by_projection(inputs: InputMatrix, progress: Progress) -> tuple[StatisticRow, ...]:
    """Compare each projection statistic, PS_i = max_k |h_i h_k| / S_k, with a chi-square cutoff.

    The cutoff has one degree of freedom for each nonzero entry of h_i. Exact constraints have no
    finite weight, and are left out.
    """
    jacobian = inputs.jacobian
    chosen = np.flatnonzero(inputs.judged[jacobian.row_meter] & (jacobian.lengths > 0))
    matrix = jacobian.matrix[chosen] / jacobian.lengths.max(initial=np.finfo(float).tiny)
    sharing = np.bincount(matrix.indices, minlength=1).astype(float)
    _check_pairs(sharing.max() ** 3)
    products = sparse.csr_array(matrix @ matrix.T)
    _check_pairs((np.diff(products.indptr).astype(float) ** 2).sum())
    lengths = np.sqrt(products.diagonal())
    statistic = np.zeros(len(jacobian.row_meter))
    for k in range(len(chosen)):
        entries = slice(*products.indptr[k : k + 2])
        others, projections = products.indices[entries], products.data[entries]
        real = abs(projections) > CANCELLED * lengths[k] * lengths[others]
        others, projections = chosen[others[real]], projections[real]
        if scale := _scale(projections, len(chosen)):
            statistic[others] = np.maximum(statistic[others], abs(projections) / scale)
        progress(k + 1, len(chosen))
    degrees = np.maximum(np.diff(jacobian.matrix.indptr), 1)
    cutoff = np.asarray(chdtri(degrees, 1 - QUANTILE), float)
    return _judge(inputs, statistic, cutoff, "projection statistic")


def by_hat(inputs: InputMatrix, progress: Progress) -> tuple[StatisticRow, ...]:
    """Compare each hat value, on the diagonal of H (H'H)^-1 H', with twice their mean.

    With fewer than three rows per state, twice the mean nears or exceeds 1. So the cutoff is at
    most halfway from the mean to 1.
    """
    jacobian = inputs.jacobian
    if np.prod(jacobian.matrix.shape) <= DENSE_ENTRIES:
        hat = (np.linalg.qr(inputs.reduced).Q ** 2).sum(axis=1)
    else:
        hat = _sparse_hat(inputs, progress)
    judged = inputs.judged[jacobian.row_meter]
    mean = hat[judged].sum() / max(judged.sum(), 1)
    cutoff = min(2 * mean, (1 + mean) / 2, HIGHEST_HAT_CUTOFF) or HIGHEST_HAT_CUTOFF
    return _judge(inputs, hat, np.full(len(hat), cutoff), "hat value")


def _sparse_hat(inputs: InputMatrix, progress: Progress) -> Floats:
    """Compute hat values from the gain matrix, in which an exact constraint is a heavy row."""
    matrix = inputs.jacobian.matrix
    count, states = matrix.shape
    used = np.diff(inputs.jacobian.by_column.indptr) > 0
    gain = Gain(matrix, np.ones(count), used, DEPENDENT_COLUMNS_RIDGE)
    hat = np.zeros(count)
    for row in range(count):
        entries, h = slice(*matrix.indptr[row : row + 2]), np.zeros(states)
        h[matrix.indices[entries]] = matrix.data[entries]
        hat[row] = h @ gain.solve(h)
        progress(row + 1, count)
    return hat.clip(0, 1)


def _check_pairs(pairs: float) -> None:
    if pairs > MOST_PAIRS:
        raise TooLargeError(Fault(f"projection would take medians over {pairs:.1e} pairs or more"))


def _scale(nonzero: Floats, count: int) -> float:
    """S_k over all `count` projections; where the zeros make that 0, over the others alone."""
    zeros = count - len(nonzero)
    mostly_zero = zeros > count // 2 + 1
    return (0.0 if mostly_zero else _spread(np.pad(nonzero, (0, zeros)))) or _spread(nonzero)


def _spread(projections: Floats) -> float:
    """1.1926 lomed_i lomed_{j != i} |p_i + p_j|, where lomed is the low median."""
    if (count := len(projections)) < 2:
        return 0.0
    sums = abs(projections[:, None] + projections)
    np.fill_diagonal(sums, np.inf)
    inner = np.partition(sums, (count - 2) // 2, axis=1)[:, (count - 2) // 2]
    spread = float(np.sort(inner)[(count - 1) // 2])
    return CONSISTENCY * spread if spread > CANCELLED * abs(projections).max() else 0.0


def _judge(
    inputs: InputMatrix, statistic: Floats, cutoff: Floats, name: str
) -> tuple[StatisticRow, ...]:
    """Compare the statistics with their cutoffs. A phasor's row with the higher ratio counts."""
    jacobian = inputs.jacobian
    grades = Margins(jacobian).grade(inputs.active.astype(float), np.array([CRITICAL_MARGIN]))
    first, last = jacobian.first_row, np.append(jacobian.first_row[1:], len(statistic)) - 1
    excess = statistic / cutoff
    judged = []
    for meter, row in enumerate(np.where(excess[last] > excess[first], last, first)):
        counts = bool(inputs.judged[meter])
        flagged = counts and bool(excess[row] > 1)
        judged.append(
            StatisticRow(
                inputs.ids[meter],
                flagged,
                bool(grades.grade[meter] == CRITICAL),
                float(statistic[row]) if counts else None,
                float(cutoff[row]) if counts else None,
                *inputs.action_and_reason(
                    meter, f"its {name} is {'above' if flagged else 'within'} the cutoff"
                ),
            )
        )
    return tuple(judged)
