"""The classical statistics: how far a row lies from the others, whatever LAV makes of that."""

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from lavgrid.errors import Fault
from lavgrid.leverage.margins import CRITICAL, Margins, Progress
from lavgrid.leverage.matrix import DEPENDENT_COLUMNS_RIDGE
from lavgrid.leverage.weighted_jacobian import CRITICAL_MARGIN
from lavgrid.methods.input_matrix import Hopeless, Subject
from lavgrid.methods.reports import StatisticRow
from lavgrid.numerics.arrays import Floats
from lavgrid.numerics.gain import Gain

QUANTILE = 0.975

CONSISTENCY = 1.1926
"""Makes the median of medians estimate the standard deviation of normal data."""

CANCELLED = 1e-12
"""A projection or a scale this small beside what went into it is zero but for round-off."""

MOST_PAIRS = 10**10
"""A minute or two of medians. Only a dense H of thousands of rows has more."""

DENSE_ENTRIES = 2_000_000
"""Up to this size, hat values come from an orthogonal basis, which keeps twice the digits."""

HIGHEST_HAT_CUTOFF = 0.999
"""With no redundancy at all every hat value is 1, and every row should be flagged."""


def by_projection(subject: Subject, progress: Progress) -> tuple[StatisticRow, ...]:
    """PS_i = max_k |h_i h_k| / S_k, against chi-square with a degree for each entry of h_i.

    Exact constraints have no weight to project with, and are left out.
    """
    rows = subject.rows
    chosen = np.flatnonzero(subject.judged[rows.row_meter] & (rows.lengths > 0))
    matrix = rows.matrix[chosen] / rows.lengths.max(initial=np.finfo(float).tiny)
    sharing = np.bincount(matrix.indices, minlength=1).astype(float)
    _check_pairs(sharing.max() ** 3)
    products = sparse.csr_array(matrix @ matrix.T)
    _check_pairs((np.diff(products.indptr).astype(float) ** 2).sum())
    lengths = np.sqrt(products.diagonal())
    statistic = np.zeros(len(rows.row_meter))
    for k in range(len(chosen)):
        entries = slice(*products.indptr[k : k + 2])
        others, projections = products.indices[entries], products.data[entries]
        real = abs(projections) > CANCELLED * lengths[k] * lengths[others]
        others, projections = chosen[others[real]], projections[real]
        if scale := _scale(projections, len(chosen)):
            statistic[others] = np.maximum(statistic[others], abs(projections) / scale)
        progress(k + 1, len(chosen))
    degrees = np.maximum(np.diff(rows.matrix.indptr), 1)
    cutoff = np.asarray(chdtri(degrees, 1 - QUANTILE), float)
    return _judge(subject, statistic, cutoff, "projection statistic")


def by_hat(subject: Subject, progress: Progress) -> tuple[StatisticRow, ...]:
    """The diagonal of H (H'H)^-1 H', against twice its mean.

    With fewer than three rows a state that nears or passes 1, so it stops halfway from the mean.
    """
    rows = subject.rows
    if np.prod(rows.matrix.shape) <= DENSE_ENTRIES:
        hat = (np.linalg.qr(subject.reduced).Q ** 2).sum(axis=1)
    else:
        hat = _sparse_hat(subject, progress)
    judged = subject.judged[rows.row_meter]
    mean = hat[judged].sum() / max(judged.sum(), 1)
    cutoff = min(2 * mean, (1 + mean) / 2, HIGHEST_HAT_CUTOFF) or HIGHEST_HAT_CUTOFF
    return _judge(subject, hat, np.full(len(hat), cutoff), "hat value")


def _sparse_hat(subject: Subject, progress: Progress) -> Floats:
    """Here an exact constraint is only the heavy row that it is in every gain matrix."""
    matrix = subject.rows.matrix
    count, states = matrix.shape
    used = np.diff(subject.rows.by_column.indptr) > 0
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
        raise Hopeless(Fault(f"projection would take medians over {pairs:.1e} pairs or more"))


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
    subject: Subject, statistic: Floats, cutoff: Floats, name: str
) -> tuple[StatisticRow, ...]:
    """A phasor is judged by the row that stands worse against its cutoff."""
    rows = subject.rows
    grades = Margins(rows).grade(subject.active.astype(float), np.array([CRITICAL_MARGIN]))
    first, last = rows.first_row, np.append(rows.first_row[1:], len(statistic)) - 1
    excess = statistic / cutoff
    judged = []
    for meter, row in enumerate(np.where(excess[last] > excess[first], last, first)):
        counts = bool(subject.judged[meter])
        flagged = counts and bool(excess[row] > 1)
        judged.append(
            StatisticRow(
                subject.ids[meter],
                flagged,
                bool(grades.grade[meter] == CRITICAL),
                float(statistic[row]) if counts else None,
                float(cutoff[row]) if counts else None,
                *subject.outcome(
                    meter, f"its {name} is {'above' if flagged else 'within'} the cutoff"
                ),
            )
        )
    return tuple(judged)
