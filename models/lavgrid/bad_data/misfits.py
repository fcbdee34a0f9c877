"""How badly each meter fits one switching state, so that two states can be compared."""

from typing import NamedTuple

import numpy as np

from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.energised import LIVE_VOLTAGE_PU
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.numerics.statistics import threshold
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.solvers.lav import LavSolver, fit_lav
from lavgrid.solvers.problem import Problem
from lavgrid.solvers.warm_start import initial_state


class Misfits(NamedTuple):
    """A plain LAV fit in one switching state."""

    system: ObservedSystem
    state: Floats
    by_meter: Floats
    """1 from the threshold of bad data up, and 0 below 3/4 of it, so that noise has no vote. NaN
    where there is no telling."""


def misfits_in(
    system: ObservedSystem,
    reporting: Mask,
    problem: Problem,
    solver: LavSolver,
    start: tuple[ObservedSystem, Floats] | None,
) -> Misfits | None:
    """Fit a snapshot in one switching state, and say how bad each meter is.

    A meter behind an open switch or on a dead bus should read zero. A voltage that is there when it
    should not be, or the reverse, counts twice.

    Args:
        system: Of that switching state.
        reporting: By meter, whether it has a reading.
        problem: Gives the readings and the deadline.
        solver: For the fit.
        start: Another system with its state, if one is known.
    Returns:
        None if the fit does not converge.
    """
    model, meters, rows = system.model, system.model.meters, problem.z
    warm = start is not None and isinstance(model, AcModel)
    state = initial_state(system, *start) if start and warm else model.flat_start()
    plain = Problem(model, rows, system.weights, system.free, problem.deadline)
    fit = fit_lav(plain, model.turn(state, rows), solver)
    if not fit.converged:
        return None
    size = meters.sizes(model.residual(rows, fit.state))
    limit = threshold(len(rows)) * np.where(meters.sigma > 0, meters.sigma, np.inf)
    misfits = np.clip(4 * size / limit - 3, 0, 1) + (meters.is_voltage & (size > LIVE_VOLTAGE_PU))
    silent = reporting & ~model.usable & model.understood
    judged = (system.active | (silent & ~model.is_angle)) & ~meters.is_pseudo
    return Misfits(system, fit.state, np.where(judged, misfits, np.nan))
