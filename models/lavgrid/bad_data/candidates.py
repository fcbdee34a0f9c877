"""One linearisation without the suspects, and the few meters that the joint test must weigh."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lavgrid.bad_data.explanation import (
    DEPARTED_REACH,
    LEAST_REDUNDANCY,
    TRACE_VARIANCE,
    Explanation,
)
from lavgrid.numerics.arrays import Floats, Indices, Mask, scale_rows
from lavgrid.solvers.least_squares import LeastSquares
from lavgrid.solvers.problem import Problem

CLOSEST = 12
CLOSE_CORRELATION = 0.1
"""Each suspect brings in so many meters whose residuals have a squared correlation with its own
above this: they could take the blame in its place."""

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

PROBES = 6
COLUMNS_AT_ONCE = 64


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
    """

    def __init__(self, problem: Problem, state: Floats, suspects: Mask) -> None:
        self.meters, self.suspects = problem.model.meters, suspects
        self.weights = np.where(np.isinf(problem.weights), 0.0, problem.weights)
        self._out = out = suspects[self.meters.row_meter]
        self._factors = np.where(out, TRACE_VARIANCE**0.5, 1.0)
        traced = replace(problem, weights=problem.weights * self._factors)
        self.least_squares = LeastSquares(traced, state)
        misfit = self.least_squares.misfit(state)
        self.step = self.least_squares.step(misfit * ~out)
        self.residuals = misfit * (self.weights > 0) / self._factors - self.moves(self.step)

    def moves(self, steps: Floats) -> Floats:
        """By how much a step, or each column of steps, moves the measured rows."""
        return np.asarray((self.least_squares.jacobian @ steps).T * self.weights).T

    def step_towards(self, pulls: Floats) -> Floats:
        """G^-1 A' times a vector by row."""
        return self.least_squares.step(pulls / self._factors)

    @cached_property
    def pivots(self) -> Floats:
        """The variance of each row's residual: at most 1 if it is believed, and else at least 1."""
        explained = self.weights**2 * self.least_squares.row_variances
        pivots: Floats = np.where(self._out, 1 + explained, (self.weights > 0) - explained)
        return pivots.clip(0)

    @cached_property
    def meter_pivots(self) -> Floats:
        """By meter, the largest of its rows' pivots."""
        return np.maximum.reduceat(self.pivots, self.meters.first_row)

    @cached_property
    def squares(self) -> Floats:
        """By meter, the squared normalised residual. 0 for a meter that nothing checks."""
        pivots = np.where(self.pivots > LEAST_REDUNDANCY, self.pivots, np.inf)
        return np.add.reduceat(self.residuals**2 / pivots, self.meters.first_row)

    def explanation(self, price: Floats, departed: Mask, steady: Mask) -> Explanation | None:
        """The meters whose verdict is open, as an explanation. All others keep theirs.

        Args:
            price: By meter, what it costs to call it bad.
            departed: By meter, those that the previous frame speaks against.
            steady: By meter, those that it speaks for.
        Returns:
            None if no verdict is open.
        """
        excess = np.where(self.suspects, 0.0, self.squares - price)
        new = np.flatnonzero(excess > 0)
        new = new[np.argsort(-excess[new])[: NEW_SUSPECTS + self.suspects.sum()]]
        unsure = self.suspects & ((self.squares < price) | (self.meter_pivots > UNSURE_VARIANCE))
        substitutes = self._substitutes(self.suspects & ~unsure, departed, steady)
        if not len(seeds := np.union1d(np.flatnonzero(unsure | substitutes), new)):
            return None
        meters = self.meters
        chosen = np.union1d(seeds, self._closest(self._rows_of(seeds), departed))
        rows, parts = self._rows_of(chosen), 1 + int(meters.is_phasor[chosen].any())
        places = parts * chosen.searchsorted(meters.row_meter[rows])
        places += rows - meters.first_row[meters.row_meter[rows]]
        k, r = np.eye(parts * len(chosen)), np.zeros(parts * len(chosen))
        k[places[:, None], places] = self._k(rows)
        r[places] = self.residuals[rows]
        place = np.full(len(meters) + 1, -1)
        place[chosen] = np.arange(len(chosen))
        partner = place[meters.partner[chosen]]
        return Explanation(chosen, parts, k, r, self.suspects[chosen], price[chosen], partner)

    def step_to(self, moved: Indices) -> Floats:
        """The further step that moving these meters across, into the fit or out of it, brings."""
        rows = self._rows_of(moved)
        steps = self._unit_steps(rows)
        k = np.diag(np.where(self._out[rows], -1, 1 + TRACE_VARIANCE)) - self.moves(steps)[rows]
        return np.asarray(-steps @ np.linalg.solve(k, self.residuals[rows]))

    def _substitutes(self, suspects: Mask, departed: Mask, steady: Mask) -> Mask:
        """The believed meters that might take the blame in place of one of these suspects.

        With t a suspect's normalised residual and c its squared correlation with another meter's,
        blaming that one instead leaves t^2 (1 - c) unexplained. A few solves with random signs give
        each meter its sum of c / ((1 - c) t^2) over all the suspects, in time linear in the grid.
        """
        meters, found = self.meters, np.zeros(len(suspects), bool)
        has_alibi = steady & (self.squares < ALIBI_SQUARES)
        for group, rivals in ((suspects & ~departed, True), (suspects & departed, ~has_alibi)):
            if not len(rows := self._rows_of(np.flatnonzero(group))):
                continue
            probes = min(len(rows), PROBES)
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(rows), probes))
            pulls = np.zeros((len(self.residuals), probes))
            pulls[rows] = np.eye(probes) if len(rows) == probes else signs / np.sqrt(probes)
            squares = np.minimum(self.squares[meters.row_meter[rows]], SUBSTITUTE_SQUARES)
            sizes = self.pivots[rows] * squares
            pulls[rows] /= (np.sqrt(sizes) * self._factors[rows])[:, None]
            shared = (self.moves(self.least_squares.step(pulls)) ** 2).sum(axis=1)
            odds = np.maximum.reduceat(shared / (self.pivots + TRACE_VARIANCE), meters.first_row)
            reach = np.where(departed, DEPARTED_REACH, 1.0)
            found |= rivals & (odds * reach > 1 / SUBSTITUTE_SQUARES)
        return found & ~self.suspects

    def _rows_of(self, chosen: Indices) -> Indices:
        first, is_phasor = self.meters.first_row[chosen], self.meters.is_phasor[chosen]
        return np.sort(np.concatenate([first, first[is_phasor] + 1]))

    def _unit_steps(self, rows: Indices) -> Floats:
        return self.least_squares.unit_steps(rows) / self._factors[rows]

    def _groups(self, rows: Indices) -> list[Indices]:
        return [rows[k : k + COLUMNS_AT_ONCE] for k in range(0, len(rows), COLUMNS_AT_ONCE)]

    def _closest(self, rows: Indices, departed: Mask) -> Indices:
        found, reach = [], np.where(departed, DEPARTED_REACH, 1.0)[self.meters.row_meter]
        for group in self._groups(rows):
            shared = self.moves(self._unit_steps(group)).T ** 2
            shared /= np.maximum(self.pivots[group, None], TRACE_VARIANCE)
            shared /= self.pivots + shared * self._out[group, None] + TRACE_VARIANCE
            shared *= reach
            seed, row = np.nonzero(shared > CLOSE_CORRELATION)
            order = np.lexsort((-shared[seed, row], seed))
            rank = np.arange(len(seed)) - seed.searchsorted(seed)
            found.append(row[order][rank < CLOSEST])
        return self.meters.row_meter[np.concatenate(found)]

    def _k(self, rows: Indices) -> Floats:
        own = scale_rows(self.least_squares.jacobian, self.weights)[rows]
        explained = np.hstack([own @ self._unit_steps(group) for group in self._groups(rows)])
        return np.asarray(np.diag(1.0 - 2 * self._out[rows]) - (explained + explained.T) / 2)
