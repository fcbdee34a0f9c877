"""The stage that checks a fit: which readings and branch statuses disagree with it."""

from typing import NamedTuple

import numpy as np

from lavgrid.bad_data.lav_residuals import find_bad
from lavgrid.bad_data.topology_errors import suspect_branches
from lavgrid.measurement.energised import signs_of_life
from lavgrid.numerics.arrays import Indices
from lavgrid.observability.preparation import Observation
from lavgrid.solvers.lav import LavSolver
from lavgrid.solvers.problem import Fit, Problem


class BadData(NamedTuple):
    meters: Indices = np.array([], int)
    branches: tuple[int, ...] = ()
    """Those whose opposite status would explain the readings better, the likeliest first."""


def detect_bad_data(
    observation: Observation, problem: Problem, fit: Fit, solver: LavSolver
) -> BadData:
    """Find the bad meters and the suspect branches. A fit that failed has none."""
    if not fit.converged:
        return BadData()
    model = observation.system.model
    if fit.removed is None or fit.doubted is None:
        bad = find_bad(observation.system, problem, fit)
    else:
        bad = np.flatnonzero(fit.removed | fit.doubted)
    if (dead := ~model.topology.live[model.meters.bus]).any():
        dead &= model.understood
        bad = np.union1d(bad, np.flatnonzero(dead & signs_of_life(model, observation.z)))
    return BadData(bad, tuple(suspect_branches(observation, problem, fit, bad, solver)))
