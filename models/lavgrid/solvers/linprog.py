"""Linear LAV through `scipy.optimize.linprog`: the reference solver."""

import time

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from lavgrid.numerics.arrays import Floats, Mask, Matrix, scale_rows
from lavgrid.solvers.problem import TIME_LIMIT_SECONDS

SIMPLEX_STATES = 500
"""With more, HiGHS's interior-point method and its crossover reach the vertex sooner."""

_OTHER_METHOD = {"highs-ds": "highs-ipm", "highs-ipm": "highs-ds"}


def solve_linprog(
    matrix: Matrix,
    residual: Floats,
    weights: Floats,
    free: Mask,
    radius: float = np.inf,
    seconds: float = TIME_LIMIT_SECONDS,
) -> Floats | None:
    """The step x, zero outside `free` and within `radius`, that minimises sum w|r - H x|.

    With A = W H and b = W r, both in sigmas so that HiGHS's tolerances lie far below the noise,
    the dual has one equality for each state and no slack variables:

        max b'y - radius |s|_1   with   A'y = s,  |y_i| <= 1

    The step is minus the equalities' marginals. None if HiGHS finds no optimum in time.
    """
    step, deadline = np.zeros(len(free)), time.monotonic() + seconds
    rows, columns = np.flatnonzero(weights), np.flatnonzero(free)
    b = (weights * residual)[rows]
    if not len(columns) or not b.any():
        return step
    # Near an exact fit, what is left to fix would itself vanish in the tolerances.
    size = min(1.0, max(float(np.median(abs(b))), 1e-6 * abs(b).max()))
    equalities = sparse.csc_array(scale_rows(matrix, weights)[rows][:, columns].T)
    cost, bounds = -b / size, np.tile([-1.0, 1.0], (len(rows), 1))
    if np.isfinite(radius):
        identity = sparse.eye_array(len(columns))
        equalities = sparse.csc_array(sparse.hstack([equalities, identity, -identity]))
        cost = np.concatenate([cost, np.full(2 * len(columns), radius / size)])
        bounds = np.vstack([bounds, np.tile([0.0, np.inf], (2 * len(columns), 1))])
    first = "highs-ds" if len(columns) <= SIMPLEX_STATES else "highs-ipm"
    for method, presolve in ((first, False), (_OTHER_METHOD[first], True)):
        if (left := deadline - time.monotonic()) <= 0:
            break
        solution = linprog(  # type: ignore[call-overload]
            cost,
            A_eq=equalities,
            b_eq=np.zeros(len(columns)),
            bounds=bounds,
            method=method,
            options={"presolve": presolve, "time_limit": left},
        )
        if solution.status == 0:
            step[columns] = -size * solution.eqlin.marginals
            return step
    return None
