"""Exact margins, from one linear program for each row over the whole of H."""

import numpy as np
from scipy import sparse

from lavgrid.leverage.highs import Program
from lavgrid.leverage.weighted_jacobian import CRITICAL_MARGIN, WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, scale_rows


def whole_margins(jacobian: WeightedJacobian, weights: Floats, meters: Indices) -> Floats:
    """Compute the exact margins of some meters.

        margin_j = max t   with   sum_{i != j} y_i h_i = t h_j,  |y_i| <= 1

    This is the dual of minimising sum |h_i v| subject to h_j v = 1, whose vertices are the
    directions that the paper enumerates. Only costs and bounds differ between rows, so one HiGHS
    model serves for all.

    Args:
        jacobian: The weighted Jacobian.
        weights: A further factor on each meter's rows, of shape (meters,).
        meters: The indices of the meters wanted.
    Returns:
        One margin for each of `meters`: 0 if it is critical, and infinite if no reading of it can
        move the estimate.
    Raises:
        SolverError: HiGHS failed on a linear program.
    """
    count = len(jacobian.row_meter)
    lengths = np.where(jacobian.lengths > 0, jacobian.lengths, 1.0)
    own_lengths = np.maximum.reduceat(lengths, jacobian.first_row)[jacobian.row_meter]
    both = [
        scale_rows(jacobian.matrix, 1 / lengths),
        scale_rows(jacobian.targets, -1 / own_lengths),
    ]
    columns = sparse.csr_array(sparse.vstack(both))
    program = Program(
        columns.indptr, columns.indices, columns.data, columns.shape[1], np.zeros(2 * count)
    )

    def largest_t(target: int, capacity: Floats, enough: float) -> float:
        t, nothing = np.arange(count) == target, np.zeros(count)
        lower, upper = np.r_[-capacity, nothing], np.r_[capacity, np.where(t, enough, 0.0)]
        return float(program.solve(lower, upper, np.r_[nothing, -1.0 * t])[0][count + target])

    unit = float(np.median(lengths))
    capacities = jacobian.capacity(weights) * lengths / unit
    margins = np.full(len(meters), np.inf)
    for place, meter in enumerate(meters):
        own = jacobian.row_meter == meter
        capacity = np.where(own, 0.0, capacities)
        exact_alone = np.where(np.isinf(capacity), np.inf, 0.0)
        for target in np.flatnonzero(own & ~jacobian.empty_targets).tolist():
            # Exact constraints may hold a target in place by themselves: t is then unbounded.
            if not exact_alone.any() or largest_t(target, exact_alone, 1.0) < 0.5:
                scale = weights[meter] * own_lengths[target] / unit
                margins[place] = min(margins[place], largest_t(target, capacity, np.inf) / scale)
    return np.where(margins <= CRITICAL_MARGIN, 0.0, margins)
