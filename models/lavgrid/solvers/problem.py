"""The problem that a solver is given, and the fit that it returns."""

import time
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.phasor_axes import PhasorAxes
from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix
from lavgrid.numerics.gain import without_exact_weights
from lavgrid.observability.preparation import Observation
from lavgrid.solvers.normal_equations import Factorise, PortableEquations

TIME_LIMIT_SECONDS = 120.0
"""For all the fits of one snapshot. Far more than the largest grids need, so it ends only those
that are lost."""


_seconds: ContextVar[float] = ContextVar("seconds")


def limit_solves(seconds: float) -> None:
    """Replace TIME_LIMIT_SECONDS for the snapshots that this thread estimates.

    Args:
        seconds: The time that all the fits of one snapshot may take.
    """
    _seconds.set(seconds)


def time_limit() -> float:
    return time.monotonic() + _seconds.get(TIME_LIMIT_SECONDS)


@dataclass(frozen=True, eq=False)
class Problem:
    model: MeasurementModel
    z: Floats
    """The readings; NaN where there is none."""
    weights: Floats
    """For each row: 0 leaves it out, and infinity makes it an exact constraint."""
    free: Mask
    deadline: float = field(default_factory=time_limit)
    """On the monotonic clock. No solve starts after it, and a linear program stops at it."""
    axes: PhasorAxes | None = None
    """Those of the phasors' rows, if not real and imaginary. Only least squares takes any."""
    factorise: Factorise = PortableEquations
    """What least squares builds its normal equations with."""

    @cached_property
    def exact_rows(self) -> Indices:
        return np.flatnonzero(np.isinf(self.weights))

    @cached_property
    def reading_weights(self) -> Floats:
        """`weights`, with 0 for the exact constraints."""
        return without_exact_weights(self.weights)

    def residual(self, state: Floats) -> Floats:
        """Readings less predictions, by row; 0 where there is no reading."""
        residual = self.model.residual(self.z, state)
        return self.axes.turned(residual) if self.axes else residual

    def jacobian(self, state: Floats) -> Matrix:
        """The slopes of the predictions, in the same axes as `residual`."""
        jacobian = self.model.jacobian(state)
        return self.axes.turned_rows(jacobian) if self.axes else jacobian

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()


def least_squares_problem(
    observation: Observation, factorise: Factorise = PortableEquations
) -> Problem:
    """A snapshot's problem with every meter that takes part at its full weight."""
    system, weights, axes = observation.system, observation.weights, observation.axes
    return Problem(system.model, observation.z, weights, system.free, time_limit(), axes, factorise)


@dataclass(frozen=True, eq=False)
class Fit:
    state: Floats
    residual: Floats
    """By row, at that state."""
    converged: bool
    iterations: int
    objective: float
    """The sum of weighted absolute residuals, exact constraints aside."""
    removed: Mask | None = None
    """The meters that an estimator which removes bad data left out of this fit."""
    doubted: Mask | None = None
    """Those that it kept though they may be at fault: needed, or not told from a removed one."""
    fallbacks: int = 0
    """The solves that the interior-point method left to `linprog`."""


def with_effort(fit: Fit, of: list[Fit]) -> Fit:
    """The fit, with the iterations and fallbacks of all that were made to find it."""
    iterations, fallbacks = sum(f.iterations for f in of), sum(f.fallbacks for f in of)
    return replace(fit, iterations=iterations, fallbacks=fallbacks)
