"""Leverage points by enumeration of bases: Algorithm 1 of Dorier, Frigo, Abur and Paolone."""

import math
from decimal import Decimal
from itertools import combinations, islice

import numpy as np

from lavgrid.errors import Fault
from lavgrid.leverage.margins import Progress
from lavgrid.methods.input_matrix import InputMatrix, TooLargeError
from lavgrid.methods.reports import MarginRow
from lavgrid.numerics.arrays import Floats

MOST_OPERATIONS = 5 * 10**10
"""About a minute or two. Each basis costs N^3 for its normal, M N for its sums, and
BASIS_OVERHEAD."""
BASIS_OVERHEAD = 2_000

MOST_STATES = 500
"""Above this, even the smallest possible number of bases is too large, so the job is refused before
the rank is computed."""

BATCH_NUMBERS = 1_000_000


def by_enumeration(inputs: InputMatrix, progress: Progress) -> tuple[MarginRow, ...]:
    """Find each margin by trying the normal v of every set of N - 1 rows.

    The margin is the least s/q, where q = sum |h v| over the meter's own rows, and s is the same
    sum over all other rows.

    A linearly dependent set has many normals, and any of them will do: no direction gives less than
    the margin, and some independent set reaches it. So no set's rank has to be computed.
    """
    jacobian = inputs.jacobian
    count = int(np.count_nonzero(jacobian.lengths[inputs.judged[jacobian.row_meter]]))
    constraints = int(np.count_nonzero(jacobian.lengths)) - count
    columns = int(np.count_nonzero(np.diff(jacobian.by_column.indptr)))
    if (states := min(count, columns - constraints)) > MOST_STATES:
        _count_bases(count, states)
    matrix = inputs.reduced
    candidates = np.flatnonzero(matrix.any(axis=1))
    margins = np.full(len(jacobian), np.inf)
    if states := matrix.shape[1]:
        total, done = _count_bases(len(candidates), states), 0
        subsets = combinations(candidates.tolist(), states - 1)
        size = BATCH_NUMBERS // (states**2 + len(matrix)) + 1
        while batch := list(islice(subsets, size)):
            moved = abs(matrix @ normals(matrix[np.array(batch, int)]).T)
            q = np.add.reduceat(moved, jacobian.first_row)
            ratios = np.divide(q.sum(axis=0) - q, q, out=np.full(q.shape, np.inf), where=q > 0)
            margins = np.minimum(margins, ratios.min(axis=1))
            progress(done := done + len(batch), total)
    return tuple(inputs.margin_row(*each) for each in enumerate(margins.tolist()))


def normals(bases: Floats) -> Floats:
    """Find a unit vector orthogonal to each set of N - 1 rows.

    Args:
        bases: Shape (sets, N - 1, N).
    Returns:
        Shape (sets, N).
    """
    if not bases.shape[1]:
        return np.ones((len(bases), 1))
    normal: Floats = np.linalg.qr(bases.transpose(0, 2, 1), mode="complete").Q[:, :, -1]
    return normal


def _count_bases(rows: int, states: int) -> int:
    bases = math.comb(rows, states - 1)
    if bases * (states**3 + rows * states + BASIS_OVERHEAD) > MOST_OPERATIONS:
        count = f"{bases:,}" if bases < 10**18 else f"{Decimal(bases):.2e}"
        cause = (
            f"enumerate would have to try {count} bases ({states - 1} of {rows} rows); "
            "the exact method gives the same margins without them"
        )
        raise TooLargeError(Fault(cause))
    return bases
