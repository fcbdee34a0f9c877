"""A least-squares problem linearised at one state: its step, its residuals and their variances."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lavgrid.numerics.arrays import Floats, Indices, Matrix, entries_of, scale_rows, with_entries
from lavgrid.numerics.gain import Gain, GainPattern, cap_exact_weights
from lavgrid.solvers.problem import Problem

UNCHECKED_VARIANCE = 1e-8
"""A residual with less variance than this shows under 1e-4 of its meter's error: it is critical."""

ACCURATE_PIVOT = 1e-7
SOLVABLE_PIVOT = 1e-10
INVERTIBLE_PIVOT = 1e-13
"""With a pivot under the first, every solve needs a second round. Under the second the gain has too
few digits left for solves, and under the third for variances. Impedances that differ by 1e5 and 1e6
bring those about."""

REGULARISATION = 1e-12
"""Keeps the augmented system regular where constraints repeat one another, or a cold start has no
slope. It alters steps by a trace, and not the point at which they end."""

PROBES = 256
"""Where the gain cannot be inverted, variances come from this many solves: exactly if there are no
more rows than that, and else from random noise, which gives a standard deviation to 4%."""


class LeastSquares:
    """With A = W H and b = W r in sigmas, the step x that minimises |b - A x|.

    It leaves the residuals e = S b, where S = I - A (A'A)^-1 A' is a projection, and also their
    covariance. S is never formed. This is the one source of residual variances in the library.

    Args:
        problem: The model, readings and weights.
        state: Where the model is linearised.

    Raises:
        RuntimeError: The problem is singular.
    """

    def __init__(self, problem: Problem, state: Floats) -> None:
        self._problem, self._weights = problem, cap_exact_weights(problem.weights)
        exact = np.isinf(problem.weights)
        self.measured = (problem.weights > 0) & ~exact
        self.freedom = int(np.count_nonzero(problem.weights) - np.count_nonzero(problem.free))
        self.jacobian = problem.jacobian(state)
        self._gain = Gain(
            self.jacobian, self._weights, problem.free, pattern=problem.model.gain_pattern
        )
        self._matrix = scale_rows(self.jacobian, self._weights)
        self._solve, self._exact = self._solve_normal_equations, bool(exact.any())
        if self._exact or not self._gain.smallest_pivot > SOLVABLE_PIVOT:
            self._solve = _AugmentedSystem(problem, self._matrix).solve

    def misfit(self, state: Floats) -> Floats:
        """b: each row's residual at a state, in sigmas."""
        return self._weights * self._problem.residual(state)

    def step(self, misfits: Floats) -> Floats:
        """x, for one b or for a column of each."""
        return self._solve(misfits)[0]

    def unit_steps(self, rows: Indices) -> Floats:
        """x for a misfit of one sigma on each of these rows in turn, to about eight digits."""
        if self._exact or not self._gain.smallest_pivot > ACCURATE_PIVOT:
            units = np.zeros((len(self.measured), len(rows)))
            units[rows, np.arange(len(rows))] = 1.0
            return self.step(units)
        entries, sizes = entries_of(self._matrix, rows)
        pulls = np.zeros((len(rows), self._matrix.shape[1]))
        columns = self._matrix.indices[entries]
        pulls[np.repeat(np.arange(len(rows)), sizes), columns] = self._matrix.data[entries]
        return self._solve_gain(pulls.T)

    def largest_move(self, step: Floats) -> float:
        """The most by which a step moves any row, in sigmas."""
        return float(abs(self._matrix @ step).max())

    def residuals(self, misfits: Floats) -> Floats:
        """e, for one b or for a column of each. It is 0 but for the measured rows."""
        residuals = self._solve(misfits)[1]
        residuals[~self.measured] = 0.0
        return residuals

    def covariances(self, rows: Indices) -> Floats:
        """These columns of S."""
        units = np.zeros((len(self.measured), len(rows)))
        units[rows, np.arange(len(rows))] = self.measured[rows]
        return self.residuals(units)

    @cached_property
    def residual_variances(self) -> Floats:
        """The diagonal of S. `covariances` has more digits for a row that is all but critical."""
        return np.where(self.measured, 1 - self._weights**2 * self.row_variances, 0.0).clip(0, 1)

    @property
    def row_variances(self) -> Floats:
        """The variance of each row's estimate h(x), in pu squared, whatever the row's weight."""
        if self._gain.smallest_pivot > INVERTIBLE_PIVOT:
            return self._gain.row_variances
        return np.asarray(((self.jacobian @ self._probed_steps) ** 2).sum(axis=1))

    @property
    def state_variances(self) -> Floats:
        """The variance of each state; 0 for one that is held."""
        if self._gain.smallest_pivot > INVERTIBLE_PIVOT:
            return self._gain.variances
        return np.asarray((self._probed_steps**2).sum(axis=1))

    @property
    def part_covariances(self) -> Floats:
        """The covariance between the two parts of each variable, in a model that has two."""
        if self._gain.smallest_pivot > INVERTIBLE_PIVOT:
            return self._gain.pair_covariances
        return np.asarray((self._probed_steps[::2] * self._probed_steps[1::2]).sum(axis=1))

    def variances_of(self, slopes: Matrix, pattern: GainPattern) -> Floats:
        """The variances of other quantities that follow from the state.

        Args:
            slopes: Their Jacobian.
            pattern: That of the problem's Jacobian with `slopes` below it.
        """
        if not self._gain.smallest_pivot > INVERTIBLE_PIVOT:
            return np.asarray(((slopes @ self._probed_steps) ** 2).sum(axis=1))
        both = with_entries(pattern.pattern, np.concatenate([self.jacobian.data, slopes.data]))
        weights = np.pad(self._weights, (0, slopes.shape[0]))
        gain = Gain(both, weights, self._problem.free, pattern=pattern)
        return gain.row_variances[len(self._weights) :]

    @cached_property
    def _probed_steps(self) -> Floats:
        """Columns whose outer products add up to the states' covariance."""
        rows = np.flatnonzero(self.measured)
        shape = len(rows), min(len(rows), PROBES)
        noise = np.zeros((len(self.measured), shape[1]))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], shape)
        noise[rows] = signs / np.sqrt(PROBES) if len(rows) > PROBES else np.eye(len(rows))
        return self.step(noise)

    @cached_property
    def _transposed(self) -> Matrix:
        return self._matrix.T  # type: ignore[return-value]

    def _solve_normal_equations(self, misfits: Floats) -> tuple[Floats, Floats]:
        step = self._solve_gain(self._transposed @ misfits)
        # A second round wins back the digits that squaring A costs.
        step += self._solve_gain(self._transposed @ (misfits - self._matrix @ step))
        return step, misfits - self._matrix @ step

    def _solve_gain(self, pulls: Floats) -> Floats:
        if pulls.ndim == 1:
            return self._gain.solve(pulls)
        steps = [self._gain.solve(pull) for pull in np.ascontiguousarray(pulls.T)]
        return np.array(steps).reshape(pulls.shape[::-1]).T


