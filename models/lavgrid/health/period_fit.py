"""A period's mean readings as one least-squares problem, linearised near its true state.

A residual projected by S = I - A (A'A)^-1 A' does not depend on which nearby state it was taken
at. So the sums may come from any estimator, whatever it left out.
"""

from cmath import phase, rect

import numpy as np
from scipy import sparse

from lavgrid.health.causes import Causes
from lavgrid.health.periods import (
    COUNT,
    PREDICTED,
    RESIDUAL,
    SAMPLES,
    SPIKE_SQUARES,
    SPIKED,
    Period,
)
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.phasor_axes import PhasorAxes
from lavgrid.numerics.arrays import Complexes, Floats
from lavgrid.numerics.gain import cap_exact_weights
from lavgrid.observability.preparation import IDLE_SIGMAS, Preparation
from lavgrid.results import Configuration
from lavgrid.solvers.least_squares import LeastSquares
from lavgrid.solvers.problem import Problem

TURNED_SIGMAS = 2.0
"""An ammeter's mean estimate is this far from that at the mean state only if its current turned."""

LONGEST_STEP = 0.5
"""In radians or per unit. The Jacobian says nothing about what lies further away."""


class PeriodFit:
    """One period. Rows are weighted so that each mean residual has a variance of 1.

    Args:
        period: The sums.
        preparation: For all the meters, whether in use or not.
        fresh: By row of the user's meters, the share of readings that are new measurements.
        share: What each frame counts for, from 0 to 1.
    Attributes:
        weight: What the period's frames count for together.
        presence: By row, the share of the frames in which it takes part with a new reading.
        absence: By row that takes part, the share of the frames in which it has no reading.
        readings: The mean readings by row, as if no meter had missed a frame. NaN if it missed all.
        state: Where it is linearised.
    Raises:
        RuntimeError: The problem is singular.
    """

    def __init__(
        self, period: Period, preparation: Preparation, fresh: Floats, share: float
    ) -> None:
        meters, self.period, self.weight = preparation.meters, period, period.frames * share
        added = 0, len(meters.row_meter) - len(fresh)
        count = np.pad(_counts(period, meters, fresh, share), added, constant_values=period.frames)
        missing = meters.names(count[meters.first_row] == 0)
        self.system = system = preparation.system_of(Configuration(period.switching, missing))
        self.model = model = system.model
        predicted, residual = (np.pad(period.mean(row), added) for row in (PREDICTED, RESIDUAL))
        start = _state_at(model, period.voltage)
        predicted = np.where(model.row_kind == "va", model.predict(start), predicted)
        weights = cap_exact_weights(system.weights) * np.sqrt(count * share)
        self.axes = PhasorAxes(model.meters, predicted) if meters.sigma_angle.any() else None
        weights = weights * self.axes.factors if self.axes else weights
        ammeters, sigma = model.row_kind == "im", meters.sigma[meters.row_meter]
        self._weights = np.where(ammeters, 0.0, weights)
        least_squares = LeastSquares(self._problem(predicted), start)
        self.state = start + least_squares.step(least_squares.misfit(start))
        at_state = model.predict(self.state)
        self.readings = np.where(count > 0, at_state + residual, np.nan)
        # A magnitude has no slope at zero, and no linear model where its current turned round.
        unfit = (predicted <= IDLE_SIGMAS * sigma) | (
            abs(predicted - at_state) > TURNED_SIGMAS * sigma
        )
        self._all_weights = weights = np.where(ammeters & unfit, 0.0, weights)
        self.presence = (weights > 0) * count / period.frames
        self.absence = (weights > 0) * np.pad(1 - period.sums[COUNT] / period.frames, added)
        self._deviations = np.zeros((len(weights), SAMPLES + 1))
        deviations = {
            n: np.pad(sample, added) - residual for n, sample in enumerate(period.samples)
        }
        for column, deviation in (
            deviations | {SAMPLES: np.pad(period.sums[SPIKED], added)}
        ).items():
            known = np.nan_to_num(deviation)
            turned = self.axes.turned(known) if self.axes else known
            self._deviations[:, column] = weights * turned / np.sqrt(self.weight)

    def admit_ammeters(self) -> None:
        """Let the ammeters take part from now on.

        An ammeter agrees with a reversed flow too, so the other meters choose the direction first.
        """
        self._weights = self._all_weights

    def linearise(self, causes: Causes, offsets: Floats, probes: Floats) -> None:
        """Compute the attributes below at the present state.

        Args:
            causes: The causes.
            offsets: As for `Causes.signatures`.
            probes: Standard normal noise, of shape (rows, probes).
        Attributes:
            residuals: S times the mean misfit, each sample's deviation from it, the sum of the
                frames with spikes, and each probe.
            signatures: The weighted signatures scaled to length 1, of shape (rows, 2 * causes).
            lengths: Their lengths before that.
        """
        self._least_squares = fit = LeastSquares(self._problem(self.readings), self.state)
        self._misfit = fit.misfit(self.state)
        self.residuals = self.project(np.column_stack([self._misfit, self._deviations, probes]))
        signatures = causes.signatures(self.model, self.state, self.axes, offsets, self.period)
        signatures.data *= self._weights[signatures.indices]
        column = np.repeat(np.arange(signatures.shape[1]), np.diff(signatures.indptr))
        self.lengths = np.sqrt(np.bincount(column, signatures.data**2, signatures.shape[1]))
        signatures.data /= np.where(self.lengths > 0, self.lengths, 1.0)[column]
        self.signatures: sparse.csc_array[np.float64] = signatures

    def project(self, columns: Floats) -> Floats:
        """S times each column."""
        projected, used = np.zeros(columns.shape), columns.any(axis=0)
        if used.any():
            projected[:, used] = self._least_squares.residuals(columns[:, used])
        return projected

    @property
    def redundancy(self) -> Floats:
        """By row, the share of its error that shows in its residual: the diagonal of S."""
        return self._least_squares.residual_variances

    @property
    def levels(self) -> Floats:
        """By meter, its value as all the meters give it, which is independent of the residuals.

        A phasor gives its size, and an angle 0.
        """
        meters, readings = self.model.meters, np.nan_to_num(self.readings)
        residuals = self.residuals[:, 0] / np.where(self._weights > 0, self._weights, np.inf)
        fitted = (self.axes.turned(readings) if self.axes else readings) - residuals
        levels = np.where(meters.is_phasor, meters.sizes(fitted), fitted[meters.first_row])
        return np.where(self.model.is_angle, 0.0, levels)

    def reading(self, meter: int) -> complex:
        """A meter's mean reading. A phasor's is turned so that what it should read is real."""
        meters, first = self.model.meters, self.model.meters.first_row[meter]
        if not meters.is_phasor[meter]:
            return complex(np.nan_to_num(self.readings[first]) * (not self.model.is_angle[meter]))
        should = complex(*self.model.predict(self.state)[first : first + 2])
        return complex(*np.nan_to_num(self.readings[first : first + 2])) * rect(1, -phase(should))

    def move(self, explained: Floats) -> float:
        """Step to the state that fits once this much of the mean misfit is explained, by row.

        Returns:
            The most by which the step moves any row, in sigmas of one frame.
        """
        step = self._least_squares.step(self._misfit - explained)
        length = abs(step[: self.model.parts * len(self.model.topology.node)]).max()
        self.state = self.state + step * LONGEST_STEP / max(length, LONGEST_STEP)
        return float(self._least_squares.largest_move(step) / np.sqrt(self.weight))

    def _problem(self, z: Floats) -> Problem:
        return Problem(self.model, z, self._weights, self.system.free, np.inf, self.axes)


def _counts(period: Period, meters: Meters, fresh: Floats, share: float) -> Floats:
    """By row of the user's meters, for how many readings its mean counts.

    A spike may have been a sound reading that the estimator blamed for another's fault. The mean
    then lacks it, which adds to the mean's variance.
    """
    count, sigma = period.sums[COUNT], meters.sigma[meters.row_meter[: len(fresh)]]
    lacking = period.mean(SPIKE_SQUARES) / np.where(sigma > 0, sigma, np.inf) ** 2
    return np.asarray(count * fresh / (1 + lacking * fresh * share))


def _state_at(model: MeasurementModel, voltage: Complexes) -> Floats:
    """The state with these bus voltages, or flat ones where they are 0, and no coupler current."""
    state, known = model.flat_start(), np.flatnonzero(voltage)
    if model.parts == 1:
        state[known] = np.angle(voltage[known])
        return state
    polar = np.angle(voltage[known]), abs(voltage[known])
    parts = polar if isinstance(model, AcModel) else (voltage[known].real, voltage[known].imag)
    state[2 * known], state[2 * known + 1] = parts
    return state
