"""Weighted least squares by Gauss-Newton, with exact constraints."""

import numpy as np

from lavgrid.numerics.arrays import Floats
from lavgrid.solvers.least_squares import LeastSquares
from lavgrid.solvers.problem import Fit, Problem

MAX_ITERATIONS = 50
UNDAMPED_ITERATIONS = 6
"""After these, a step that is no shorter than the one before halves all that follow."""

CONVERGED_STEP = 1e-8
LONGEST_STEP = 1.0
"""In radians or per unit. The Jacobian says nothing about what lies further away."""

LAST_STEP_SIGMAS = 0.1
"""Gauss-Newton creeps where a small current is metered by its magnitude. If the last step that is
allowed moves no row by more than this, the fit is as good as done."""

CONSTRAINT_TOLERANCE_PU = 1e-7


def fit_wls(problem: Problem, start: Floats, enough_sigmas: float = 0.0) -> Fit:
    """Minimise sum w^2 (z - h(x))^2, holding the exact constraints.

    Args:
        problem: The model, readings and weights.
        start: The state to start from.
        enough_sigmas: A step that moves no row by more than this is the last.
    """
    state, converged, iterations = _descend(problem, start, enough_sigmas)
    exact = np.isinf(problem.weights)
    residual = problem.residual(state)
    misfit = abs(residual)
    holds = bool((misfit[exact] <= CONSTRAINT_TOLERANCE_PU).all())
    objective = float(problem.weights[~exact] @ misfit[~exact])
    return Fit(state, residual, converged and holds, iterations, objective)


def _descend(problem: Problem, state: Floats, enough_sigmas: float) -> tuple[Floats, bool, int]:
    """Steps are not judged by the objective: across a stiff branch, a good one may raise it."""
    model = problem.model
    voltages = slice(model.parts * len(model.topology.node))
    damping, previous = 1.0, np.inf
    for iteration in range(1, MAX_ITERATIONS + 1):
        if problem.seconds_left <= 0:
            return state, False, iteration - 1
        try:
            system = LeastSquares(problem, state)
            step = system.solve(system.misfit(state))[0]
        except RuntimeError:  # SuperLU's word for a singular matrix
            return state, False, iteration
        if not np.isfinite(step).all():
            return state, False, iteration
        length = float(abs(step[voltages]).max())
        if iteration == MAX_ITERATIONS:
            enough_sigmas = max(enough_sigmas, LAST_STEP_SIGMAS)
        if model.linear or length <= CONVERGED_STEP or system.largest_move(step) <= enough_sigmas:
            return state + step, True, iteration
        if iteration > UNDAMPED_ITERATIONS and length >= previous:
            damping /= 2
        state, previous = state + damping * min(1.0, LONGEST_STEP / length) * step, length
    return state, False, MAX_ITERATIONS
