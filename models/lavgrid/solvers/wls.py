"""Weighted least squares by Gauss-Newton, with exact constraints."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lavgrid.numerics.arrays import Floats, scale_rows
from lavgrid.numerics.gain import cap_exact_weights
from lavgrid.solvers.problem import Fit, Problem

MAX_ITERATIONS = 50
UNDAMPED_ITERATIONS = 6
"""After these, a step that is no shorter than the one before halves all that follow."""

CONVERGED_STEP = 1e-8
LONGEST_STEP = 1.0
"""In radians or per unit. The Jacobian says nothing about what lies further away."""

CONSTRAINT_TOLERANCE_PU = 1e-7

REGULARISATION = 1e-12
"""Keeps the system regular where constraints repeat one another, or a cold start has no slope.
It alters steps by a trace, and not the point at which they end."""


class LeastSquares:
    """A problem linearised at a state, and factored.

    With A = W H and b = W r, the step x and the residuals e that it leaves solve Hachtel's system

        | D   A | |e|   |b|
        | A'  0 | |x| = |0|

    where D is 1 for a reading and 0 for an exact constraint, whose e is its multiplier. Unlike
    the normal equations, this does not square the condition number.
    """

    def __init__(self, problem: Problem, state: Floats) -> None:
        self._problem, self._weights = problem, cap_exact_weights(problem.weights)
        self._rows, self._columns = np.flatnonzero(problem.weights), np.flatnonzero(problem.free)
        self.measured = (problem.weights > 0) & np.isfinite(problem.weights)
        self.freedom = len(self._rows) - len(self._columns)
        a = scale_rows(problem.model.jacobian(state), self._weights)[self._rows][:, self._columns]
        entries, m = a.tocoo(), len(self._rows)
        top = np.where(self.measured[self._rows], 1.0, REGULARISATION)
        diagonal = np.concatenate([top, np.full(len(self._columns), -REGULARISATION)])
        along = np.arange(len(diagonal))
        row = np.concatenate([along, entries.row, m + entries.col])
        column = np.concatenate([along, m + entries.col, entries.row])
        values = np.concatenate([diagonal, entries.data, entries.data])
        self._system = sparse.csc_array((values, (row, column)))
        self._factors = splu(self._system)

    def misfit(self, state: Floats) -> Floats:
        """b: each row's residual at a state, in sigmas."""
        return self._weights * self._problem.model.residual(self._problem.z, state)

    def step(self, misfit: Floats) -> Floats:
        step = np.zeros(len(self._problem.free))
        step[self._columns] = self._solve(misfit)[len(self._rows) :]
        return step

    def residuals(self, misfits: Floats) -> Floats:
        """S b, for one b or a column of each: what the step leaves of the readings' misfit.

        S is a projection, and the covariance of the residuals in sigmas.
        """
        left = np.zeros(misfits.shape)
        left[self._rows] = self._solve(misfits)[: len(self._rows)]
        left[~self.measured] = 0.0
        return left

    def _solve(self, misfits: Floats) -> Floats:
        right_side = np.zeros((self._system.shape[0], *misfits.shape[1:]))
        right_side[: len(self._rows)] = misfits[self._rows]
        solution: Floats = self._factors.solve(right_side)
        # One round of refinement wins back the digits that stiff branches cost.
        solution += self._factors.solve(right_side - self._system @ solution)
        return solution


def fit_wls(problem: Problem, start: Floats) -> Fit:
    """Minimise sum w^2 (z - h(x))^2, holding the exact constraints."""
    state, converged, iterations = _descend(problem, start)
    exact = np.isinf(problem.weights)
    residual = problem.model.residual(problem.z, state)
    misfit = abs(residual)
    holds = bool((misfit[exact] <= CONSTRAINT_TOLERANCE_PU).all())
    objective = float(problem.weights[~exact] @ misfit[~exact])
    return Fit(state, residual, converged and holds, iterations, objective)


def _descend(problem: Problem, state: Floats) -> tuple[Floats, bool, int]:
    """Steps are not judged by the objective: across a stiff branch, a good one may raise it."""
    model = problem.model
    voltages = slice(model.parts * len(model.topology.node))
    damping, previous = 1.0, np.inf
    for iteration in range(1, MAX_ITERATIONS + 1):
        if problem.seconds_left <= 0:
            return state, False, iteration - 1
        try:
            system = LeastSquares(problem, state)
        except RuntimeError:  # SuperLU's word for a singular matrix
            return state, False, iteration
        step = system.step(system.misfit(state))
        if not np.isfinite(step).all():
            return state, False, iteration
        length = float(abs(step[voltages]).max())
        if model.linear or length <= CONVERGED_STEP:
            return state + step, True, iteration
        if iteration > UNDAMPED_ITERATIONS and length >= previous:
            damping /= 2
        state, previous = state + damping * min(1.0, LONGEST_STEP / length) * step, length
    return state, False, MAX_ITERATIONS
