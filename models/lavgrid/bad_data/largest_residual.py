"""Least squares that removes bad meters by the largest normalised residual."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lavgrid.bad_data.normalised_residuals import NormalisedResiduals
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.numerics.statistics import FALSE_ALARM_RATE, threshold
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.solvers.problem import Fit, Problem

CLASSICAL_LIMIT = 3.0
"""The limit on normalised residuals once the chi-square test has failed. Until then it is
Bonferroni's, since among a thousand good meters some always exceed 3."""

MAX_PASSES = 40
SUSPECTS_A_PASS = 32
SHARE_OF_LARGEST = 0.5
"""A gross error spoils the linearisation too. So suspects smaller than this share of the first
in a pass wait for the next fit."""

BARELY_DETERMINED_PU = 0.05
"""No removal may take the standard error of a voltage beyond this, from under half of it."""

BLIND_PASSES = 5
"""An error may be so large that no fit converges. It is then sought at flat start, this often."""


def fit_removing(
    fit: Callable[[ObservedSystem, Problem], Fit],
    system: ObservedSystem,
    problem: Problem,
    limit: float | None = None,
) -> Fit:
    """Fit, remove the meters that the residuals identify, and fit again until none is left.

    Without a `limit` on the normalised residuals, the chi-square test chooses it.
    """
    model, meters = system.model, system.model.meters
    removed, doubted = np.zeros((2, len(meters)), bool)
    iterations = blind = 0
    may_restore = True
    for passes_left in reversed(range(MAX_PASSES)):
        rest = replace(problem, weights=np.where(removed[meters.row_meter], 0.0, problem.weights))
        last = fit(system, rest)
        iterations += last.iterations
        blind += not last.converged
        if not passes_left or blind > BLIND_PASSES:
            break
        state = last.state if last.converged else model.turn(model.flat_start(), problem.z)
        try:
            identified, suspects = _identify(system, rest, state, removed, limit)
        except RuntimeError:  # SuperLU's word for a singular matrix
            last = replace(last, converged=False)
            break
        if last.converged:
            doubted |= suspects & ~identified
        if identified.any():
            removed |= identified
        elif (
            may_restore
            and last.converged
            and (reinstated := removed & _agree(problem, state)).any()
        ):
            removed, may_restore = removed & ~reinstated, False
        else:
            break
    if not passes_left:
        last = replace(last, converged=False)
    return replace(last, iterations=iterations, removed=removed, doubted=doubted)


def _identify(
    system: ObservedSystem, problem: Problem, state: Floats, removed: Mask, limit: float | None
) -> tuple[Mask, Mask]:
    """The meters to remove next; and all suspects, with those that tie and those that must stay."""
    meters, residuals = system.model.meters, NormalisedResiduals(problem, state)
    identified, suspects = np.zeros((2, len(meters)), bool)
    cautious, floor = threshold(int(np.count_nonzero(problem.weights))), 0.0
    for _ in range(SUSPECTS_A_PASS):
        tested = CLASSICAL_LIMIT if residuals.p_value < FALSE_ALARM_RATE else cautious
        if (suspect := residuals.largest(max(floor, limit or tested))) is None:
            break
        critical_set = meters.row_meter[suspect.rows].tolist()
        suspects[critical_set] = True
        for meter in critical_set:
            without = removed | identified
            without[meter] = True
            if _can_spare(system, without):
                identified[meter], floor = True, floor or SHARE_OF_LARGEST * suspect.size
                break
        # Even a meter that must stay is taken out here, or its neighbours would get the blame.
        for row in np.flatnonzero(meters.row_meter == meter).tolist():
            residuals.take_out(row)
    return identified, suspects


def _can_spare(system: ObservedSystem, meters: Mask) -> bool:
    rest = ObservedSystem.of(system.model, system.present & ~meters)
    if (rest.free != system.free).any() or (rest.observable_buses != system.observable_buses).any():
        return False
    vague = rest.vaguer_than(BARELY_DETERMINED_PU)
    return not (vague.any() and (vague & ~system.vaguer_than(BARELY_DETERMINED_PU / 2)).any())


def _agree(problem: Problem, state: Floats) -> Mask:
    """The meters that are close to the estimate, as one removed for another's error ends up."""
    meters = problem.model.meters
    squares = np.bincount(meters.row_meter, problem.model.residual(problem.z, state) ** 2)
    return np.sqrt(squares) < CLASSICAL_LIMIT * meters.sigma
