"""Least absolute value: one linear program, or for the AC model a succession of them."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats
from lavgrid.numerics.gain import Gain, cap_exact_weights
from lavgrid.solvers.linprog import solve_linprog
from lavgrid.solvers.normal_equations import Factorise, PortableEquations
from lavgrid.solvers.problem import Fit, Problem
from lavgrid.solvers.vertex import optimum_near

MAX_ITERATIONS = 60

STATIONARY_SIGMAS = 1e-4
STATIONARY_SHARE = 1e-6
"""The fit is done when the linearised problem promises no more gain than the first, plus the
second for each sigma of noise in the residuals."""

NOISE_SIGMAS = 5.0
"""Gross errors count as no more than this in that sum, so that they cannot loosen it."""

LONGEST_STEP = 1.0
"""In radians or per unit. The Jacobian says nothing about what lies further away."""

TRACKING_STEP = 0.03
"""In the same units. A longer step of least squares may be the work of gross errors."""

SUFFICIENT_GAIN = 0.1
FAITHFUL_GAIN = 0.75
"""A step is taken if it brings the first share of what it promised. With the second the trust
region grows, and the rows that it fitted may be those of the optimum."""

RECOVERY_SHARE = 0.125
"""Of the trust region, for the step that makes up for curvature. A full one would run on along the
curve, and be spoilt as much as the step before it."""

CONSTRAINT_TOLERANCE_PU = 1e-7
PENALTY_GROWTH = 100.0
PENALTY_ROUNDS = 4


class Descent(NamedTuple):
    state: Floats
    converged: bool
    steps: int
    fallbacks: int = 0


class LavSolver(Protocol):
    """A method that minimises sum w|z - h(x)|. It may be shared between threads."""

    @property
    def factorise(self) -> Factorise:
        """The least squares that goes with it."""

    def descend(self, problem: Problem, weights: Floats, start: Floats) -> Descent:
        """Minimise from the state `start`, with these finite weights in place of the problem's."""

    def warm(self, model: MeasurementModel) -> None:
        """Do now what the first solve on this model would have to."""


class HighsSolver:
    """The reference solver: linear programs, through scipy's `linprog` and HiGHS."""

    factorise = PortableEquations

    def descend(self, problem: Problem, weights: Floats, start: Floats) -> Descent:
        solve = _solve_once if problem.model.linear else _descend
        return Descent(*solve(problem, weights, start))

    def warm(self, model: MeasurementModel) -> None:
        """HiGHS keeps nothing between solves."""


HIGHS = HighsSolver()


def fit_lav(problem: Problem, start: Floats, solver: LavSolver = HIGHS) -> Fit:
    """Minimise sum w|z - h(x)|, holding the exact constraints.

    An absolute-value penalty is exact: once a constraint's weight exceeds its multiplier, it
    holds with no error at all. So constraints are heavy rows, made heavier until they hold.
    """
    exact, weights = np.isinf(problem.weights), cap_exact_weights(problem.weights)
    state, iterations, fallbacks = start, 0, 0
    for _ in range(PENALTY_ROUNDS):
        in_time = problem.seconds_left > 0
        descent = solver.descend(problem, weights, state) if in_time else Descent(state, False, 0)
        state = descent.state
        iterations, fallbacks = iterations + descent.steps, fallbacks + descent.fallbacks
        residual = problem.model.residual(problem.z, state)
        misfit = abs(residual)
        holds = bool((misfit[exact] <= CONSTRAINT_TOLERANCE_PU).all())
        if holds or not descent.converged:
            break
        weights = np.where(exact, PENALTY_GROWTH * weights, weights)
    objective = float((weights * misfit)[~exact].sum())
    converged = descent.converged and holds and math.isfinite(objective)
    return Fit(state, residual, converged, iterations, objective, fallbacks=fallbacks)


def _solve_once(problem: Problem, weights: Floats, state: Floats) -> tuple[Floats, bool, int]:
    matrix, residual = problem.model.jacobian(state), problem.model.residual(problem.z, state)
    step = solve_linprog(matrix, residual, weights, problem.free, seconds=problem.seconds_left)
    return (state, False, 1) if step is None else (state + step, True, 1)


def _descend(problem: Problem, weights: Floats, state: Floats) -> tuple[Floats, bool, int]:
    """Successive linear programs in a trust region.

    Where the optimum fits as many rows as there are states, full steps converge like Newton's.
    With noise it may lie between two such vertices, and full steps would hop from one to the
    other for ever: the region closes in on it. A step that curvature alone has spoilt is given
    one more to recover before it is judged, or stiff branches would keep the region tiny.
    """
    model, rows, state = problem.model, problem.z, _nearer_start(problem, weights, state)
    residual, radius = model.residual(rows, state), np.inf
    fallback: tuple[Floats, Floats, float, float] | None = None
    for iteration in range(1, MAX_ITERATIONS + 1):
        jacobian = model.jacobian(state)
        allowed = radius * (RECOVERY_SHARE if fallback else 1.0)
        step = solve_linprog(
            jacobian, residual, weights, problem.free, allowed, problem.seconds_left
        )
        if step is None:
            return state, False, iteration
        length = float(abs(step[: 2 * len(model.topology.node)]).max())
        gain = _gain(weights, residual, foretold := residual - jacobian @ step)
        shortening = LONGEST_STEP / max(length, LONGEST_STEP)
        trial = state + shortening * step
        after = model.residual(rows, trial)

        origin, before, promised, reach = fallback or (state, residual, shortening * gain, length)
        achieved = _gain(weights, before, after)
        if not fallback and gain <= _negligible(weights, residual):
            return (trial if achieved > 0 else state), True, iteration
        if achieved >= FAITHFUL_GAIN * promised:
            optimum = optimum_near(problem, weights, trial, foretold, _negligible(weights, after))
            if optimum is not None:
                gained = _gain(weights, after, model.residual(rows, optimum))
                if gained > -STATIONARY_SIGMAS:
                    return optimum, True, iteration
        if achieved >= SUFFICIENT_GAIN * promised:
            state, residual, fallback = trial, after, None
            radius *= 2 if achieved >= FAITHFUL_GAIN * promised else 1
        elif not fallback:
            state, residual, fallback = trial, after, (origin, before, promised, reach)
        else:
            state, residual, fallback = origin, before, None
            radius = min(reach, LONGEST_STEP) / 4
    return state, False, MAX_ITERATIONS


def _nearer_start(problem: Problem, weights: Floats, state: Floats) -> Floats:
    """Take a short step of least squares, if it gains. The simplex method then has less to do."""
    model = problem.model
    residual, matrix = model.residual(problem.z, state), model.jacobian(state)
    tempered = weights / np.maximum(weights * abs(residual) / NOISE_SIGMAS, 1.0)
    gain = Gain(matrix, tempered, problem.free, pattern=model.gain_pattern)
    step = gain.solve((tempered**2 * residual) @ matrix)
    if not abs(step).max() <= TRACKING_STEP:
        return state
    gains = _gain(weights, residual, model.residual(problem.z, state + step)) > 0
    return state + step if gains else state


def _negligible(weights: Floats, residual: Floats) -> float:
    """The gain that is not worth another step."""
    noise = np.minimum(weights * abs(residual), NOISE_SIGMAS).sum()
    return float(STATIONARY_SIGMAS + STATIONARY_SHARE * noise)


def _gain(weights: Floats, before: Floats, after: Floats) -> float:
    return float(weights @ (abs(before) - abs(after)))
