"""Verify and refine: confirm or clear the suspects together, and fit least squares to the rest."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lavgrid.bad_data.candidates import Linearisation
from lavgrid.bad_data.joint_test import Rival, best_explanation
from lavgrid.bad_data.rivals import CONVERGED_SIGMAS, close_rivals, fit_without
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.numerics.statistics import FALSE_ALARM_RATE, squared_limits, threshold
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

    @cached_property
    def believed_rows(self) -> Mask:
        """Those of readings, and not of exact constraints."""
        rows = self.problem.reading_weights > 0
        rows[self.linearisation.out_rows] = False
        return rows

    @cached_property
    def chi_square(self) -> float:
        sigmas = self.problem.reading_weights * self.fit.residual
        sigmas[self.linearisation.out_rows] = 0.0
        return float(np.einsum("i,i", sigmas, sigmas))

    @cached_property
    def degrees_of_freedom(self) -> int:
        rows = np.count_nonzero(self.believed_rows) + len(self.problem.exact_rows)
        return max(0, int(rows - np.count_nonzero(self.problem.free)))

    @cached_property
    def fits(self) -> bool:
        """Whether the verdicts stand, and the believed readings pass the chi-square test."""
        freedom = self.degrees_of_freedom
        return self.settled and not (
            freedom and chdtrc(freedom, self.chi_square) < FALSE_ALARM_RATE
        )

    def voltages(self, state: Floats) -> tuple[Floats, Floats]:
        """As the model gives them. Those of the refined state are computed once."""
        return self._voltages if state is self.fit.state else self.problem.model.voltages(state)

    @cached_property
    def _voltages(self) -> tuple[Floats, Floats]:
        return self.problem.model.voltages(self.fit.state)


class _Verdicts(NamedTuple):
    """What one search found. Masks are by meter."""

    bad: Mask
    rivals: list[Rival]
    questioned: Mask
    """Those whose verdict was open, and which were weighed against the meters closest to them."""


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
    price = meter_prices(problem, innovations)
    sigmas = problem.reading_weights * problem.residual(state)
    bad = problem.model.meters.reduced(sigmas**2) > price.max()
    if few_departed(innovations):
        # LAV may follow a leverage point and blame its neighbours. The jump tells which is which.
        bad = innovations.departed | (bad & ~innovations.steady)
    return verify_suspects(problem, Linearisation(problem, state, bad), innovations, price)


def few_departed(innovations: Innovations) -> bool:
    """Whether the readings that jumped are more likely bad meters than a change of the grid."""
    departed, steady = map(np.count_nonzero, (innovations.departed, innovations.steady))
    return bool(departed <= FEW_DEPARTED * steady)


def verify_suspects(
    problem: Problem, linearisation: Linearisation, innovations: Innovations, price: Floats
) -> Verification:
    """As `verify`, from a linearisation near the estimate, at the `meter_prices`."""
    tried, linear = set[bytes](), problem.model.linear
    fit: Fit | None = None
    foreseen: _Verdicts | None = None
    for done in range(MOST_ROUNDS):
        state, bad = linearisation.state, linearisation.suspects
        if foreseen and linearisation.leaves_open_only(foreseen.questioned, price):
            verdicts = foreseen
        else:
            verdicts = _search(linearisation, price, innovations, thorough=linear or done > 0)
        found, rivals = verdicts.bad.copy(), verdicts.rivals
        if fit is None and (done or np.array_equal(found, bad)):
            fit = _completed_step(problem, linearisation)
            if not fit.converged:
                break
            if not linear and _has_bent(linearisation, fit):
                linearisation = Linearisation(problem, fit.state, bad)
                continue
        if fit is not None:
            tried.add(bad.tobytes())
            found, rivals = _weighed(problem, fit, linearisation, found, rivals, price.max())
            # Tied meters can take turns, since each fit is linearised in favour of the other.
            if found.tobytes() in tried:
                return Verification(problem, fit, linearisation, rivals, settled=True)
        if linear:  # The next linearisation is the fit, and this search may have foreseen it.
            moved = np.flatnonzero(found != bad)
            foreseen = verdicts if done == 0 and verdicts.questioned[found & ~bad].all() else None
            fit, state = None, state + linearisation.step + linearisation.step_to(moved)
        elif (fit := fit_without(problem, found, state)).converged:
            state = fit.state
        else:
            linearisation = Linearisation(problem, state, found)
            break
        linearisation = Linearisation(problem, state, found)
    last = Fit(linearisation.state, problem.residual(linearisation.state), False, 0, np.nan)
    return Verification(problem, last, linearisation, [], settled=False)


def meter_prices(problem: Problem, innovations: Innovations) -> Floats:
    """By meter, what it costs to call it bad."""
    is_phasor, departed = problem.model.meters.is_phasor, np.flatnonzero(innovations.departed)
    price = squared_limits(threshold(int(np.count_nonzero(problem.reading_weights > 0))), is_phasor)
    lowered = threshold(len(departed), DEPARTED_FALSE_ALARM_RATE)
    price[departed] = squared_limits(lowered, is_phasor[departed])
    return price


def _completed_step(problem: Problem, linearisation: Linearisation) -> Fit:
    """Least squares without the linearisation's suspects. Often that is its own step."""
    state = linearisation.state + linearisation.step
    if problem.model.linear or linearisation.largest_move <= CONVERGED_SIGMAS:
        return Fit(state, problem.residual(state), bool(np.isfinite(state).all()), 1, np.nan)
    return fit_without(problem, linearisation.suspects, state)


def _has_bent(linearisation: Linearisation, fit: Fit) -> bool:
    foretold = linearisation.residuals
    return bool(abs(linearisation.weights * fit.residual - foretold).max() > LINEAR_SIGMAS)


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
) -> _Verdicts:
    """Unless `thorough`, swaps are left to the next round if single moves change the suspects."""
    bad = linearisation.suspects.copy()
    questioned = linearisation.open_verdicts(price, innovations.departed, innovations.steady)
    if not questioned.any():
        return _Verdicts(bad, [], questioned)
    explanation = linearisation.explanation(questioned, price, innovations.departed)
    departed = np.flatnonzero(innovations.departed[explanation.meters])
    near = (explanation.correlations(departed) > SURCHARGE_CORRELATION).any(axis=0)
    explanation.price += STEADY_SURCHARGE * (near & innovations.steady[explanation.meters])
    explanation.restore_needed()
    explanation.descend()
    rivals = []
    if thorough or np.array_equal(explanation.bad, linearisation.suspects[explanation.meters]):
        rivals = best_explanation(explanation, innovations.departed)
    bad[explanation.meters] = explanation.bad
    return _Verdicts(bad, rivals, questioned)
