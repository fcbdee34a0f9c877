"""Algorithm 1 of Dorier, Frigo, Abur and Paolone: try the normal of every N - 1 rows."""

import math
from decimal import Decimal
from itertools import combinations, islice

import numpy as np

from lavgrid.errors import Fault
from lavgrid.leverage.margins import Progress
from lavgrid.methods.input_matrix import Hopeless, Subject
from lavgrid.methods.reports import MarginRow
from lavgrid.numerics.arrays import Floats

MOST_OPERATIONS = 5 * 10**10
"""A minute or two. A basis counts N^3 for its normal, M N for its sums, and the overhead."""
BASIS_OVERHEAD = 2_000

MOST_STATES = 500
"""With more, the fewest bases possible are too many, so the rank is not even computed."""

BATCH_NUMBERS = 1_000_000


def by_enumeration(subject: Subject, progress: Progress) -> tuple[MarginRow, ...]:
    """A margin is the least s/q over the normals v, with q = sum |h v| over the meter's own rows
    and s the same over all others.

    A dependent subset has many normals. Any of them will do: no direction gives less than the
    margin, and an independent subset reaches it. So no subset's rank has to be decided.
    """
    rows = subject.rows
    count = int(np.count_nonzero(rows.lengths[subject.judged[rows.row_meter]]))
    constraints = int(np.count_nonzero(rows.lengths)) - count
    columns = int(np.count_nonzero(np.diff(rows.by_column.indptr)))
    if (states := min(count, columns - constraints)) > MOST_STATES:
        _count_bases(count, states)
    matrix = subject.reduced
    candidates = np.flatnonzero(matrix.any(axis=1))
    margins = np.full(len(rows), np.inf)
    if states := matrix.shape[1]:
        total, done = _count_bases(len(candidates), states), 0
        subsets = combinations(candidates.tolist(), states - 1)
        size = BATCH_NUMBERS // (states**2 + len(matrix)) + 1
        while batch := list(islice(subsets, size)):
            moved = abs(matrix @ normals(matrix[np.array(batch, int)]).T)
            q = np.add.reduceat(moved, rows.first_row)
            ratios = np.divide(q.sum(axis=0) - q, q, out=np.full(q.shape, np.inf), where=q > 0)
            margins = np.minimum(margins, ratios.min(axis=1))
            progress(done := done + len(batch), total)
    return tuple(subject.margin_row(*each) for each in enumerate(margins.tolist()))


def normals(bases: Floats) -> Floats:
    """For each stack of N - 1 rows of length N, a unit vector at right angles to them all."""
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
        raise Hopeless(Fault(cause))
    return bases
