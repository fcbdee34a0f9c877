"""One linearisation without the suspects, and the few meters that the joint test must weigh."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lavgrid.bad_data.explanation import (
    DEPARTED_REACH,
    LEAST_REDUNDANCY,
    NO_PARTNER,
    TRACE_VARIANCE,
    Explanation,
)
from lavgrid.numerics.arrays import Floats, Indices, Mask, pairs_within, ranges
from lavgrid.solvers.least_squares import LeastSquares
from lavgrid.solvers.normal_equations import LANES, Mixes
from lavgrid.solvers.problem import Problem

CLOSEST = 12
CLOSE_CORRELATION = 0.1
"""A suspect brings in, on average, up to so many meters whose residuals have a squared
correlation with its own above this: they could take the blame in its place."""

NEW_SUSPECTS = 64
"""Beside those that came with the linearisation. One huge error makes every residual large, and
the next linearisation finds what is left."""

SUBSTITUTE_SQUARES = 150.0
"""A meter that would leave more than this of a suspect's error unexplained is no substitute for it,
unless it explains half: it may then be one of two. Noise accounts for under half of this figure."""

UNSURE_VARIANCE = 10.0
"""A suspect that the others predict no better than this is always weighed again."""

ALIBI_SQUARES = 9.0
"""A steady meter with a smaller residual is no substitute for one that has jumped."""

_TRACE = TRACE_VARIANCE**0.5

_SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], (1021, LANES)) / np.sqrt(LANES)
"""Rows of unit length that are nearly orthogonal. Their number is a prime, and they repeat."""


class Linearisation:
    """Least squares on the believed meters at one state. Rows are in sigmas.

    Suspects keep a trace of weight, which holds them where the state has them. So the gain can be
    factored even if the suspects cannot all be spared.

    Args:
        problem: With every meter that takes part at full weight.
        state: Where the model is linearised.
        suspects: By meter, those that are left out.
    Attributes:
        weights: By row, 1/sigma for a reading that takes part, and else 0.
        residuals: Of every measured row, the suspects' too, at the least-squares solution.
        step: From `state` to that solution.
        imbalances: `residuals` on the believed rows, and the multipliers of exact constraints.
        out_rows: The suspects' rows.
    """

    def __init__(self, problem: Problem, state: Floats, suspects: Mask) -> None:
        self.meters, self.state, self.suspects = problem.model.meters, state, suspects
        self.weights, self.axes = problem.reading_weights, problem.axes
        self.out_rows = out = self.meters.rows_of(np.flatnonzero(suspects))
        traced = problem.weights.copy()
        traced[out] *= _TRACE
        self.least_squares = LeastSquares(replace(problem, weights=traced), state)
        self._misfit = misfit = self.least_squares.misfit(state)
        of_suspects, misfit[out] = misfit[out], 0.0
        self.step, self.imbalances = self.least_squares.solve(misfit)
        self.residuals = self.imbalances.copy()
        self.residuals[out] = (of_suspects + self.imbalances[out]) / _TRACE
        misfit[out], self.imbalances[out] = of_suspects / _TRACE, 0.0
        self.residuals[problem.exact_rows] = misfit[problem.exact_rows] = 0.0

    @property
    def largest_move(self) -> float:
        """The most by which `step` moves a measured row."""
        return float(abs(self._misfit - self.residuals).max())

    def moves(self, step: Floats) -> Floats:
        """By how much a step moves the measured rows."""
        return self.least_squares.moves(step) * self.weights

    def step_towards(self, rows: Indices, pulls: Floats) -> Floats:
        """G^-1 A' times a vector that is zero but on these rows."""
        misfits = np.zeros(len(self.weights))
        misfits[rows] = pulls / np.where(self.suspects[self.meters.row_meter[rows]], _TRACE, 1.0)
        return self.least_squares.rough_step(misfits)

    @cached_property
    def pivots(self) -> Floats:
        """The variance of each row's residual: at most 1 if it is believed, and else at least 1."""
        explained = self.weights**2 * self.least_squares.row_variances
        pivots: Floats = np.sign(self.weights) - explained
        pivots[pivots < 0] = 0.0
        pivots[self.out_rows] = 1 + explained[self.out_rows]
        return pivots

    @cached_property
    def meter_pivots(self) -> Floats:
        """By meter, the largest of its rows' pivots."""
        return self.meters.reduced(self.pivots, np.maximum)

    @cached_property
    def squares(self) -> Floats:
        """By meter, the squared normalised residual. 0 for a meter that nothing checks."""
        squares = self.residuals**2 / np.maximum(self.pivots, LEAST_REDUNDANCY)
        squares[self.pivots <= LEAST_REDUNDANCY] = 0.0
        return self.meters.reduced(squares)

    def mixes(self, chosen: Indices) -> Mixes:
        """The rows of A that these meters have. A phasor's are the two sums of one mix."""
        meters, rows = self.meters, self.meters.rows_of(chosen)
        is_second = rows != meters.first_row[meters.row_meter[rows]]
        starts = np.append(np.flatnonzero(~is_second), len(rows))
        return Mixes(starts, rows, np.where(is_second, 1j, 1).astype(complex) * self.weights[rows])

    def open_verdicts(self, price: Floats, departed: Mask, steady: Mask) -> Mask:
        """The meters whose verdict the joint test must weigh. All others keep theirs.

        Args:
            price: By meter, what it costs to call it bad.
            departed: By meter, those that the previous frame speaks against.
            steady: By meter, those that it speaks for.
        """
        squares, bad = self.squares, np.flatnonzero(self.suspects)
        new = np.flatnonzero((squares > price) & ~self.suspects)
        new = new[np.argsort(price[new] - squares[new])[: NEW_SUSPECTS + len(bad)]]
        unsure = (squares[bad] < price[bad]) | (self.meter_pivots[bad] > UNSURE_VARIANCE)
        is_open = self._substitutes(bad[~unsure], departed, steady)
        is_open[new] = is_open[bad[unsure]] = True
        return is_open

    def leaves_open_only(self, weighed: Mask, price: Floats) -> bool:
        """Whether each residual agrees with its verdict, and each unsure suspect was weighed."""
        unsure = self.meter_pivots[self.suspects & ~weighed] > UNSURE_VARIANCE
        return np.array_equal(self.squares > price, self.suspects) and not unsure.any()

    def explanation(self, questioned: Mask, price: Floats, departed: Mask) -> Explanation:
        """The suspects among these meters and the closest to them, as an explanation."""
        meters = self.meters
        seeds = np.flatnonzero(questioned)
        chosen = np.union1d(seeds, self._closest(meters.rows_of(seeds), departed))
        parts, k, r = self._system_of(chosen)
        partner = chosen.searchsorted(meters.partner[chosen]).clip(max=len(chosen) - 1)
        partner[chosen[partner] != meters.partner[chosen]] = NO_PARTNER
        return Explanation(chosen, parts, k, r, self.suspects[chosen], price[chosen], partner)

    def step_to(self, moved: Indices) -> Floats:
        """The further step that moving these meters across, into the fit or out of it, brings."""
        parts, k, r = self._system_of(moved)
        k.flat[:: len(k) + 1] += TRACE_VARIANCE * ~self.suspects[moved].repeat(parts)
        pulls = -np.asarray(np.linalg.solve(k, r), float)[self._places(moved, parts)]
        return self.step_towards(self.meters.rows_of(moved), pulls)

    def _system_of(self, chosen: Indices) -> tuple[int, Floats, Floats]:
        """`parts`, K and r, as `Explanation` has them."""
        count, parts = len(chosen), 1 + int(self.meters.is_phasor[chosen].any())
        first, second = pairs_within(np.array([0, count]))
        blocks = self.least_squares.mixed_covariances(self.mixes(chosen), first, second)
        k = np.empty((count, parts, count, parts))
        k[first, :, second] = -blocks[:, :parts, :parts]
        k[second, :, first] = -blocks.mT[:, :parts, :parts]
        square, places = k.reshape(count * parts, -1), self._places(chosen, parts)
        rows, r, own = self.meters.rows_of(chosen), np.zeros(len(square)), np.ones(len(square))
        r[places] = self.residuals[rows]
        own[places] -= 2 * self.suspects[self.meters.row_meter[rows]]
        square.flat[:: len(r) + 1] += own
        return parts, square, r

    def _places(self, chosen: Indices, parts: int) -> Indices:
        """Where these meters' rows are, if each is given room for `parts`."""
        return ranges(parts * np.arange(len(chosen)), 1 + self.meters.is_phasor[chosen])

    def _substitutes(self, suspects: Indices, departed: Mask, steady: Mask) -> Mask:
        """The believed meters that might take the blame in place of one of these suspects.

        With t a suspect's normalised residual and c its squared correlation with another meter's,
        blaming that one instead leaves t^2 (1 - c) unexplained.
        """
        meters, found, believed = self.meters, np.zeros(len(departed), bool), ~self.suspects
        without_alibi = believed & ~(steady & (self.squares < ALIBI_SQUARES))
        for have_departed, rivals in ((False, believed), (True, without_alibi)):
            if len(rows := meters.rows_of(suspects[departed[suspects] == have_departed])):
                squares = np.minimum(self.squares[meters.row_meter[rows]], SUBSTITUTE_SQUARES)
                near, _ = self._odds(rows, squares, rivals, departed, 1 / SUBSTITUTE_SQUARES)
                found[near] = True
        return found

    def _closest(self, rows: Indices, departed: Mask) -> Indices:
        near, odds = self._odds(rows, 1.0, np.ones_like(departed), departed, CLOSE_CORRELATION)
        return near[np.argsort(-odds)[: (CLOSEST + 1) * len(rows)]]

    def _odds(
        self, rows: Indices, sizes: Floats | float, among: Mask, departed: Mask, least: float
    ) -> tuple[Indices, Floats]:
        """The meters whose residuals go with those of these rows, and how closely.

        That is a sum over the rows of the squared correlation c, or for a suspect's of c / (1 - c),
        each over its size. One pass with random signs gives all of the sums, in time linear in the
        grid. A phasor is listed for each of its rows at which the sum is above `least`.
        """
        signs = np.eye(LANES) if len(rows) <= LANES else _SIGNS
        scales = self.weights[rows] / np.sqrt(np.maximum(self.pivots[rows], TRACE_VARIANCE) * sizes)
        pulls = signs[np.arange(len(rows)) % len(signs)] * scales[:, None]
        odds = self.least_squares.spread(rows, pulls, among.take(self.meters.row_meter))
        odds *= self._sensitivities
        near = np.flatnonzero(odds > least / DEPARTED_REACH)
        meters = self.meters.row_meter[near]
        odds = odds[near] * np.where(departed[meters], DEPARTED_REACH, 1.0)
        return meters[close := among[meters] & (odds > least)], odds[close]

    @cached_property
    def _sensitivities(self) -> Floats:
        return self.weights**2 / (self.pivots + TRACE_VARIANCE)
