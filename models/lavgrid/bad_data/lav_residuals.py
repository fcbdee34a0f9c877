"""Bad-data detection from the residuals of an LAV fit."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from lavgrid.numerics.arrays import Floats, Indices
from lavgrid.numerics.gain import cap_exact_weights
from lavgrid.numerics.statistics import FALSE_ALARM_RATE, threshold
from lavgrid.solvers.least_squares import LeastSquares
from lavgrid.solvers.problem import Problem

NOISE_ALLOWANCE = 2.0
"""Where the fit shows less noise than the sigmas state, this many times its upper bound is
assumed, since some parts of a grid may be noisier than the whole."""

SUSPECT_WEIGHT = 1e-4
UNCHECKED_VARIANCE = 1e6
"""Suspects keep a trace of weight. If only that trace predicts one, the suspects contradict one
another with nobody to arbitrate, and all of them are reported."""


def find_bad(problem: Problem, state: Floats) -> Indices:
    """The meters that disagree with an LAV state. The problem has them all at full weight.

    A row is suspect if its residual is beyond the threshold. But a residual also holds the
    estimate's own error, which for a dropped or down-weighted leverage point is many sigmas. So the
    suspects are predicted by least squares from all other rows, and each is held against the
    standard deviation of that difference: sqrt(1 + h G^-1 h'), in sigmas.
    """
    residual, measured = problem.residual(state), problem.reading_weights
    limit = threshold(int(np.count_nonzero(measured)))
    suspect = measured * abs(residual) > limit
    if not suspect.any():
        return np.array([], int)

    rows = np.flatnonzero(suspect)
    weights = cap_exact_weights(problem.weights) * np.where(suspect, SUSPECT_WEIGHT, 1.0)
    least_squares = LeastSquares(replace(problem, weights=weights), state)
    misfit = np.where(suspect, 0.0, weights * residual)
    fitted = misfit - least_squares.residuals(misfit)
    variance = (1 - least_squares.covariances(rows)[rows].diagonal()) / SUSPECT_WEIGHT**2
    fitted[rows] /= SUSPECT_WEIGHT
    sigmas = np.where(measured > 0, measured * residual - fitted, 0.0)
    freedom = np.count_nonzero(weights) - suspect.sum() - problem.free.sum()
    noise = 1.0
    if freedom > 0:
        upper = (sigmas[~suspect] ** 2).sum() / chdtri(freedom, 1 - FALSE_ALARM_RATE)
        noise = min(noise, NOISE_ALLOWANCE**2 * upper)

    bad = (variance > UNCHECKED_VARIANCE) | (sigmas[rows] ** 2 > limit**2 * (1 + noise * variance))
    return np.unique(problem.model.meters.row_meter[rows[bad]])
