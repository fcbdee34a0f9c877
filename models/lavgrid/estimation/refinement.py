"""Verify and refine: confirm or clear the suspects together, and fit least squares to the rest."""

from dataclasses import dataclass

import numpy as np

from lavgrid.bad_data.candidates import Linearisation
from lavgrid.bad_data.joint_test import Rival, best_explanation
from lavgrid.bad_data.rivals import close_rivals, fit_without
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.numerics.statistics import squared_limits, threshold
from lavgrid.solvers.problem import Fit, Problem
from lavgrid.tracking.innovations import Innovations

MOST_ROUNDS = 8

LINEAR_SIGMAS = 0.3
"""If the refined fit's residuals are this close to those that the linearisation foretold, its
verdicts and variances stand, and the model is not linearised again."""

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
    fit, tried = None, set[bytes]()
    for _ in range(MOST_ROUNDS):
        linearisation = Linearisation(problem, state, bad)
        found, rivals = _search(linearisation, price, innovations, thorough=fit is not None)
        if fit is None and np.array_equal(found, bad):
            fit = _completed_step(problem, state, linearisation)
            if not fit.converged:
                break
            if abs(weights * fit.residual - linearisation.residuals).max() > LINEAR_SIGMAS:
                state = fit.state
                continue
        if fit is not None:
            tried.add(bad.tobytes())
            found, rivals = _weighed(problem, fit, linearisation, found, rivals, price.max())
            # Tied meters can take turns, since each fit is linearised in favour of the other.
            if found.tobytes() in tried:
                return Verification(problem, fit, linearisation, rivals, settled=True)
        bad, fit = found, fit_without(problem, found, state)
        if not fit.converged:
            break
        state = fit.state
    last = Fit(state, problem.residual(state), False, 0, np.nan)
    return Verification(problem, last, Linearisation(problem, state, bad), [], settled=False)


def _completed_step(problem: Problem, state: Floats, linearisation: Linearisation) -> Fit:
    """Least squares without the linearisation's suspects. For a linear model, that is its step."""
    start = state + linearisation.step
    if problem.model.linear:
        return Fit(start, problem.residual(start), True, 1, np.nan)
    return fit_without(problem, linearisation.suspects, start)


def _weighed(
    problem: Problem,
    fit: Fit,
    linearisation: Linearisation,
    found: Mask,
    rivals: list[Rival],
    price: float,
) -> tuple[Mask, list[Rival]]:
    """The bad meters to fit next, which may be this fit's own; and this fit's close rivals."""
    bad = linearisation.suspects
    if not np.array_equal(found, bad):
        theirs = close_rivals(problem, fit, linearisation, rivals, price, refit=False)
        return found, [Rival(np.flatnonzero(bad & ~found), np.flatnonzero(found & ~bad)), *theirs]
    rivals = close_rivals(problem, fit, linearisation, rivals, price)
    if rivals and (best := min(rivals, key=lambda rival: rival.preference)).preference < -1:
        found[best.cleared], found[best.blamed] = False, True
    return found, rivals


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
        rivals = best_explanation(explanation, innovations.departed)
    bad[explanation.meters] = explanation.bad
    return bad, rivals
