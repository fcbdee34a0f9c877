"""Finishing an AC fit by LAV without another linear program.

An optimum usually fits as many rows exactly as there are states. Once a linear program has chosen
those rows, Newton's method fits them in the model itself. The same factors give the dual solution,
which either proves the optimum or names a row to exchange, as in the simplex method.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lavgrid.numerics.arrays import Floats, scale_rows
from lavgrid.solvers.problem import Problem

FITTED_SIGMAS = 1e-7

LEAST_STEPS = 8
STATES_A_STEP = 50
"""It takes so many steps, and one more for so many states, before a program would be quicker."""

LONGEST_STEP = 0.01
"""In radians or per unit. A longer step is left to the programs, which have a trust region."""

REACH_SIGMAS = 2.0
"""What is left to gain is bounded for steps that move no fitted row by more than this."""


def optimum_near(
    problem: Problem, weights: Floats, state: Floats, foretold: Floats, enough: float
) -> Floats | None:
    """Go on from the step of a linear program to a state that is proven stationary.

    Args:
        problem: The model and readings.
        weights: By row, all finite.
        state: Where the program's step ended.
        foretold: The residuals that the program expected there.
        enough: The most that may be left to gain, in sigmas.
    Returns:
        None if the program fitted more or fewer rows than there are states, or if no such state is
        found in a few short steps.
    """
    model, columns = problem.model, np.flatnonzero(problem.free)
    fitted = np.flatnonzero((weights > 0) & (weights * abs(foretold) < FITTED_SIGMAS))
    if len(fitted) != len(columns):
        return None
    state = state.copy()
    for _ in range(LEAST_STEPS + len(columns) // STATES_A_STEP):
        sigmas = weights * model.residual(problem.z, state)
        matrix = scale_rows(model.jacobian(state), weights)[:, columns]
        try:
            factors = splu(sparse.csc_array(matrix[fitted].T))
        except RuntimeError:  # SuperLU's word for a singular matrix
            return None
        step = factors.solve(sigmas[fitted], "T")  # type: ignore[call-overload]
        left = sigmas - matrix @ step
        left[fitted] = 0.0
        duals = -factors.solve(np.sign(left) @ matrix)
        excess = np.maximum(abs(duals) - 1, 0.0)
        if REACH_SIGMAS * excess.sum() > enough:
            freed = int(excess.argmax())
            unit = -np.sign(duals) * (np.arange(len(duals)) == freed)
            edge = factors.solve(unit, "T")  # type: ignore[call-overload]
            length, fitted[freed] = _lowest_along(left, matrix @ edge, excess[freed])
            step += length * edge
        elif abs(sigmas[fitted]).max() < FITTED_SIGMAS:
            return state
        if not abs(step).max() <= LONGEST_STEP:
            return None
        state[columns] += step
    return None


def _lowest_along(residuals: Floats, moves: Floats, descent: float) -> tuple[float, int]:
    """How far the sum of |residuals - t moves| falls, and the row that is fitted there."""
    rows = np.flatnonzero(residuals * moves > 0)
    rows = rows[np.argsort(residuals[rows] / moves[rows])]
    last = int(np.cumsum(2 * abs(moves[rows])).searchsorted(descent))
    if last == len(rows):
        return np.nan, 0
    return float(residuals[rows[last]] / moves[rows[last]]), int(rows[last])
