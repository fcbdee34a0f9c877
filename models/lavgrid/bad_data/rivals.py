"""The rival explanations that come close to the chosen one, in the model itself."""

from dataclasses import replace

import numpy as np

from lavgrid.bad_data.candidates import Linearisation
from lavgrid.bad_data.joint_test import RIVAL_MARGIN, USUAL_ERROR_SIGMAS, Rival
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.solvers.problem import Fit, Problem
from lavgrid.solvers.wls import fit_wls

CONVERGED_SIGMAS = 1e-2
"""A step that moves no row by more is the last. What it leaves is some hundred times less."""

CURVED_SIGMAS = 0.5
FARTHEST_LEAD = 400.0
MOST_REFITS = 6
"""The AC model bends between two explanations of a large error, and can make the true one look far
worse than it is. So a rival is fitted in earnest if the bend, in sigmas, is over the first figure
and could make up its lead. The others bound the work that this takes."""


def fit_without(problem: Problem, bad: Mask, start: Floats) -> Fit:
    """Least squares on all but the `bad` meters."""
    weights = np.where(bad[problem.model.meters.row_meter], 0.0, problem.weights)
    return fit_wls(replace(problem, weights=weights), start, CONVERGED_SIGMAS)


def close_rivals(
    problem: Problem,
    fit: Fit,
    linearisation: Linearisation,
    rivals: list[Rival],
    price: float,
    refit: bool = True,
) -> list[Rival]:
    """Keep the rivals that may be the truth.

    Args:
        problem: With every meter that takes part at full weight.
        fit: Least squares without the linearisation's suspects, which are the chosen explanation.
        linearisation: Near that fit.
        rivals: With their costs in the linearisation.
        price: That of calling a meter bad, with no word from the previous frame.
        refit: False keeps the linearisation's costs.
    """
    # The more meters are bad, the less surprising one more is.
    odds = len(linearisation.suspects) / (1 + linearisation.suspects.sum())
    rebate = max(0.0, price - 2 * np.log(odds * USUAL_ERROR_SIGMAS))
    close, refits = [], MOST_REFITS * (refit and not problem.model.linear)
    for rival in sorted(rivals, key=lambda rival: rival.lead(rebate)):
        lead, least = rival.lead(rebate), rival._replace(cost=rival.price).lead(rebate)
        # It matters whether a rival is close, and for one that blames fewer, whether it wins.
        goal = RIVAL_MARGIN if lead >= RIVAL_MARGIN else -1.0
        if refits and least < goal <= lead < FARTHEST_LEAD:
            refitted = _refitted(problem, fit, linearisation, rival, lead - goal)
            refits, rival = refits - (refitted is not rival), refitted
        if rival.lead(rebate) < RIVAL_MARGIN:
            close.append(rival)
    return close


def _refitted(
    problem: Problem, fit: Fit, linearisation: Linearisation, rival: Rival, shortfall: float
) -> Rival:
    """The rival at its true cost, if the model's bend could lower that by the `shortfall`."""
    row_meter, weights = problem.model.meters.row_meter, linearisation.weights
    moved, bad = np.concatenate([rival.cleared, rival.blamed]), linearisation.suspects.copy()
    bad[moved] ^= True
    step = linearisation.step_to(moved)
    change = weights * (fit.residual - problem.residual(fit.state + step))
    bend = np.linalg.norm((change - linearisation.moves(step))[~bad[row_meter]])
    misfit = np.sqrt(max(rival.cost - rival.price, 0.0))
    if bend < CURVED_SIGMAS or bend * (2 * misfit + bend) < shortfall:
        return rival
    if not (other := fit_without(problem, bad, fit.state + step)).converged:
        return rival._replace()
    before = (weights * fit.residual)[~linearisation.suspects[row_meter]]
    after = (weights * other.residual)[~bad[row_meter]]
    return rival._replace(cost=rival.price + float(after @ after - before @ before))
