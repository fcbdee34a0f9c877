"""Verify and refine: confirm or clear the suspects together, and fit least squares to the rest."""

from dataclasses import dataclass, replace

import numpy as np

from lavgrid.bad_data.candidates import Linearisation
from lavgrid.bad_data.joint_test import USUAL_ERROR_SIGMAS, Rival, best_explanation
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.numerics.statistics import squared_limits, threshold
from lavgrid.solvers.problem import Fit, Problem
from lavgrid.solvers.wls import fit_wls
from lavgrid.tracking.innovations import Innovations

MOST_ROUNDS = 8

LINEAR_SIGMAS = 0.3
"""If the refined fit's residuals are this close to those that the linearisation foretold, its
verdicts and variances stand, and the model is not linearised again."""

CONVERGED_SIGMAS = 1e-2
"""A step that moves no row by more is the last. What it leaves is some hundred times less."""

DEPARTED_FALSE_ALARM_RATE = 1e-2
"""For the readings that left the previous frame, taken together. Few do, and most of those that
disagree with the others are bad, so they are tested at a lower threshold."""

FEW_DEPARTED = 0.25
"""Up to this share of the steady readings, those that have departed are suspects from the start."""

STEADY_SURCHARGE = 9.0
SURCHARGE_CORRELATION = 0.01
"""Added to the price of a steady meter whose residual goes with that of one that has departed."""


@dataclass(frozen=True, eq=False)
class Verification:
    """The least-squares fit to the meters that were believed."""

    problem: Problem
    """With every meter that takes part at full weight."""
    fit: Fit
    linearisation: Linearisation
    """Near `fit.state`. Its suspects are the bad meters."""
    rivals: list[Rival]
    settled: bool
    """False if least squares failed, or the verdicts were still changing after the last round."""

    @property
    def bad(self) -> Mask:
        return self.linearisation.suspects

    @property
    def believed_rows(self) -> Mask:
        """Those of readings, and not of exact constraints."""
        weights = self.problem.weights
        return (weights > 0) & np.isfinite(weights) & ~self.bad[self.problem.model.meters.row_meter]

    @property
    def chi_square(self) -> float:
        rows = self.believed_rows
        return float(((self.problem.weights[rows] * self.fit.residual[rows]) ** 2).sum())

    @property
    def degrees_of_freedom(self) -> int:
        rows = self.believed_rows | np.isinf(self.problem.weights)
        return max(0, int(rows.sum() - self.problem.free.sum()))


def verify(problem: Problem, state: Floats, innovations: Innovations) -> Verification:
    """Find the cheapest explanation of a snapshot, starting from a first fit.

    Args:
        problem: With every meter that takes part at full weight.
        state: The first fit's. The meters far from it are the first suspects.
        innovations: What the stream's previous frame says.
    Returns:
        The verdicts and the refined fit. If least squares does not converge, they are not
        `settled`, and the state is the last that was reached.
    """
    meters = problem.model.meters
    weights = np.where(np.isinf(problem.weights), 0.0, problem.weights)
    limit = threshold(int(np.count_nonzero(weights)))
    lowered = threshold(int(innovations.departed.sum()), DEPARTED_FALSE_ALARM_RATE)
    price = squared_limits(np.where(innovations.departed, lowered, limit), meters.is_phasor)

    bad = meters.sizes(weights * problem.residual(state)) ** 2 > price.max()
    if innovations.departed.sum() <= FEW_DEPARTED * innovations.steady.sum():
        # LAV may follow a leverage point and blame its neighbours. The jump tells which is which.
        bad = innovations.departed | (bad & ~innovations.steady)
    fit, seen = None, set[bytes]()
    for rounds_left in reversed(range(MOST_ROUNDS)):
        linearisation = Linearisation(problem, state, bad)
        found, rivals = _search(linearisation, price, innovations, thorough=fit is not None)
        stands = np.array_equal(found, bad)
        # Tied meters can take turns, since each fit is linearised in favour of the other.
        if fit is not None and (stands or found.tobytes() in seen or not rounds_left):
            settled = stands or found.tobytes() in seen
            if not stands:
                rivals.append(Rival(np.flatnonzero(bad & ~found), np.flatnonzero(found & ~bad)))
            return Verification(problem, fit, linearisation, rivals, settled)
        bad = found
        seen.add(bad.tobytes())
        start = state + linearisation.step if stands else state
        if stands and problem.model.linear:
            fit = Fit(start, problem.residual(start), True, 1, np.nan)
        else:
            believed = np.where(bad[meters.row_meter], 0.0, problem.weights)
            fit = fit_wls(replace(problem, weights=believed), start, CONVERGED_SIGMAS)
        if not fit.converged:
            last = Fit(state, problem.residual(state), False, 0, np.nan)
            return Verification(problem, last, linearisation, [], False)
        state = fit.state
        if stands and abs(weights * fit.residual - linearisation.residuals).max() < LINEAR_SIGMAS:
            return Verification(problem, fit, linearisation, rivals, True)
    raise AssertionError("the last round returns")


def _search(
    linearisation: Linearisation, price: Floats, innovations: Innovations, thorough: bool
) -> tuple[Mask, list[Rival]]:
    """Unless `thorough`, swaps are left to the next round if single moves change the suspects."""
    bad = linearisation.suspects.copy()
    explanation = linearisation.explanation(price, innovations.departed, innovations.steady)
    if explanation is None:
        return bad, []
    departed = np.flatnonzero(innovations.departed[explanation.meters])
    near = np.zeros(len(explanation.meters), bool)
    for candidate in departed.tolist():
        near |= explanation.correlations(candidate) > SURCHARGE_CORRELATION
    explanation.price += STEADY_SURCHARGE * (near & innovations.steady[explanation.meters])
    explanation.restore_needed()
    explanation.descend()
    rivals = []
    if thorough or np.array_equal(explanation.bad, linearisation.suspects[explanation.meters]):
        # The more meters are bad, the less surprising one more is.
        odds = len(price) / (1 + bad.sum())
        rebate = max(0.0, price.max() - 2 * np.log(odds * USUAL_ERROR_SIGMAS))
        rivals = best_explanation(explanation, innovations.departed, rebate)
    bad[explanation.meters] = explanation.bad
    return bad, rivals
