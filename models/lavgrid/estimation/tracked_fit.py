"""An estimate without LAV: the last frame's verdicts and the jumps since, verified."""

import numpy as np

from lavgrid.bad_data.candidates import Linearisation
from lavgrid.estimation.refinement import Verification, few_departed, verify_suspects
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.solvers.problem import Problem
from lavgrid.solvers.warm_start import USUAL_MISFIT_SHARE, is_usual_state
from lavgrid.tracking.innovations import Innovations

NEAR_SIGMAS = 10.0
MOST_STEPS = 4
"""The AC model is linearised again, up to so often, until a step moves no row by more than the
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
    linearisation = Linearisation(problem, model.turned(last.state, innovations.turn), suspects)
    for _ in range(0 if model.linear else MOST_STEPS):
        if not linearisation.largest_move > NEAR_SIGMAS:
            break
        linearisation = Linearisation(problem, linearisation.state + linearisation.step, suspects)
    if not (model.linear or linearisation.largest_move <= NEAR_SIGMAS):
        return None
    found = verify_suspects(problem, linearisation, innovations)
    bad_rows = len(found.linearisation.out_rows)
    usual = bad_rows <= USUAL_MISFIT_SHARE * (found.degrees_of_freedom + bad_rows)
    # A new fault beside an ammeter may be a flow that has reversed, which only a cold start finds.
    mirrored = system.has_mirror_images and (found.bad & ~last.bad).any()
    if not found.fits or not usual or mirrored:
        return None
    return found if is_usual_state(system, *found.voltages(found.fit.state)) else None
