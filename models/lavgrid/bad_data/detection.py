"""The stage that checks a fit: which readings disagree with it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavgrid.bad_data.lav_residuals import find_bad
from lavgrid.measurement.energised import signs_of_life
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.numerics.statistics import threshold
from lavgrid.observability.preparation import Observation
from lavgrid.solvers.least_squares import LeastSquares
from lavgrid.solvers.problem import Fit, Problem


class BadData(NamedTuple):
    meters: Indices = np.array([], int)
    branches: tuple[int, ...] = ()
    """Those whose opposite status would explain the readings better, the likeliest first."""


def bad_meters(
    observation: Observation, problem: Problem, fit: Fit, verified: Mask | None
) -> Indices:
    """Find the meters that disagree with a fit.

    Args:
        observation: The snapshot.
        problem: With every meter that takes part at full weight.
        fit: The one that is published. It has converged.
        verified: By meter, those that the joint test left out, if `fit` is the refined one.
    """
    model = observation.system.model
    bad: Indices
    if verified is not None:
        bad = np.flatnonzero(verified)
    elif fit.removed is not None and fit.doubted is not None:
        bad = np.flatnonzero(fit.removed | fit.doubted)
    else:
        bad = find_bad(problem, fit.state)
    if observation.idle_ammeters.any():
        bad = np.union1d(bad, _stuck_ammeters(observation, problem, fit.state, bad))
    if not model.topology.live.all():
        dead = ~model.topology.live[model.meters.bus] & model.understood
        bad = np.union1d(bad, np.flatnonzero(dead & signs_of_life(model, observation.z)))
    return bad


def _stuck_ammeters(
    observation: Observation, problem: Problem, state: Floats, bad: Indices
) -> Indices:
    """The ammeters that read about zero where the sound meters show a current."""
    meters, rows = problem.model.meters, np.flatnonzero(observation.idle_ammeters)
    weights = np.where(np.isin(meters.row_meter, bad), 0.0, problem.weights)
    variances = LeastSquares(replace(problem, weights=weights), state).row_variances[rows]
    # An estimated current errs across itself as well as along, and both add to its size.
    variances = 2 * variances + meters.sigma[meters.row_meter[rows]] ** 2
    far = problem.residual(state)[rows] ** 2 > threshold(len(weights)) ** 2 * variances
    return meters.row_meter[rows[far]]
