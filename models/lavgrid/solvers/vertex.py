"""Finishing an AC fit by LAV without another linear program.

An optimum usually fits as many rows exactly as there are states. Once a linear program has chosen
those rows, Newton's method fits them in the model itself, and one more solve gives the dual
solution that says how much another program could gain.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lavgrid.numerics.arrays import Floats, scale_rows
from lavgrid.solvers.problem import Problem

FITTED_SIGMAS = 1e-7
NEWTON_STEPS = 4

REACH_SIGMAS = 2.0
"""The gain is bounded for steps that move no fitted row by more than this."""


class Vertex(NamedTuple):
    state: Floats
    residual: Floats
    gain: float
    """The most that the linearised problem could still take from the objective."""


def vertex_near(
    problem: Problem, weights: Floats, state: Floats, foretold: Floats
) -> Vertex | None:
    """Fit exactly the rows that a linear program fitted.

    Args:
        problem: The model and readings.
        weights: By row, all finite.
        state: Where the program's step ended.
        foretold: The residuals that the program expected there.
    Returns:
        None if it fitted more or fewer rows than there are states, or if Newton's method fails.
    """
    model, columns = problem.model, np.flatnonzero(problem.free)
    fitted = np.flatnonzero((weights > 0) & (weights * abs(foretold) < FITTED_SIGMAS))
    if len(fitted) != len(columns):
        return None
    state = state.copy()
    for _ in range(NEWTON_STEPS):
        residual, matrix = (
            model.residual(problem.z, state),
            scale_rows(model.jacobian(state), weights),
        )
        try:
            factors = splu(sparse.csc_array(matrix[fitted][:, columns]))
        except RuntimeError:  # SuperLU's word for a singular matrix
            return None
        sigmas = weights * residual
        if abs(sigmas[fitted]).max() < FITTED_SIGMAS:
            duals = np.sign(foretold)
            duals[fitted] = 0.0
            duals[fitted] = -factors.solve((duals @ matrix)[columns], "T")  # type: ignore[call-overload]
            excess = np.maximum(abs(duals) - 1, 0).sum()
            return Vertex(
                state, residual, float(abs(sigmas).sum() - duals @ sigmas + REACH_SIGMAS * excess)
            )
        state[columns] += factors.solve(sigmas[fitted])
    return None