class _AugmentedSystem:
    """Hachtel's system, which holds constraints exactly and does not square the condition number.

        | D   A | |e|   |b|
        | A'  0 | |x| = |0|

    D is 1 for a reading and 0 for an exact constraint, whose e is its multiplier.
    """

    def __init__(self, problem: Problem, matrix: Matrix) -> None:
        self._rows, self._columns = np.flatnonzero(problem.weights), np.flatnonzero(problem.free)
        self._states = len(problem.free)
        entries, m = matrix[self._rows][:, self._columns].tocoo(), len(self._rows)
        top = np.where(np.isinf(problem.weights[self._rows]), REGULARISATION, 1.0)
        diagonal = np.concatenate([top, np.full(len(self._columns), -REGULARISATION)])
        along = np.arange(len(diagonal))
        row = np.concatenate([along, entries.row, m + entries.col])
        column = np.concatenate([along, m + entries.col, entries.row])
        values = np.concatenate([diagonal, entries.data, entries.data])
        self._system = sparse.csc_array((values, (row, column)))
        self._factors = splu(self._system)

    def solve(self, misfits: Floats) -> tuple[Floats, Floats]:
        """x and e."""
        right_side = np.zeros((self._system.shape[0], *misfits.shape[1:]))
        right_side[: len(self._rows)] = misfits[self._rows]
        solution = self._factors.solve(right_side)
        # One round of refinement wins back the digits that stiff branches cost.
        solution += self._factors.solve(right_side - self._system @ solution)
        step, residuals = np.zeros((self._states, *misfits.shape[1:])), np.zeros(misfits.shape)
        residuals[self._rows], step[self._columns] = np.split(solution, [len(self._rows)])
        return step, residuals
