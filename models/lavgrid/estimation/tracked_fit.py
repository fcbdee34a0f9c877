"""An estimate without LAV: the last frame's verdicts and the jumps since, verified."""

import numpy as np

from lavgrid.bad_data.candidates import Linearisation
from lavgrid.estimation.doubt import WEAK_VERDICT_SIGMAS
from lavgrid.estimation.refinement import Verification, few_departed, meter_prices, verify_suspects
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.solvers.problem import Problem
from lavgrid.solvers.warm_start import USUAL_MISFIT_SHARE, is_usual_state
from lavgrid.tracking.innovations import Innovations

NEAR_SIGMAS = 10.0
MOST_STEPS = 5
"""The AC model is linearised, up to so often, until a step moves no row by more than the
first. An LAV fit lies about that far from least squares."""


def verify_from_previous(
    system: ObservedSystem, problem: Problem, innovations: Innovations
) -> Verification | None:
    """Verify a snapshot, starting from its stream's previous frame in place of an LAV fit.

    Args:
        system: The snapshot's configuration.
        problem: With every meter that takes part at full weight.
        innovations: The readings against the previous frame.
    Returns:
        None if LAV is needed: there is no sound frame to start from, the grid has changed, or what
        is found from there is not plainly right.
    """
    model, previous = system.model, innovations.previous
    if previous is None or (last := previous.estimate) is None or not few_departed(innovations):
        return None
    if previous.switching != model.switching_key or not np.array_equal(last.free, system.free):
        return None
    suspects = innovations.departed | (last.bad & ~innovations.steady & system.active)
    if not (start := _near_the_fit(problem, model.turned(last.state, innovations.turn), suspects)):
        return None
    found = verify_suspects(problem, start, innovations, meter_prices(problem, innovations))
    return found if _is_plainly_right(system, found, found.bad & ~last.bad) else None


def _near_the_fit(problem: Problem, state: Floats, suspects: Mask) -> Linearisation | None:
    for _ in range(MOST_STEPS):
        linearisation = Linearisation(problem, state, suspects)
        if problem.model.linear or (move := linearisation.largest_move) <= NEAR_SIGMAS:
            return linearisation
        if not np.isfinite(move):
            break
        state = state + linearisation.step
    return None


def _is_plainly_right(system: ObservedSystem, found: Verification, newly_bad: Mask) -> bool:
    """Whether it fits, at a usual state, and has no new verdict that depends on where it started.

    In the AC model that is so for a meter that the others barely predict, since leaving it out can
    take the state far. Beside an ammeter any new fault may be a flow that has reversed.
    """
    bad_rows = len(found.linearisation.out_rows)
    if not found.fits or bad_rows > USUAL_MISFIT_SHARE * (found.degrees_of_freedom + bad_rows):
        return False
    if not system.model.linear and newly_bad.any():
        variance = found.linearisation.meter_pivots[newly_bad].max()
        if system.has_mirror_images or variance > WEAK_VERDICT_SIGMAS**2:
            return False
    return is_usual_state(system, *found.voltages(found.fit.state))
