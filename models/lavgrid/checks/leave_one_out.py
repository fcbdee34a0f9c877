"""Least-squares fits that say, for any one meter, what all the others give for it."""

from collections.abc import Iterator

import numpy as np

from lavgrid.checks.sample import SnapshotSample
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.solvers.least_squares import UNCHECKED_VARIANCE, LeastSquares
from lavgrid.solvers.problem import Problem
from lavgrid.solvers.warm_start import WarmStart
from lavgrid.solvers.wls import fit_wls

GUESS_SIGMA_VM_PU = 0.1
LEAST_GUESS_SIGMA_PU = 1.0
"""A reading that is excluded gives way to a guess, which keeps the grid observable: its value in
the file's power flow. A flow is guessed to within the grid's whole load, or this."""


class Fitted:
    """One snapshot's fit, linearised: its residuals e and their covariance S are in sigmas."""

    def __init__(
        self, system: ObservedSystem, problem: Problem, warm_start: WarmStart, guessed: Mask
    ) -> None:
        self.system, self.guessed = system, guessed
        self._rows, self._weights = problem.z.copy(), problem.weights
        self._system: LeastSquares | None = None
        self.residuals, self.converged = np.zeros(len(self._rows)), True
        if system.observable_buses.any():
            fit, model = warm_start.fit(system, problem), system.model
            self.converged = fit.converged
            start = model.loaded_start() if isinstance(model, AcModel) else model.flat_start()
            state = fit.state if fit.converged else model.turn(start, problem.z)
            self._system = LeastSquares(problem, state)
            self.residuals = self._system.residuals(self._system.misfit(state))
        self._columns: dict[int, Floats] = {}

    def suspicion(self) -> Floats:
        """For each meter, roughly its squared normalised residual."""
        variances = self._system.residual_variances if self._system else 1.0
        squares = self.residuals**2 / np.maximum(variances, UNCHECKED_VARIANCE)
        return np.add.reduceat(squares, self.system.model.meters.first_row)

    def others_give(self, place: int) -> tuple[Floats, Floats]:
        """A meter's rows without its own reading, and their variances: infinite if none tells.

        That is z - sigma e / S, with variance sigma^2 (1 - S) / S. A guess stays in the fit.
        """
        rows = self._rows_of(place)
        if not self.system.active[place] or self._system is None:
            return np.zeros(len(rows)), np.full(len(rows), np.inf)
        sigma, own = 1 / self._weights[rows], self._column(place)[rows].diagonal().clip(0, 1)
        share = np.ones(len(rows)) if self.guessed[place] else np.maximum(own, UNCHECKED_VARIANCE)
        variance = np.where(share > UNCHECKED_VARIANCE, sigma**2 * (1 - own) / share, np.inf)
        return self._rows[rows] - sigma * self.residuals[rows] / share, variance

    def suppose(self, place: int, values: Floats) -> None:
        """Move the residuals to what they would be, had the meter read this."""
        if self.system.active[place] and self._system and not self.guessed[place]:
            rows = self._rows_of(place)
            change = self._weights[rows] * (values - self._rows[rows])
            self.residuals = self.residuals + self._column(place) @ change
            self._rows[rows] = values
            self._columns.clear()

    def _rows_of(self, place: int) -> Indices:
        meters = self.system.model.meters
        return np.asarray(meters.first_row[place] + np.arange(1 + meters.is_phasor[place]))

    def _column(self, place: int) -> Floats:
        """A meter's columns of S. Only the last are kept."""
        if place not in self._columns:
            assert self._system is not None
            self._columns = {place: self._system.covariances(self._rows_of(place))}
        return self._columns[place]


def fit_each(sample: SnapshotSample, given: Meters, excluded: Mask) -> Iterator[Fitted]:
    """The sample's snapshots as these meters mean them, without the readings excluded."""
    preparation = sample.model.preparation(given)
    meters, network, warm_start = preparation.meters, sample.network, WarmStart(fit_wls)
    added = len(meters) - len(given)
    guess = np.pad(sample.expected, (0, len(meters.row_meter) - len(given.row_meter)))
    flow = max(LEAST_GUESS_SIGMA_PU, abs(network.buses.load).sum())
    guess_sigma = np.where(meters.is_voltage, GUESS_SIGMA_VM_PU, flow)
    # A phasor's angle may have any reference.
    guess_sigma[meters.is_voltage & meters.is_phasor] = 1.0
    for snapshot, own in zip(sample.snapshots, excluded, strict=False):
        guessed = np.pad(own, (0, added))
        substitutes = np.where(guessed[meters.row_meter], guess, np.nan)
        observation = preparation.prepare(snapshot, substitutes)
        system = observation.system
        guessing = (guessed & system.active)[meters.row_meter]
        weights = np.where(guessing, 1 / guess_sigma[meters.row_meter], system.weights)
        yield Fitted(
            system, Problem(system.model, observation.z, weights, system.free), warm_start, guessed
        )
