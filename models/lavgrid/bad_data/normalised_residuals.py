"""The normalised residuals of least squares, the chi-square test and Cook's distance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from lavgrid.numerics.arrays import Floats, Indices
from lavgrid.results import Diagnostics
from lavgrid.solvers.least_squares import UNCHECKED_VARIANCE, LeastSquares
from lavgrid.solvers.problem import Problem

VARIANCE_SAFETY = 2.0
"""The diagonal of S screens the rows, and is trusted to within this factor."""

COLUMNS_AT_ONCE = 32

TIE_CORRELATION = 0.9
TWIN_SQUARES = 9.0
"""Noise may have decided between two rows if their residuals are correlated more than the first,
and their removals leave sums of squares that differ by less than the second: three sigmas."""


@dataclass(frozen=True, eq=False)
class Suspect:
    size: float
    """The normalised residual."""
    rows: Indices
    """Its row, then any others that would explain the residuals about as well."""


class NormalisedResiduals:
    """The residuals e of a linearised fit, in sigmas, from which rows can be taken out."""

    def __init__(self, problem: Problem, state: Floats) -> None:
        self._system = system = LeastSquares(problem, state)
        self.values = system.residuals(system.misfit(state))
        self.freedom = system.freedom
        self._taken = np.zeros((len(self.values), 0))
        self._diagonal = system.residual_variances.copy()

    @property
    def chi_square(self) -> float:
        return float(self.values @ self.values)

    @property
    def p_value(self) -> float:
        """The chance that noise alone gives so large a sum of squares."""
        return float(chdtrc(self.freedom, self.chi_square)) if self.freedom > 0 else 1.0

    def covariances(self, rows: Indices) -> Floats:
        """These columns of S."""
        return self._system.covariances(rows) - self._taken @ self._taken[rows].T

    def take_out(self, row: int) -> None:
        """Leave the residuals of the fit without this row: S loses s s' / s[row], s its column."""
        column = self.covariances(np.array([row]))[:, 0]
        if column[row] > UNCHECKED_VARIANCE:
            unit = column / np.sqrt(column[row])
            self.values -= column * (self.values[row] / column[row])
            self._diagonal -= unit**2
            self._taken = np.column_stack([self._taken, unit])
            self.freedom -= 1

    def largest(self, limit: float) -> Suspect | None:
        """The largest normalised residual |e_i| / sqrt(S_ii), if it is beyond the limit.

        The diagonal of S gives a bound on each row. Only the rows whose bound could win have their
        column of S computed, which gives S_ii in full.
        """
        least = np.maximum(self._diagonal, UNCHECKED_VARIANCE) / VARIANCE_SAFETY
        bounds = abs(self.values) / np.sqrt(least)
        order = np.argsort(-bounds)
        best, size = None, limit
        for start in range(0, len(order), COLUMNS_AT_ONCE):
            rows = order[start : start + COLUMNS_AT_ONCE]
            if not len(rows := rows[bounds[rows] > size]):
                break
            sizes = abs(self.values[rows]) / np.sqrt(self._variances(rows))
            if sizes.max() > size:
                best, size = int(rows[sizes.argmax()]), float(sizes.max())
        if best is None:
            return None
        column = self.covariances(np.array([best]))[:, 0]
        shared = column**2 / column[best]
        near = np.flatnonzero(shared > TIE_CORRELATION**2 * least)
        exact = self._variances(near)
        alike = self.values[near] ** 2 / exact > size**2 - TWIN_SQUARES
        critical_set = near[alike & (shared[near] > TIE_CORRELATION**2 * exact) & (near != best)]
        return Suspect(size, np.concatenate([[best], critical_set]))

    def _variances(self, rows: Indices) -> Floats:
        """S_ii; infinite for a row that nothing checks, so that it is never suspected."""
        found = self.covariances(rows)[rows, np.arange(len(rows))]
        return np.where(found > UNCHECKED_VARIANCE, found, np.inf)


def diagnose(problem: Problem, state: Floats) -> Diagnostics:
    """The classical statistics of a converged fit, in time like rows times the factors' size.

    With e and S cut down to one meter's rows, d = S^-1 e is how far it lies from the fit without
    it, and Cook's distance is d'(I - S)d over the number of states that the readings decide.
    """
    meters, residuals = problem.model.meters, NormalisedResiduals(problem, state)
    weights = problem.weights[meters.first_row]
    states = max(1, int(problem.free.sum() - np.isinf(problem.weights).sum()))
    normalised: dict[str, float | None] = {}
    cook: dict[str, float | None] = {}
    measured = np.flatnonzero((weights > 0) & np.isfinite(weights))
    for group in np.array_split(measured, len(measured) // COLUMNS_AT_ONCE + 1):
        rows = np.flatnonzero(np.isin(meters.row_meter, group))
        covariances = residuals.covariances(rows)[rows]
        for meter in group.tolist():
            own, name = meters.row_meter[rows] == meter, meters.ids[meter]
            s, e = covariances[np.ix_(own, own)], residuals.values[rows[own]]
            normalised[name] = cook[name] = None
            if (checked := s.diagonal() > UNCHECKED_VARIANCE).any():
                normalised[name] = float(max(abs(e[checked]) / np.sqrt(s.diagonal()[checked])))
            if np.linalg.eigvalsh(s)[0] > UNCHECKED_VARIANCE:
                d = np.linalg.solve(s, e)
                cook[name] = max(0.0, float(d @ (d - e))) / states
    return Diagnostics(residuals.chi_square, residuals.freedom, residuals.p_value, normalised, cook)
