"""A least-squares problem linearised at one state: its step, its residuals and their variances."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, scale_rows, with_entries
from lavgrid.numerics.gain import Gain, GainPattern, cap_exact_weights
from lavgrid.solvers.normal_equations import Factorise, Mixes, covariances_by, spread_by
from lavgrid.solvers.problem import Problem

UNCHECKED_VARIANCE = 1e-8
"""A residual with less variance than this shows under 1e-4 of its meter's error: it is critical."""

ACCURATE_PIVOT = 1e-7
SOLVABLE_PIVOT = 1e-10
INVERTIBLE_PIVOT = 1e-13
"""With a pivot under the first, every solve needs a second round. Under the second the gain has too
few digits left for solves, and under the third for variances. Impedances that differ by 1e5 and 1e6
bring those about."""

ONE_ROUND_SIGMAS = 1e8
"""Times the smallest pivot. One round solves for misfits up to this to a millionth of a sigma."""

HELD_SIGMAS = 1e-7
MOST_ROUNDS = 8
"""An exact constraint is a heavy row, whose misfit is added to it until it holds to the first. Each
round gains about three digits. If they are not enough, the constraints nearly repeat each other."""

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

    Attributes:
        weights: The diagonal of W. An exact constraint's is large, and finite.

    Raises:
        RuntimeError: The problem is singular.
    """

    def __init__(self, problem: Problem, state: Floats) -> None:
        self._problem, self._state = problem, state
        self.weights = weights = cap_exact_weights(problem.weights)
        self._gain = problem.factorise(problem.model, state, weights, problem.free, problem.axes)
        self._pivot = self._gain.smallest_pivot
        self._augmented = None if self._pivot > SOLVABLE_PIVOT else self._augment()

    @cached_property
    def measured(self) -> Mask:
        return self._problem.reading_weights > 0

    @property
    def freedom(self) -> int:
        return int(np.count_nonzero(self.weights) - np.count_nonzero(self._problem.free))

    @cached_property
    def jacobian(self) -> Matrix:
        return self._problem.jacobian(self._state)

    def misfit(self, state: Floats) -> Floats:
        """b: each row's residual at a state, in sigmas."""
        return self.weights * self._problem.residual(state)

    def solve(self, misfits: Floats) -> tuple[Floats, Floats]:
        """x and e, for one b or for a column of each. An exact constraint's e is its multiplier."""
        near = max(misfits.max(), -misfits.min()) < ONE_ROUND_SIGMAS * self._pivot
        return self._solve(misfits, 1 if near and self._pivot > ACCURATE_PIVOT else 2)

    def step(self, misfits: Floats) -> Floats:
        """x, for one b or for a column of each."""
        return self._solve(misfits, 2)[0]

    def rough_step(self, misfits: Floats) -> Floats:
        """x for one b, to about eight digits."""
        if self._pivot > ACCURATE_PIVOT and not len(self._problem.exact_rows):
            return self._gain.step(self.weights * misfits)
        return self.step(misfits)

    def moves(self, steps: Floats) -> Floats:
        """H x in pu, for one x or for a column of each."""
        return self._gain.moves(steps)

    def largest_move(self, step: Floats) -> float:
        """The most by which a step moves any row, in sigmas."""
        return float(abs(self.weights * self.moves(step)).max())

    def spread(self, rows: Indices, pulls: Floats, wanted: Mask) -> Floats:
        """As `NormalEquations.spread`, to about eight digits."""
        if self._pivot > ACCURATE_PIVOT:
            return self._gain.spread(rows, pulls, wanted)
        return spread_by(self._response, len(wanted), rows, pulls)

    def mixed_covariances(self, mixes: Mixes, first: Indices, second: Indices) -> Floats:
        """As `NormalEquations.covariances`, to about eight digits."""
        if self._pivot > ACCURATE_PIVOT:
            return self._gain.covariances(mixes, first, second)
        return covariances_by(self._response, len(self.weights), mixes, first, second)

    def residuals(self, misfits: Floats) -> Floats:
        """e, for one b or for a column of each. It is 0 but for the measured rows."""
        residuals = self._solve(misfits, 2)[1]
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
        return np.where(self.measured, 1 - self.weights**2 * self.row_variances, 0.0).clip(0, 1)

    @property
    def row_variances(self) -> Floats:
        """The variance of each row's estimate h(x), in pu squared, whatever the row's weight."""
        if self._pivot > INVERTIBLE_PIVOT:
            return self._gain.row_variances
        return np.asarray((self.moves(self._probed_steps) ** 2).sum(axis=1))

    @property
    def state_variances(self) -> Floats:
        """The variance of each state; 0 for one that is held."""
        if self._pivot > INVERTIBLE_PIVOT:
            return self._gain.variances
        return np.asarray((self._probed_steps**2).sum(axis=1))

    @property
    def part_covariances(self) -> Floats:
        """The covariance between the two parts of each variable, in a model that has two."""
        if self._pivot > INVERTIBLE_PIVOT:
            return self._gain.pair_covariances
        return np.asarray((self._probed_steps[::2] * self._probed_steps[1::2]).sum(axis=1))

    def variances_of(self, slopes: Matrix, pattern: GainPattern) -> Floats:
        """The variances of other quantities that follow from the state.

        Args:
            slopes: Their Jacobian.
            pattern: That of the problem's Jacobian with `slopes` below it.
        """
        if not self._pivot > INVERTIBLE_PIVOT:
            return np.asarray(((slopes @ self._probed_steps) ** 2).sum(axis=1))
        both = with_entries(pattern.pattern, np.concatenate([self.jacobian.data, slopes.data]))
        weights = np.pad(self.weights, (0, slopes.shape[0]))
        gain = Gain(both, weights, self._problem.free, pattern=pattern)
        return gain.row_variances[len(self.weights) :]

    @cached_property
    def _probed_steps(self) -> Floats:
        """Columns whose outer products add up to the states' covariance."""
        rows = np.flatnonzero(self.measured)
        shape = len(rows), min(len(rows), PROBES)
        noise = np.zeros((len(self.measured), shape[1]))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], shape)
        noise[rows] = signs / np.sqrt(PROBES) if len(rows) > PROBES else np.eye(len(rows))
        return self.step(noise)

    def _response(self, pulls: Floats) -> Floats:
        """H G^-1 H' times each column. Only rows that have a weight may pull."""
        return self.moves(self.step(pulls / np.where(self.weights > 0, self.weights, 1)[:, None]))

    def _solve(self, misfits: Floats, least_rounds: int) -> tuple[Floats, Floats]:
        """A second round wins back the digits that squaring A costs."""
        if self._augmented:
            return self._augmented.solve(misfits)
        weights = self.weights if misfits.ndim == 1 else self.weights[:, None]
        exact, step, left = self._problem.exact_rows, None, misfits
        multipliers = np.zeros_like(misfits[exact])
        for done in range(1, MOST_ROUNDS + 1):
            more = self._gain.step(weights * left)
            step = more if step is None else step + more
            left = misfits - weights * self._gain.moves(step)
            holds = not len(exact) or abs(left[exact]).max(initial=0.0) <= HELD_SIGMAS
            left[exact] = multipliers = multipliers + left[exact]
            if holds and done >= least_rounds:
                return step, left
        self._augmented = self._augment()
        return self._augmented.solve(misfits)

    def _augment(self) -> "_AugmentedSystem":
        return _AugmentedSystem(self._problem, scale_rows(self.jacobian, self.weights))


def flat_variances(
    factorise: Factorise, model: MeasurementModel, weights: Floats, free: Mask
) -> Floats | None:
    """The states' variances at flat start. None if the gain is singular, or nearly so."""
    gain = factorise(model, model.flat_start(), cap_exact_weights(weights), free, None)
    if not gain.smallest_pivot > SOLVABLE_PIVOT:
        return None
    return variances if ((variances := gain.variances) > 0)[free].all() else None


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
